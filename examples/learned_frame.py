"""A learned frame beside the best fixed ones: `python examples/learned_frame.py LAYOUT [FRAMES]`.

All are sent at the same mean power, pilot included, and decoded by `diffuse`.
"""

import math
import sys

import matplotlib.pyplot as plt
import numpy as np
import torch

import otfs_torch as ot
from otfs_torch.channel import Transmission
from otfs_torch.coding import Coding
from otfs_torch.metrics import information

SNR_DB = 13
RATES = (0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 0.6, 0.7, 0.8, 0.9)
PILOTS = {
    "guard": [{"pilot_amplitude": value} for value in (3, 4.5, 6, 8)],
    "spread": [{"layout": "spread", "pilot_power": value} for value in (0.08, 0.15, 0.3, 0.5, 0.8)],
}


def decoded(frame: ot.Frame, frames: int, seed: int, code: Coding | None = None) -> tuple[Transmission, ot.Estimate]:
    snr_db = SNR_DB - 10 * math.log10(frame.mean_power)
    sent = ot.draw_frames(frame, ot.load_scenario("tdl_c"), snr_db, frames, seed, code=code)
    return sent, ot.load_receiver("diffuse", frame, code=code)(sent.samples.to(torch.complex64))


def carried(frame: ot.Frame, frames: int, seed: int) -> torch.Tensor:
    """Each frame's information, in bits a cell."""
    sent, estimate = decoded(frame, frames, seed)
    return information(frame, sent.bits, estimate.llr)


def goodput(frame: ot.Frame, rate: float, frames: int, seed: int) -> torch.Tensor:
    """The information bits a cell that each frame delivers."""
    sent, estimate = decoded(frame, frames, seed, ot.load_code(rate=rate))
    return (estimate.info_bits == sent.info_bits).all(1) * sent.info_bits.shape[1] / frame.cells


def with_interval(values: torch.Tensor) -> str:
    return f"{values.mean():.3f} +- {1.96 * values.std() / len(values) ** 0.5:.3f}"


def report(name: str, choices: list[ot.Frame], frames: int) -> None:
    """The pilot's power and the code's rate are chosen on other frames than those that are reported."""
    frame = max(choices, key=lambda one: carried(one, frames // 4, 1).mean())
    rate = max(RATES, key=lambda value: goodput(frame, value, frames // 4, 1).mean())
    share = frame.pilot_energy / (frame.mean_power * frame.cells)
    print(
        f"{name}: {share:.0%} pilot, information {with_interval(carried(frame, frames, 0))}, "
        f"goodput {with_interval(goodput(frame, rate, frames, 0))} at rate {rate}"
    )


def draw(path: str) -> None:
    with np.load(path) as layout:
        points, pilot = layout["alphabet"], layout["pilot"]
    figure, (left, right) = plt.subplots(1, 2, figsize=(7.2, 3), layout="constrained")
    left.scatter(points.real, points.imag)
    for label, point in enumerate(points):
        left.annotate(
            f"{label:04b}", (point.real, point.imag), (3, -10 + 7 * (label % 4)), textcoords="offset points", size=6
        )
    left.set(title="Alphabet", aspect="equal")
    figure.colorbar(right.imshow(abs(pilot), origin="lower", aspect="auto", vmin=0), label="Magnitude")
    right.set(title="Pilot", xlabel="Doppler (bins)", ylabel="Delay (bins)")
    figure.savefig("learned_frame.png", dpi=130)


if __name__ == "__main__":
    count = int(sys.argv[2]) if sys.argv[2:] else 1000
    for kind, pilots in PILOTS.items():
        for modulation in ("qpsk", "16qam"):
            report(f"{kind}, {modulation}", [ot.Frame(modulation=modulation, **pilot) for pilot in pilots], count)
    report("learned", [ot.Frame(layout=sys.argv[1])], count)
    draw(sys.argv[1])
