"""Simulated frames for a training loop of your own."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor
from torch.utils.data import Dataset

from otfs_torch.channel import Array, Clutter, Hardware, Interferer, RandomTargets, Scenario
from otfs_torch.channel.sequences import Sequences
from otfs_torch.coding import Code, Coding, load_code
from otfs_torch.errors import whole
from otfs_torch.support.randomness import seeded_generator
from otfs_torch.support.threads import using_threads
from otfs_torch.train.data import DATASET, SimulatedFrames
from otfs_torch.waveform import Frame

_BLOCK_CELLS = 1 << 13  # Frames are drawn so many cells at a time. Changing this changes every seeded frame.


class SimulatedDataset(Dataset[dict[str, Tensor]]):
    """`frames` frames, each a dict of `samples`, `bits`, `noise_var`, and its paths' `gain`, `delay` and `doppler`.

    With an `array` the samples are [A, Q], and the paths also have `gains` and perhaps `azimuth`.
    With a `code` there are also `info_bits`, and with `clutter` its own `clutter_gain` and so on.
    A frame depends on the seed and its number alone. No seed gives the frames of `simulate`.

    Args:
        snr_db: one value, or the ends of a range from which each frame draws its own.
        sequence, drift: as in `draw_frames`. The frames of a sequence share their SNR.
    """

    def __init__(
        self,
        frame: Frame,
        scenario: Scenario = RandomTargets(),  # noqa: B008 (it is frozen)
        snr_db: float | Sequence[float] = (0.0, 30.0),
        frames: int = 1000,
        seed: int = 0,
        hardware: Hardware | None = None,
        array: Array | None = None,
        code: Coding | Code | str | None = None,
        sequence: int | None = None,
        drift: float = 0.0,
        interferer: Interferer | None = None,
        clutter: Clutter | None = None,
    ) -> None:
        ends = list(snr_db) if isinstance(snr_db, Sequence) else [snr_db]
        span: Any = tuple(ends * 2 if len(ends) == 1 else ends)
        length = sequences.length if (sequences := Sequences.of(sequence, drift)) else 1
        self.frames = whole("frames", frames, 1)
        self.size = max(1, _BLOCK_CELLS // frame.cells // length) * length
        self.source = SimulatedFrames(
            frame,
            scenario,
            span,
            None,
            self.size,
            seed,
            hardware,
            None,
            array,
            load_code(code),
            sequence,
            drift,
            interferer,
            clutter=clutter,
        )
        self._held: tuple[int, dict[str, Tensor]] = -1, {}

    def __len__(self) -> int:
        return self.frames

    def block(self, number: int) -> dict[str, Tensor]:
        with using_threads(1):
            truth = self.source.draw(number, seeded_generator(self.source.seed, DATASET, number, 0)).truth
        assert truth is not None
        truth = truth[: self.frames - number * self.size]
        arrays = {name: getattr(truth, name) for name in ("samples", "bits", "noise_var")}
        labels = {name: getattr(truth.paths, name) for name in ("gain", "delay", "doppler", "gains", "azimuth")}
        labels |= {
            f"clutter_{name}": getattr(truth.clutter, name, None) for name in ("gain", "delay", "doppler", "gains")
        }
        labels["info_bits"] = truth.info_bits
        return arrays | {name: values for name, values in labels.items() if values is not None}

    def blocks(self) -> Iterator[dict[str, Tensor]]:
        """All frames in order, several at a time."""
        return map(self.block, range(math.ceil(self.frames / self.size)))

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        number, row = divmod(range(self.frames)[index], self.size)
        held = self._held = self._held if self._held[0] == number else (number, self.block(number))
        return {name: values[row] for name, values in held[1].items()}
