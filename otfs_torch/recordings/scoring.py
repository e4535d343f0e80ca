"""Counting bit errors against the frames that were sent, when some were lost or sent again."""

import numpy as np
from scipy import special

_FALSE_MATCH = 1e-6  # The chance that random bits match any of the sent frames.
_MOST_WRONG = 0.25  # No frame with more wrong bits is a match, however long it is.
_SEARCHED_BYTES = 1 << 22  # A frame is looked for in this many bytes of the sent frames that follow the expected one.
_ONES = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], 1).sum(1).astype(np.uint8)


class Score:
    """Each frame is held to the next of the `sent` ones [F, bits], unless it matches another far beyond chance.

    Attributes:
        errors, bits: the counts so far.
        by_bit: the errors at each place of a frame.
        strangers: frames after the last sent one that match none, and are not scored.
    """

    def __init__(self, sent: np.ndarray) -> None:
        self.sent = sent
        self.packed = np.packbits(sent.astype(np.uint8), 1)
        chances = special.bdtr(np.arange(sent.shape[1]), sent.shape[1], 0.5)  # Of so few errors in random bits.
        self.most = min((chances < _FALSE_MATCH / len(sent)).sum() - 1, _MOST_WRONG * sent.shape[1])
        self.errors = self.bits = self.strangers = self.next = self._skipped = 0
        self.by_bit = np.zeros(sent.shape[1], int)
        self._first: int | None = None

    def _wrong(self, numbers: np.ndarray, packed: np.ndarray) -> np.ndarray:
        return np.asarray(_ONES[self.packed[numbers % len(self.sent)] ^ packed].sum(1, dtype=int))

    def add(self, bits: np.ndarray, decoded: np.ndarray) -> np.ndarray:
        """Score the frames `bits` [B, bits] that were `decoded` [B], and return the sent frame that each is, or -1."""
        matches = []
        for packed, usable in zip(np.packbits(bits, 1), decoded, strict=True):
            wrong = int(self._wrong(np.array([self.next]), packed)[0])
            skipped = 0
            if usable and wrong > self.most:
                others = self._wrong(
                    self.next + np.arange(min(len(self.sent), _SEARCHED_BYTES // len(packed) + 1)), packed
                )
                if others.min() <= self.most:
                    wrong, skipped = int(others.min()), int(others.argmin())
            if usable and (wrong <= self.most or self.next < len(self.sent)):
                self.errors, self.bits = self.errors + wrong, self.bits + self.sent.shape[1]
                self.by_bit += np.unpackbits(self.packed[(self.next + skipped) % len(self.sent)] ^ packed)[
                    : len(self.by_bit)
                ]
            else:
                self.strangers += bool(usable)
            matches.append((self.next + skipped) % len(self.sent) if usable and wrong <= self.most else -1)
            if self._first is None:
                self._first = skipped
                self.next = skipped
                skipped = 0
            self._skipped, self.next = self._skipped + skipped, self.next + skipped + 1
        return np.array(matches, int)

    def missed(self, from_the_start: bool, to_the_end: bool) -> int:
        """The sent frames that were not found. Before a loop's first frame, and after its last, there are none."""
        if self.next > len(self.sent):
            return self._skipped
        return self._skipped + from_the_start * (self._first or 0) + to_the_end * (len(self.sent) - self.next)
