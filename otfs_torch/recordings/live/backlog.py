"""What has arrived and is not decoded yet. A thread of its own reads the source, so that the sender is never kept."""

import threading
import time
from collections import deque
from collections.abc import Iterator

from otfs_torch.recordings.live.gnuradio import Piece
from otfs_torch.recordings.live.sources import Source

_AHEAD = 1.5  # A sender that is so many times as fast as its samples is no radio, and can wait.
_WAKE_S = 0.1  # A signal is handled only between two waits.


class Backlog:
    """Holds `most` samples. Past that it drops the older half, as one stretch, or holds up a sender that can wait.

    Args:
        drop: whether to drop. None holds up a sender that runs ahead of real time, as one that reads a file does.

    Attributes:
        held, dropped: samples.
        stretches: that were dropped.
        odd_messages: those that ended within a sample, whose last bytes were left out.
        error: that with which the source has ended, if any.
    """

    def __init__(self, source: Source, sample_bytes: int, rate: float, most: int, drop: bool | None) -> None:
        self.source = source
        self.sample_bytes = sample_bytes
        self.rate = rate
        self.most = most
        self.drop = drop
        self.held = self.dropped = self.stretches = self.odd_messages = 0
        self._pieces = deque[Piece]()
        self._changed = threading.Condition()
        self._has_ended = self._is_abandoned = False
        self.error: Exception | None = None
        self._thread = threading.Thread(target=self._read, daemon=True)
        self._thread.start()

    def _size(self, piece: Piece) -> int:
        return len(piece.data) // self.sample_bytes

    def _read(self) -> None:
        arrived, began = 0, self.source.began
        try:
            for piece in self.source.pieces:
                began = began or time.monotonic()
                arrived = arrived + self._size(piece)
                self.odd_messages += bool(len(piece.data) % self.sample_bytes)
                is_ahead = arrived / self.rate > _AHEAD * (time.monotonic() - began)
                began += self._add(piece, self.source.can_wait and is_ahead if self.drop is None else not self.drop)
        except Exception as error:
            self.error = error
        with self._changed:
            self._has_ended = True
            self._changed.notify_all()

    def _add(self, piece: Piece, waits: bool) -> float:
        """It returns the seconds for which the sender was held up."""
        began = time.monotonic()
        with self._changed:
            while waits and self.held >= self.most and not self.source.stopping.is_set():
                self._changed.wait(_WAKE_S)
            waited = time.monotonic() - began
            self._pieces.append(Piece(piece.data[: self._size(piece) * self.sample_bytes], piece.lost))
            self.held += self._size(piece)
            if self.held > self.most and not waits and len(self._pieces) > 1:
                self._drop_oldest()
            self._changed.notify_all()
        return waited

    def _drop_oldest(self) -> None:
        lost = 0
        while self.held > self.most // 2 and len(self._pieces) > 1:
            oldest = self._pieces.popleft()
            lost += self._size(oldest) + (oldest.lost or 0)
            self.held, self.dropped = self.held - self._size(oldest), self.dropped + self._size(oldest)
        self._pieces[0] = Piece(self._pieces[0].data, lost + (self._pieces[0].lost or 0))
        self.stretches += 1

    def stop(self, is_impatient: bool) -> None:
        """Take no more samples. Those that are held are still given, unless a second call `is_impatient`."""
        self._is_abandoned |= is_impatient and self.source.stopping.is_set()
        self.source.stopping.set()

    def close(self) -> None:
        self.source.stopping.set()
        self._thread.join(3 * _WAKE_S)  # Long enough for a socket to close. A pipe may never answer.

    def __iter__(self) -> Iterator[Piece]:
        while not self._is_abandoned:
            with self._changed:
                while not (self._pieces or self._has_ended or self.source.stopping.is_set()):
                    self._changed.wait(_WAKE_S)
                if not self._pieces:
                    break
                piece = self._pieces.popleft()
                self.held -= self._size(piece)
                self._changed.notify_all()
            yield piece
