"""A long run of samples that is read in parts, and worked out only where it is read. It may still be arriving."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import SupportsIndex

import numpy as np

ENDLESS = 1 << 60  # The length of a signal whose end is not known yet.


@dataclass(frozen=True)
class Signal:
    """`length` complex samples. `source` gives those from one index up to another, both within the signal.

    Attributes:
        extent: for one that is `ENDLESS`, its `available`.
    """

    length: int
    source: Callable[[int, int], np.ndarray]
    extent: Callable[[int], int] | None = None

    @classmethod
    def of(cls, samples: np.ndarray) -> "Signal":
        """Samples that are in memory."""
        return cls(len(samples), lambda start, stop: samples[start:stop])

    def available(self, stop: int) -> int:
        """`stop`, or the signal's end if that comes first. It waits until it knows."""
        return min(stop, self.length) if self.extent is None else self.extent(stop)

    def through(self, source: Callable[[int, int], np.ndarray]) -> "Signal":
        """A signal of the same size, with other samples."""
        return replace(self, source=source)

    def stretch(self, first: int, cuts: Sequence[SupportsIndex], number: int) -> "Signal":
        """The samples from `first` up to the cut of this `number`, counted from `first`. More `cuts` may yet come."""

        def extent(stop: int) -> int:
            if number >= len(cuts):
                self.available(first + stop)
            end = int(cuts[number]) if number < len(cuts) else ENDLESS
            return max(self.available(min(first + stop, end)) - first, min(stop, 0))

        return Signal(ENDLESS, lambda start, stop: self.source(first + start, first + stop), extent)

    def buffered(self, behind: int, ahead: int) -> "Signal":
        """For a reader of many short, overlapping runs: each read from the source takes so much more to both sides."""
        first = 0
        held = np.zeros(0, np.complex128)

        def source(start: int, stop: int) -> np.ndarray:
            nonlocal first, held
            if start < first or stop > first + len(held):
                first = start - behind
                held = self.read(start - behind, stop + ahead)
            return held[start - first : stop - first]

        return self.through(source)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Samples `start` ... `stop` - 1 as complex128, with zeros outside the signal."""
        samples = np.zeros(stop - start, dtype=np.complex128)
        low = max(start, 0)
        high = self.available(stop)
        if low < high:
            samples[low - start : high - start] = self.source(low, high)
        return samples
