"""Finding bursts by a known word that is sent before each."""

import numpy as np
from scipy import fft, special

from otfs_torch.errors import InputError
from otfs_torch.frontend.bursts import BurstSearch
from otfs_torch.frontend.pilots import FALSE_BURST, FIRST_ARRIVAL, PilotDetector, running_sum
from otfs_torch.frontend.signal import Signal

SHORTEST = 16
LONGEST = 1 << 14
_SCAN = 1 << 12  # Starts that are searched at a time.
_MOST_OFFSETS = 256  # Carrier offsets that are tried, which bounds the time for a long word.
_STILL_ON = 0.4  # A burst goes on while each quarter of a frame has this share of the first frame's power.


def checked_word(word: np.ndarray) -> np.ndarray:
    """The preamble as one run of complex samples."""
    values = np.squeeze(word)
    if values.ndim != 1 or not SHORTEST <= len(values) <= LONGEST or values.dtype.kind not in "iufc":
        raise InputError(
            f"a preamble is one run of {SHORTEST} to {LONGEST} samples, not an array of {list(word.shape)}"
        )
    if not (np.isfinite(values).all() and values.any()):
        raise InputError("the preamble holds NaN or infinity, or nothing but zeros")
    return values.astype(complex)


class WordSearch:
    """Looks through a stream of one sample a bin, within a subcarrier spacing of 0 Hz. Offsets are in Doppler bins."""

    def __init__(self, stream: Signal, detector: PilotDetector, word: np.ndarray, gap: int) -> None:
        self.stream = stream
        self.detector = detector
        self.word = word / np.linalg.norm(word)
        self.gap = gap
        reach = min(-(-2 * len(word) // detector.frame.M), _MOST_OFFSETS // 2)
        self.cycles = np.arange(-reach, reach + 1) / (2 * len(word))
        self.clear = special.betainccinv(1, len(word) - 1, FALSE_BURST / len(self.cycles))
        self.level = 0.0

    def _share(self, samples: np.ndarray, cycles: np.ndarray) -> np.ndarray:
        """The word's share of the energy [offsets, starts]."""
        samples, size = np.nan_to_num(samples, posinf=0, neginf=0), fft.next_fast_len(len(samples))
        words = self.word * np.exp(2j * np.pi * cycles[:, None] * np.arange(len(self.word)))
        energy = running_sum(abs(samples) ** 2, len(self.word))
        products = fft.ifft(fft.fft(samples, size) * fft.fft(words, size).conj())[:, : len(energy)]
        return np.asarray(abs(products) ** 2 / np.maximum(energy, 1e-6 * energy.max()))

    def opening(self, position: int, scan: int, until: int) -> tuple[int, float] | None:
        """The start and carrier offset of the frame behind the first word from `scan` up to `until`."""
        size = len(self.word)
        count = min(_SCAN, self.detector.read_ahead)
        for first in range(scan - 2, self.stream.available(until + size) - size, count):
            share = self._share(self.stream.read(first, first + count + 2 * size), self.cycles)
            if not len(hits := np.flatnonzero(share.max(0)[:count] > self.clear)):
                continue
            near = share[:, hits[0] : hits[0] + size]
            row, column = divmod(int(near.argmax()), near.shape[1])
            at = first + hits[0] + column
            fine = self.cycles[row] + np.linspace(-0.5, 0.5, 65) / size
            share = self._share(self.stream.read(at - 2, at + size), fine)
            profile = share[(row := share[:, 2].argmax())]
            at += int(np.argmax(profile >= FIRST_ARRIVAL * profile[2])) - 2
            start = int(at) + size + self.gap
            before = np.mean(abs(self.stream.read(at - size // 2 - 2, at - 2)) ** 2)
            power = np.mean(abs(self.stream.read(start, start + self.detector.air.length)) ** 2)
            self.level = max(_STILL_ON * power, (power + before) / 2 * (before < 0.7 * power))
            return start, float(fine[row] * self.detector.period)
        return None

    def likeness(self) -> float:
        """The most that any part of the stream looks like the word, as a share of its energy."""
        parts = (
            self.stream.read(first, first + _SCAN + len(self.word)) for first in range(0, self.stream.length, _SCAN)
        )
        return max(float(self._share(part, self.cycles).max()) for part in parts)

    def following(self, rows: np.ndarray, first: int, most: int) -> int:
        """How many of the frames `rows` [F, length] from `first` on, `most` at most, come before silence or a word."""
        length = rows.shape[1]
        quarter = rows.shape[1] // 4
        power = (abs(rows[:, : 4 * quarter]) ** 2).reshape(len(rows), 4, -1).mean(2)
        ends = (power.mean(1) < self.level) | (power.min(1) < self.level / 2)
        # Data that nobody scrambled may leave a frame nearly silent, but for its pilot.
        ends &= ~BurstSearch(Signal.of(rows.ravel()), self.detector).present(0, 0, len(rows))
        if rows.size > len(self.word):
            words = np.flatnonzero(self._share(rows.ravel(), self.cycles).max(0) > self.clear) + 4
            ends[words[(words >= first * length) & (words < rows.size)] // length] = True
        return int(np.append(ends[first : first + most], True).argmax())
