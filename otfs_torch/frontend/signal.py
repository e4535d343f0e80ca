"""A long run of samples that is read in parts, and worked out only where it is read."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Signal:
    """`length` complex samples. `source` gives those from one index up to another, both within the signal."""

    length: int
    source: Callable[[int, int], np.ndarray]

    def read(self, start: int, stop: int) -> np.ndarray:
        """Samples `start` ... `stop` - 1 as complex128, with zeros outside the signal."""
        samples = np.zeros(stop - start, dtype=np.complex128)
        low, high = max(start, 0), min(stop, self.length)
        if low < high:
            samples[low - start : high - start] = self.source(low, high)
        return samples
