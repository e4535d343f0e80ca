"""A long run of samples that is read in parts, and worked out only where it is read."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Signal:
    """`length` complex samples. `source` gives those from one index up to another, both within the signal."""

    length: int
    source: Callable[[int, int], np.ndarray]

    @classmethod
    def of(cls, samples: np.ndarray) -> "Signal":
        """Samples that are in memory."""
        return cls(len(samples), lambda start, stop: samples[start:stop])

    def through(self, source: Callable[[int, int], np.ndarray]) -> "Signal":
        """A signal of the same size, with other samples."""
        return replace(self, source=source)

    def part(self, first: int, stop: int) -> "Signal":
        """The samples from `first` up to `stop` alone, counted from `first`."""
        return replace(self, length=stop - first, source=lambda start, end: self.source(first + start, first + end))

    def buffered(self, behind: int, ahead: int) -> "Signal":
        """For a reader of many short, overlapping runs: each read from the source takes so much more to both sides."""
        first, held = 0, np.zeros(0, np.complex128)

        def source(start: int, stop: int) -> np.ndarray:
            nonlocal first, held
            if start < first or stop > first + len(held):
                first, held = start - behind, self.read(start - behind, stop + ahead)
            return held[start - first : stop - first]

        return Signal(self.length, source)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Samples `start` ... `stop` - 1 as complex128, with zeros outside the signal."""
        samples = np.zeros(stop - start, dtype=np.complex128)
        low, high = max(start, 0), min(stop, self.length)
        if low < high:
            samples[low - start : high - start] = self.source(low, high)
        return samples
