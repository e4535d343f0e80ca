"""A stream of blocks as a recording whose newest samples can be read."""

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from otfs_torch.frontend.signal import ENDLESS
from otfs_torch.recordings.recording import Cut, Recording, together

# Samples [n, A], and how many were lost before them: None if they follow on, and 0 for a break of unknown length.
Arrival = tuple[np.ndarray, int | None]


class Tape:
    """It takes in only as many samples as are asked for, so nothing depends on how they were cut into blocks.

    Attributes:
        length: the samples so far.
        cuts: the losses so far.
    """

    def __init__(self, antennas: int) -> None:
        self.length = 0
        self.cuts = list[Cut]()
        self._arrivals: Iterator[Arrival] = iter(())
        self._ring = self._waiting = np.zeros((0, antennas), complex)

    def start(self, arrivals: Iterable[Arrival], keep: int) -> None:
        """From here on, the last `keep` samples can be read. Older ones are zeros."""
        self._arrivals, self._ring = iter(arrivals), np.zeros((keep, self._ring.shape[1]), complex)

    @property
    def lost(self) -> int:
        return self.cuts[-1].lost if self.cuts else 0

    def available(self, stop: int) -> int:
        """`stop`, or the end of the stream if that comes first."""
        while self.length < stop:
            if not len(self._waiting):
                if (arrival := next(self._arrivals, None)) is None:
                    break
                self._waiting, lost = arrival
                if lost is not None:
                    self.cuts.append(Cut(self.length, self.lost + lost))
            place = self.length % len(self._ring)
            count = min(len(self._waiting), stop - self.length, len(self._ring) - place)
            self._ring[place : place + count], self._waiting = self._waiting[:count], self._waiting[count:]
            self.length += count
        return min(stop, self.length)

    def _read(self, antenna: int, index: tuple[slice, ...]) -> np.ndarray:
        start = index[0].start
        stop = index[0].stop
        size = len(self._ring)
        oldest = min(max(start, self.length - size), stop)
        first = oldest % size
        head = self._ring[first : first + stop - oldest, antenna]
        return np.concatenate([np.zeros(oldest - start), head, self._ring[: stop - oldest - len(head), antenna]])

    def recording(self, name: str, real: bool, from_radio: bool) -> Recording:
        """One with an antenna for each column."""
        reads = (partial(self._read, antenna) for antenna in range(self._ring.shape[1]))
        options = {"from_radio": from_radio, "real": real, "cuts": self.cuts, "extent": self.available}
        return together([Recording(Path(name), (ENDLESS,), read, "samples", **options) for read in reads])  # type: ignore[arg-type]
