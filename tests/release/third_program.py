"""A user's program, written against e606725. It uses every name that this release added to the reference.

`python third_program.py FILE` wrote tests/data/release_0_3/values.json with that release. Neither is ever changed.
"""

import json
import sys
import tempfile
from pathlib import Path

import torch
from released_program import digest, of_estimate
from torch import nn

import otfs_torch as ot
from otfs_torch import channel, frontend, receivers, recordings, sensing, stages, train
from otfs_torch.cli import main

FRAME, LINE = ot.Frame(), ot.Array(elements=3, spacing=0.5, positions_m=None, phases_deg=[0, 20, -30])


def sent(frame=FRAME, frames=3, snr_db=18, **options):
    return ot.draw_frames(frame, ot.load_scenario("targets", targets=2), snr_db, frames, seed=7, **options)


def rough(estimate):
    """What an iteration ends with, wherever exactly it stops."""
    paths = estimate.paths
    return digest(estimate.bits, estimate.fits, paths.count, paths.delay.round(decimals=1), paths.gain.abs().round())


def presets():
    frame, radio = ot.load_frame("sdr", M=12), ot.load_hardware("sdr", **{"amplifier.backoff_db": 9.0, "dc": None})
    halved = channel.Hardware(radio=channel.Transmitter(nn.Identity()))
    padded = ot.Frame(padding=4, wave_speed=343.0), ot.Frame(block_padding=2)
    item = train.SimulatedDataset(frame, snr_db=(0, 30), frames=5, seed=2, hardware=radio, array=LINE)[3]
    return digest(
        *(sent(frame, hardware=radio).samples, sent(hardware=halved).samples, *(sent(f).samples for f in padded)),
        *(item[name] for name in ("samples", "bits", "noise_var", "gain", "delay", "doppler", "gains", "azimuth")),
        [len(json.dumps(frame.settings()))],
    )


def operators():
    truth = sent(array=LINE)
    paths = truth.paths.with_gains(truth.paths.gains.flip(1)).to(torch.float32).to("cpu").to(truth.samples)
    operator, alphabet = ot.EffectiveChannel(FRAME, paths[:2]), FRAME.constellation
    return digest(
        *([len(paths)], paths.gain, paths.gains, paths.azimuth, operator.send(truth.symbols[:2])),
        *(operator.match(truth.samples[:2].flatten(1)), operator.data_matrix(), operator.power_profile),
        *(operator.forward(FRAME.place(truth.symbols[:2])), *alphabet.posterior(truth.symbols / 2, torch.tensor(0.7))),
    )


def arrays():
    truth = sent(array=LINE)
    estimate = ot.load_receiver("turbo", FRAME, LINE)(truth.samples)
    paths, linear = estimate.paths, ot.load_receiver("lmmse", FRAME, array=LINE)(truth.samples, truth.noise_var)
    angles = (paths.azimuth / 5).round(), paths.azimuth_std.round(), paths.plane_wave, paths.gains.shape
    return rough(estimate) + digest(*angles, linear.llr, linear.channel.gains, estimate.linewidth_hz)


def starts():
    truth, receiver = sent(), ot.load_receiver("turbo")
    begun = receiver(truth.samples, truth.noise_var, trace=False, start=truth.paths)
    still = ot.Paths.of(torch.tensor([[1, 0.5j]]), torch.tensor([[0, 1.2]]), torch.zeros(1, 2))[[0, 0, 0]]
    burst = ot.EffectiveChannel(FRAME, still.to(truth.samples)).send(truth.symbols)
    burst = channel.add_noise(burst, truth.noise_var, torch.Generator().manual_seed(1))
    return of_estimate(begun) + digest(begun.expected_ber) + rough(receivers.follow(receiver, burst, run=3))


class Inspector(nn.Module):
    takes_array = estimates_noise = True

    def __init__(self):
        super().__init__()
        self.seen = []

    def forward(self, state):
        self.seen += digest(state.response, state.signal, state.data_samples, state.channel.taps, [state.phase is None])
        state = state.with_channel(state.channel.with_taps(0.9 * state.channel.taps))
        return state.with_detection(state.channel.match(state.data_samples), state.noise_var[:, None] + 0.2)


def own_stages():
    s, truth, own = stages, sent(), Inspector()
    linear = receivers.Receiver(FRAME, start={"read": s.PilotReadOff(), "own": own})
    linear.insert("start.filters", s.RadioResponse(segments=8), after="read")
    assert not any(value.requires_grad for value in linear.requires_grad_(False).parameters())
    assert all(value.requires_grad for value in linear.thaw().parameters())
    result = digest(linear(truth.samples, truth.noise_var).llr) + own.seen

    frame = ot.Frame(M=20, band="centred", prefix=4, delay_pulse="rrc")
    changes = {
        "layer.refine": s.PathRefinement(steps=4, lean=True),
        "layer.search": s.PathBirthDeath(lean=True),
        "layer.detect": s.ExpectationPropagation(inflation=7.0, lean_steps=4),
        "finish.tails": s.PulseTails(range_db=50.0, rounds=1),
        "finish.phase": s.OscillatorPhase(modes=16, evidence=5.0, rounds=3, least_ber=0.0),
        "finish.waves": s.PlaneWaves(),
        "finish.again": {"_target_": "otfs_torch.stages.NoiseEstimate", "_before_": "tails"},
    }
    receiver = ot.load_receiver("turbo", frame, chunk_cells=4096, double=True, code=None, told=None, **changes)
    noisy = sent(frame, 2, 28, hardware=channel.Hardware(phase=channel.PhaseNoise(linewidth_hz=60.0)))
    estimate = receiver(noisy.samples)
    return result + digest(estimate.bits, estimate.linewidth_hz > 0, estimate.paths.count)


def front_end():
    with tempfile.TemporaryDirectory() as folder:
        path, frame = Path(folder, "x.sigmf-meta"), ot.load_frame("sdr")
        assert main(["transmit", str(path), "frame=sdr", "frames=6"]) == 0
        chain = frontend.FrontEnd(tones=False, preamble=None, preamble_gap=0)
        blocks = list(recordings.frames_of(recordings.Stream.of(recordings.open_recording(path), frame), frame, chain))
    return digest(blocks[0].start, blocks[0].retuned, blocks[0].stepped, [chain.found["bursts"]])


def sensors():
    frame, generator = ot.load_frame("radar"), torch.Generator().manual_seed(4)
    symbols = sent(frame, 16).symbols
    doppler, turns = torch.tensor([0, 0, 0.3]).double(), torch.arange(16)[:, None] * frame.length / frame.cells
    gains = torch.tensor([1, 0.3j, 0.03]) * torch.exp(2j * torch.pi * turns * doppler)
    paths = ot.Paths.of(gains, torch.tensor([0, 1.4, 2.6]), doppler)
    samples = channel.add_noise(ot.EffectiveChannel(frame, paths).send(symbols), torch.tensor(1e-3), generator)
    parts = sensing.ClutterFilter(), sensing.CfarDetector(1e-3), sensing.Correlator(0.0, None), sensing.PhaseTracker()
    scan: sensing.Scan = sensing.Sensor(None, *parts, max_targets=4)(
        sensing.Interval.of_frames(frame, samples, symbols)
    )
    picture: sensing.RangeDopplerMap = scan.picture
    assert picture.power.shape == (len(picture.delay), len(picture.doppler))
    return digest(scan.targets.motion[:, :2].round(decimals=1), scan.targets.snr.log10().round())


def scenes():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "street.sigmf-meta")
        assert main(["transmit", str(path), "scene=street", "frames=32"]) == 0
        result = ot.sense(path, sensing.ClutterFilter(), sensing.CfarDetector(), sync=True, integrate=32, track=False)
        score = sensing.SceneScore(ot.load_frame("radar"), json.loads(Path(folder, "street.truth.json").read_text()))
    score.add(result["intervals"][0])
    return digest([result["format"], len(result["intervals"]), score.found, score.false])


PARTS = (presets, operators, arrays, starts, own_stages, front_end, sensors, scenes)

if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps({part.__name__: part() for part in PARTS}) + "\n")
