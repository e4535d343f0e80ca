"""A recording of the band as an interferer."""

from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.interferers import Interferer
from otfs_torch.errors import InputError, positive, text
from otfs_torch.frontend.filters import LEAST_OVERSAMPLING, MatchedFilter
from otfs_torch.frontend.signal import Signal
from otfs_torch.recordings.readers import open_recording
from otfs_torch.support.files import check_loadable
from otfs_torch.support.tensors import abs2, uniform
from otfs_torch.waveform import Frame


@dataclass(frozen=True, kw_only=True, eq=False)
class RecordedInterferer(Interferer):
    """Each frame gets a stretch of a file from a random place. `power_db` is that of the whole file.

    Attributes:
        path: one run of samples, in any format that `receive` reads. Of several antennas, the first is used.
        sample_rate: in Hz, if the file does not state it. None is the frame's.
        datatype: of a raw file.
    """

    path: str | Path
    sample_rate: float | None = None
    datatype: str | None = None
    samples: Tensor = field(init=False, repr=False)

    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other

    def __post_init__(self) -> None:
        super().__post_init__()
        recording = open_recording(text("interferer.path", self.path), datatype=self.datatype)
        if sum(size > 1 for size in recording.shape) != 1 or recording.real:
            raise InputError(f"{recording.path} must hold one run of complex samples, not {list(recording.shape)}")
        check_loadable(recording.path, 16 * max(recording.shape))
        samples = np.asarray(recording.read((slice(None),) * len(recording.shape)), complex).ravel()
        if not (np.isfinite(samples).all() and samples.any()):
            raise InputError(f"{recording.path} holds NaN or infinity, or nothing but zeros")
        rate = (
            recording.sample_rate if self.sample_rate is None else positive("interferer.sample_rate", self.sample_rate)
        )
        vars(self).update(path=str(recording.path), samples=torch.from_numpy(samples), sample_rate=rate)

    @lru_cache(maxsize=2)  # noqa: B019 (a run has one)
    def _in_band(self, frame: Frame) -> Tensor:
        """At one sample a bin, and of unit power."""
        step = (self.sample_rate or frame.sample_rate) / frame.sample_rate
        samples = self.samples
        if step < 2 - LEAST_OVERSAMPLING:
            raise InputError(f"{self.path} has {self.sample_rate:g} Hz, and the frame needs {frame.sample_rate:g} Hz")
        if step >= LEAST_OVERSAMPLING:
            signal = MatchedFilter(Signal.of(samples.numpy()), frame.delay_axis, step).sampled()
            samples = torch.from_numpy(signal.read(0, signal.length))
        if len(samples) < frame.length:
            raise InputError(f"{self.path} is shorter than one frame")
        return samples * abs2(samples).mean().rsqrt()

    def waveform(self, frame: Frame, count: int, length: int, generator: torch.Generator) -> Tensor:
        samples = self._in_band(frame)
        starts = (uniform((count, 1), generator) * max(len(samples) - length + 1, 1)).long()
        return samples[(starts + torch.arange(length, device="cpu")) % len(samples)]
