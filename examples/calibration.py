"""How often bits are wrong, against how often their LLRs say they should be: python calibration.py [FRAMES]."""

import sys
from itertools import pairwise, product
from tempfile import TemporaryDirectory

import numpy as np
import torch

import otfs_torch as ot
from otfs_torch.channel import ImpulseResponses, Scenario

EDGES = (0, 1, 2, 4, 6, 8, 12)
SNR_DB = {("independent", 2): 8, ("independent", 4): 11, ("cdl_c", 2): 10, ("cdl_c", 4): 14}  # For a BER near 1e-2.


def reliability(name: str, frames: int, snr_db: float = 8.0) -> list[tuple[int, float, float]]:
    """For each band of |LLR| between EDGES: its bits, their predicted error rate and the observed one."""
    frame = ot.Frame()
    sent = ot.draw_frames(frame, ot.RandomTargets(targets=2, separation=4), snr_db, frames)
    estimate = ot.load_receiver(name, frame)(sent.samples, sent.noise_var)
    size, wrong = estimate.llr.abs(), (estimate.bits != sent.bits).double()
    bands = [(size >= low) & (size < high) for low, high in pairwise(EDGES)]
    return [(int(b.sum()), float(torch.sigmoid(-size[b]).mean()), float(wrong[b].mean())) for b in bands]


def cdl_c(frame: ot.Frame, transmitters: int, antennas: int, count: int) -> Scenario:
    """Sionna's CDL-C uplink between lines of antennas half a wavelength apart, so that the channels are alike."""
    from sionna.phy import config
    from sionna.phy.channel.tr38901 import CDL, AntennaArray

    config.seed = 0
    user, station = (
        AntennaArray(1, size, "single", "V", "omni", frame.carrier_frequency) for size in (transmitters, antennas)
    )
    model = CDL("C", 200e-9, frame.carrier_frequency, user, station, "uplink", min_speed=10.0)
    rate = frame.subcarrier_spacing
    gains, delays = model(count, 2 * frame.N, rate)
    with TemporaryDirectory() as folder:
        np.savez(f"{folder}/cdl.npz", a=gains.numpy(), tau=delays.numpy())
        return ImpulseResponses(f"{folder}/cdl.npz", rate)


def on_arrays(waveform: str, channel: str, transmitters: int, frames: int) -> dict[str, tuple[float, int]]:
    """The bit errors that each receiver expects and makes, in 16QAM at four antennas."""
    settings = {"M": 8 * transmitters, "modulation": "16qam", "band": "centred", "transmitters": transmitters}
    frame, array = ot.load_frame("ofdm" if waveform == "ofdm" else "paper", **settings), ot.Array(4)
    scenario = cdl_c(frame, transmitters, 4, frames) if channel == "cdl_c" else ot.load_scenario("tdl_c")
    sent = ot.draw_frames(frame, scenario, SNR_DB[channel, transmitters], frames, array=array)
    estimates = {
        "diffuse": ot.load_receiver("diffuse", frame, array)(sent.samples),
        "ep_csi": ot.load_receiver("ep_csi", frame, array)(sent.samples, sent.noise_var, truth=sent.paths),
    }
    return {
        name: (float(one.expected_ber.sum()) * frame.num_bits, int((one.bits != sent.bits).sum()))
        for name, one in estimates.items()
    }


def under_interference(kind: str, frames: int) -> tuple[float, int]:
    """The same for `robust` on TDL-C at 20 dB, with an interferer that is 5 dB under the signal."""
    frame, interferer = ot.load_frame("rich"), ot.load_interferer(kind, power_db=-5)
    sent = ot.draw_frames(frame, ot.load_scenario("tdl_c_rich"), 20, frames, interferer=interferer)
    estimate = ot.load_receiver("robust", frame)(sent.samples)
    return float(estimate.expected_ber.sum()) * frame.num_bits, int((estimate.bits != sent.bits).sum())


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 4000
    for receiver in ("isac", "unrolled", "neural", "turbo", "diffuse"):
        for (low, high), (bits, predicted, observed) in zip(pairwise(EDGES), reliability(receiver, count), strict=True):
            print(f"{receiver:>9} |LLR| {low}-{high}: {bits} bits, predicted {predicted:.2e}, observed {observed:.2e}")
    for link in product(("otfs", "ofdm"), ("independent", "cdl_c"), (2, 4)):
        results = on_arrays(*link, frames=max(count // 100, 1)).items()
        print(*link, *(f"{name}: predicted {expected:.0f}, observed {seen}" for name, (expected, seen) in results))
    for kind in ("clicks", "sweeps", "gfsk", "patch"):
        print("robust, {}: predicted {:.0f}, observed {}".format(kind, *under_interference(kind, max(count // 40, 1))))
