"""Finding bursts of back-to-back frames, with their start and carrier offset.

In time the pilot is a train of N pulses, M samples apart. An FFT across the train finds it at any carrier offset
and gives that offset, but cannot tell a start from one M samples away. The prefix, which repeats the end of its
frame, can. A frame with a clear pilot opens a burst; its neighbours, whose place is then known, need a weaker one.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, stats

from otfs_torch.errors import InputError, warn
from otfs_torch.frontend.signal import Signal
from otfs_torch.waveform import Frame

_FALSE_BURST = 1e-9  # For each sample of noise.
_FALSE_NEIGHBOUR = 1e-4
_ESTIMATION_FRAMES = 16
_SCAN_ELEMENTS = 1 << 18
_FIRST_ARRIVAL = 0.15  # A delay with this share of the strongest one's power counts as the start.
_RIVAL_MARGIN = 0.25


class Synchroniser:
    """The frames of one stream. Carrier offsets are in Doppler bins, within half the subcarrier spacing."""

    def __init__(self, stream: Signal, frame: Frame, step: float = 1.0) -> None:
        if not frame.prefix:
            raise InputError("sync=true needs a frame with a prefix, such as frame=sdr")
        self.stream, self.frame, self.step = stream, frame, step
        self._held, self._held_from = np.zeros(0, np.complex128), 0
        # In noise, the share of a frame's energy in n cells is Beta(n, Q - n).
        self._clear = stats.beta.isf(_FALSE_BURST / frame.N, 4, frame.cells - 4)
        self._cells = np.mgrid[-1:3, -2:2.5:0.5].reshape(2, -1)
        self._weak = stats.beta.isf(_FALSE_NEIGHBOUR / self._cells.shape[1], 1, frame.cells - 1)

    def frames(self, first: int = 0) -> Iterator[tuple[int, float, np.ndarray]]:
        """Each frame's start, its burst's carrier offset, and its samples [MN] with that offset removed."""
        frame, position = self.frame, first - self.frame.prefix
        while (seed := self._next_pilot(position)) is not None:
            start, offset = self._acquire(seed)
            while start - frame.length >= position and self._present(start - frame.length, offset):
                start -= frame.length
            opening = start
            while start == opening or self._continues(start, offset):
                if start + frame.length > self.stream.length + 1:
                    warn(f"the frame at sample {round(start * self.step)} is cut off, and was left out")
                    return
                if start >= position:
                    yield start, offset, self._corrected(start, offset, self._read(start, start + frame.length))
                start += frame.length
            position = max(start - 2, seed + 1)

    def _read(self, start: int, stop: int) -> np.ndarray:
        """From a buffer, as the search asks for many short, overlapping runs."""
        if start < self._held_from or stop > self._held_from + len(self._held):
            self._held_from = start - 2 * self.frame.length
            self._held = self.stream.read(self._held_from, stop + _SCAN_ELEMENTS // 4)
        return self._held[start - self._held_from : stop - self._held_from]

    def _finite(self, start: int, stop: int) -> np.ndarray:
        return np.nan_to_num(self._read(start, stop), nan=0, posinf=0, neginf=0)

    def _corrected(self, start: int, offset: float, samples: np.ndarray) -> np.ndarray:
        times = np.arange(self.frame.cells) + start + self.frame.prefix
        return np.asarray(samples[self.frame.prefix :] * np.exp(-2j * np.pi * offset * times / self.frame.cells))

    def _pilot_power(self, first: int, count: int, oversampling: int) -> np.ndarray:
        """The share of the frame's energy [count, oversampling N] in the pilot, by start and by Doppler."""
        frame = self.frame
        samples = self._finite(first + frame.prefix, first + count + frame.length + frame.M)
        trains = sliding_window_view(samples, frame.cells - frame.M + 1)[frame.pilot_cell[0] :][:count, :: frame.M]
        power = abs(fft.fft(trains, oversampling * frame.N)) ** 2 / frame.N
        energy = _running_sum(abs(samples) ** 2, frame.cells)[:count, None]
        return np.asarray(np.roll(power, -oversampling * frame.pilot_cell[1], 1) / energy)

    def _pilot_share(self, first: int, count: int) -> np.ndarray:
        """The most energy [count] in 2 x 2 cells, less that half a period later, which a tone would have too."""
        half = self.frame.M // 2
        power = self._pilot_power(first, count + half + 1, 1)
        power = power[:-1] + power[1:]
        power = power + np.roll(power, 1, 1)
        return np.asarray((power[:count] - power[half:].clip(min=4 / self.frame.cells) + 4 / self.frame.cells).max(1))

    def _score(self, first: int, count: int) -> np.ndarray:
        """How well each start [count] fits: the pilot's share and, where there is one, the prefix's coherence."""
        frame = self.frame
        samples = self._finite(first, first + count + frame.length - 1)
        early, late = samples[: -frame.cells], samples[frame.cells :]
        product = abs(np.convolve(early.conj() * late, np.ones(frame.prefix), "valid"))
        coherence = 2 * product / _running_sum(abs(early) ** 2 + abs(late) ** 2, frame.prefix)
        share = self._pilot_share(first, count)
        pilot = frame.pilot_value**2 / (frame.pilot_value**2 + frame.num_symbols)
        return np.asarray(share / pilot + coherence * (share / self._clear).clip(0, 1))

    def _next_pilot(self, position: int) -> int | None:
        """The first start from `position` on with a clear pilot."""
        size = max(self.frame.length, _SCAN_ELEMENTS // 8 // self.frame.N)
        for first in range(position, self.stream.length - self.frame.length // 2, size):
            if len(hits := np.flatnonzero(self._pilot_share(first, size) > self._clear)):
                return first + int(hits[0])
        return None

    def _acquire(self, seed: int) -> tuple[int, float]:
        """Start and carrier offset of a frame near `seed`, from up to _ESTIMATION_FRAMES frames."""
        frame, reach = self.frame, 2 * self.frame.M + 2
        start = seed - 2 + int(self._score(seed - 2, frame.length + 4).argmax())
        offset, starts = self._offset([start]), [start]
        while len(starts) < _ESTIMATION_FRAMES and self._continues(starts[-1] + frame.length, offset):
            starts.append(starts[-1] + frame.length)
            offset = self._offset(starts)
        shift = int(np.argmax(np.sum([self._score(at - reach, 2 * reach + 1) for at in starts], 0))) - reach
        profile = np.sum([self._pilot_power(at + shift - 3, 6, 2).max(1) for at in starts], 0)
        strongest = 2 + int(profile[2:].argmax())
        arrival = strongest - 2 + int(np.argmax(profile[strongest - 2 :] >= _FIRST_ARRIVAL * profile[strongest]))
        return start + shift + arrival - 3, self._offset([at + shift + strongest - 4 for at in starts])

    def _offset(self, starts: list[int]) -> float:
        """The circular mean of the pilot's Doppler, with the peaks stressed over the data."""
        weight = np.sum([self._pilot_power(at, 3, 4) ** 3 for at in starts], (0, 1))
        return float(np.angle(np.fft.ifft(weight)[1]) / (2 * np.pi) * self.frame.N)

    def _present(self, start: int, offset: float) -> bool:
        """Whether there is a pilot close to where this start and offset put it."""
        delay, doppler = self._cells
        columns = np.rint(2 * (doppler + offset)).astype(int) % (2 * self.frame.N)
        return bool(self._pilot_power(start - 1, 4, 2)[delay.astype(int) + 1, columns].max() > self._weak)

    def _continues(self, start: int, offset: float) -> bool:
        """Whether the burst has a frame at `start`, perhaps a faded one, and no other burst begins within it."""
        length = self.frame.length
        if not (self._present(start, offset) or self._present(start + length, offset)):
            return False
        score = self._score(start - 2, 2 * length + 5)
        in_step = np.arange(len(score)) % length < 5
        return bool(score[~in_step].max() <= score[in_step].max() + _RIVAL_MARGIN)


def _running_sum(values: np.ndarray, width: int) -> np.ndarray:
    """Sums over `width` values, kept above zero and above the rounding error of the cumulative sum."""
    total = np.concatenate([[0], np.cumsum(values)])
    return np.asarray(np.maximum(total[width:] - total[:-width], 1e-12 * total[-1] + 1e-300))
