"""Block error rates against an interferer's power: `python examples/interference.py [FRAMES] [RECORDING]`.

A recording is a .cf32 file at one sample a bin. A network learns its first 70%, and the rest interferes.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.stats import binomtest
from torch import nn

import otfs_torch as ot
from otfs_torch.channel import Transmission
from otfs_torch.stages import State
from otfs_torch.train import adapt_to_site

FRAME = ot.load_frame("rich")
SCENARIO = ot.load_scenario("tdl_c_rich")
SNR_DB = 20
POWERS_DB = (-15, -10, -5, 0, 5, 10, 15)
THRESHOLDS = (1.5, 2.0, 2.5, 3.0, 4.0, 6.0, 1e9)
TARGET = 0.1  # The block error rate at which receivers are compared.


class Blanking(nn.Module):
    """Zeroes the samples that are so many times as large as the median. The pilot's own peaks are spared."""

    def __init__(self, threshold: float) -> None:
        super().__init__()
        self.threshold = threshold

    def forward(self, state: State) -> State:
        size = state.samples.abs().view(-1, FRAME.N, FRAME.M)
        usual = torch.maximum(size.flatten(1).median(1).values[:, None, None], size.median(1, keepdim=True).values)
        return state.replace(samples=state.samples * (size < self.threshold * usual).flatten(1))


def receiver(name: str, **settings: object) -> nn.Module:
    return ot.load_receiver(name, FRAME, code="ldpc", **settings)


def blanking(threshold: float) -> nn.Module:
    return receiver("diffuse", **{"start.blank": Blanking(threshold)})


def draw(kind: str, power_db: float, frames: int, seed: int, **settings: object) -> Transmission:
    interferer = ot.load_interferer(kind, power_db=power_db, **settings)
    return ot.draw_frames(FRAME, SCENARIO, SNR_DB, frames, seed, code="ldpc", interferer=interferer)


def lost(decoder: nn.Module, sent: Transmission) -> tuple[int, int]:
    """The lost frames, and the wrong bits on the air."""
    estimate = decoder(sent.samples.to(torch.complex64))
    return int((estimate.info_bits != sent.info_bits).any(1).sum()), int((estimate.bits != sent.bits).sum())


def curves(kind: str, frames: int, more: dict[str, nn.Module], **settings: object) -> dict[str, list[int]]:
    """Each receiver's lost frames at each power. The threshold is the best on other frames, for each power."""
    fixed = receiver("robust_fixed")
    results: dict[str, list[int]] = {}
    for power_db in POWERS_DB:
        tuning = draw(kind, power_db, frames // 5, 1, **settings)
        threshold = min(THRESHOLDS, key=lambda value: lost(blanking(value), tuning))
        decoders = {"diffuse": receiver("diffuse"), "blanking": blanking(threshold), "fixed rule": fixed}
        sent = draw(kind, power_db, frames, 0, **settings)
        for name, decoder in (decoders | {"shipped network": receiver("robust")} | more).items():
            counts = results.setdefault(name, [])
            counts.append(lost(decoder, sent)[0])
    return results


def tolerated_db(counts: list[int], frames: int) -> str:
    """The power at which the block error rate first reaches the target."""
    rates = np.array(counts) / frames
    if rates[0] >= TARGET or rates.max() < TARGET:
        return f"under {POWERS_DB[0]}" if rates[0] >= TARGET else f"over {POWERS_DB[-1]}"
    first = int(np.argmax(rates >= TARGET))
    return f"{np.interp(TARGET, rates[first - 1 : first + 1], POWERS_DB[first - 1 : first + 1]):.1f}"


def on_recording(path: str, frames: int) -> dict[str, list[int]]:
    samples = np.fromfile(path, np.complex64)
    learned, heard = np.split(samples, [len(samples) * 7 // 10])
    with TemporaryDirectory() as folder:
        heard.tofile(later := Path(folder, "later.cf32"))
        adapt_to_site(site := receiver("robust"), torch.from_numpy(learned)[None], folder)
        return curves("recording", frames, {"the site's network": site}, path=str(later))


def main(frames: int, recording: str | None) -> None:
    results = {kind: curves(kind, frames, {}) for kind in ("clicks", "sweeps", "gfsk", "patch")}
    results |= {"recording": on_recording(recording, frames)} if recording else {}
    figure, panels = plt.subplots(1, len(results), figsize=(11, 3), sharey=True, layout="constrained")
    for panel, (kind, receivers) in zip(panels, results.items(), strict=True):
        for name, counts in receivers.items():
            print(f"{kind}, {name}: tolerates {tolerated_db(counts, frames)} dB; lost {counts} of {frames}")
            rates = np.array(counts) / frames
            ends = np.array([binomtest(count, frames).proportion_ci() for count in counts]).T
            panel.errorbar(POWERS_DB, rates, abs(ends - rates), marker=".", elinewidth=0.5, label=name)
        panel.set(title=kind, xlabel="Power over the signal (dB)")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("Block error rate")
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig("interference.png", dpi=130)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200, sys.argv[2] if sys.argv[2:] else None)
