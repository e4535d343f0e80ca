"""Finding bursts of back-to-back frames, with their start and carrier offset.

A frame with a clear pilot opens a burst, at one of the places that the pilot leaves open. Its neighbours, whose place
is then known, need a weaker one.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from otfs_torch.frontend.excision import excised
from otfs_torch.frontend.pilots import FIRST_ARRIVAL, NEAR_DELAYS, NEAR_DOPPLERS, PilotDetector, running_sum
from otfs_torch.frontend.signal import Signal

# This many frames give a burst's start and carrier. Over more, the clock's drift would blur them.
_ESTIMATION_FRAMES = 16
_RIVAL_MARGIN = 0.25  # A burst has ended once another start wins by this share of a perfect score.
_FALSE_GAP = 1e-6  # The chance that a block of data is so weak that it passes for silence.
_NARROW = 0.85  # A signal with this share of its energy in a quarter of the band is someone else's.


class BurstSearch:
    """Looks through a stream of one sample a bin. Carrier offsets are in Doppler bins."""

    def __init__(self, stream: Signal, detector: PilotDetector) -> None:
        self.stream = stream
        self.detector = detector
        self.frame = detector.frame
        self.length = detector.air.length
        self._shows_no_gaps = detector.repeats_each_block and not detector.frame.prefix  # Those of whole blocks.

    def opening(self, position: int, scan: int, until: int) -> tuple[int, float] | None:
        """The start and carrier offset of the first burst from `position` on that shows from `scan` up to `until`."""
        while (seed := self._next_pilot(scan, until)) is not None:
            start, offset = self._acquire(seed)
            scan = max(seed, start) + self.length // 2
            if not self.is_wide(start):
                continue
            if start < position and self.run_length(start + self.length, offset, 1):
                start += self.length
            if start >= position:
                return start, offset
        return None

    def earliest(self, start: float, position: int) -> float:
        """The first of the frames, from `position` on, that lead up to the one at `start`."""
        while (at := round(start) - self.length) >= position and self.present(at, 0, 1)[0] and self._whole(at):
            start -= self.length
        return start

    def _whole(self, start: int, frames: int = 1) -> np.ndarray:
        """Whether each frame is free of silent blocks, where its pilot alone could not show a gap."""
        frame = self.frame
        if not self._shows_no_gaps:
            return np.ones(frames, bool)
        size = frame.M + sum(frame.block_prefixes) // frame.N
        rows = self._finite(start, (frames - 1) * self.length)[: frames * self.length].reshape(frames, -1)
        power = (abs(rows[:, : frame.N * size]) ** 2).reshape(frames, frame.N, size).mean(2)
        return np.asarray(
            power.min(1) > special.gammaincinv(frame.M, _FALSE_GAP) / frame.M * np.quantile(power, 0.9, 1)
        )

    def following(self, rows: np.ndarray, first: int, most: int) -> int:
        """`run_length` from row `first` of the frames `rows` [F, length], which are free of any carrier offset."""
        return BurstSearch(excised(Signal.of(rows.ravel())), self.detector).run_length(first * self.length, 0, most)

    def run_length(self, start: int, offset: float, most: int) -> int:
        """How many frames, `most` at most, follow from `start` before the burst ends or another begins.

        One that has faded away between two others counts, unless a gap would look the same.
        """
        present = self.present(start, offset, most + 1) & self._whole(start, most + 1)
        goes_on = present[:-1] | (present[1:] & (not self._shows_no_gaps))
        if not (count := int(np.append(goes_on, False).argmin())):
            return 0
        own = self._whole(start, count)
        # Frames that have lost their step do not find it again, so the last ones speak for all.
        if count < _ESTIMATION_FRAMES or not self._in_step(start + (count - 4) * self.length, 4).all():
            own &= self._in_step(start, count)
        return int(np.append(own, False).argmin())

    def _in_step(self, start: int, frames: int) -> np.ndarray:
        """Whether no other start suits each frame, and the next, clearly better."""
        in_step, rival = self._timing(start, frames + 2)
        return sliding_window_view(rival[:-1], 2).max(1) <= sliding_window_view(in_step, 3).max(1) + _RIVAL_MARGIN

    def likeness(self) -> float:
        """The most that any frame of the stream looks like the pilot, as a share of its energy."""
        return float(self._share(0, max(self.stream.length - self.length, 1)).max())

    def _finite(self, first: int, count: int) -> np.ndarray:
        """All that frames which start at `count` places from `first` hold."""
        samples = self.stream.read(first, first + count + self.length + self.frame.M)
        return samples if np.isfinite(samples).all() else np.nan_to_num(samples, nan=0, posinf=0, neginf=0)

    def _power(self, first: int, count: int, oversampling: int) -> np.ndarray:
        return self.detector.power(self._finite(first, count), count, oversampling)

    def _share(self, first: int, count: int) -> np.ndarray:
        """The most energy [count] in 2 x 2 cells, less that half a period later, which a tone would have too."""
        half = self.frame.M // 2
        chance = 4 / self.frame.cells
        power = self._power(first, count + half + 1, 1).T
        power = power[:, :-1] + power[:, 1:]
        power += np.roll(power, 1, 0)
        if self.frame.layout != "embedded" or self.frame.transmitters > 1:  # Another's pilot may lie there.
            return np.asarray(power[:, :count].max(0))
        return np.asarray((power[:, :count] - np.maximum(power[:, half:], np.float32(chance))).max(0) + chance)

    def _score(self, first: int, count: int) -> np.ndarray:
        """How well each start [count] fits: the pilot's share and, where there is one, the prefix's coherence."""
        share = self._share(first, count)
        coherence = self.detector.coherence(self._finite(first, count), count)
        return np.asarray(share / self.detector.expected + coherence * (share / self.detector.clear_stacked).clip(0, 1))

    def _next_pilot(self, position: int, until: int) -> int | None:
        """The first start from `position` up to `until` with a clear pilot."""
        size, stack = self.detector.read_ahead, self.detector.stack
        for first in range(position, self.stream.available(until + self.length // 2) - self.length // 2, size):
            share = self._share(first, size + (stack - 1) * self.length)
            stacked = np.stack([share[index * self.length :][:size] for index in range(stack)])
            clear = (stacked[0] > self.detector.clear) | (stacked.mean(0) > self.detector.clear_stacked)
            if len(hits := np.flatnonzero(clear & (stacked[0] >= 0.8 * stacked.mean(0)))):
                return first + int(hits[0])
        return None

    def _acquire(self, seed: int) -> tuple[int, float]:
        """Start and carrier offset of a frame near `seed`, from up to _ESTIMATION_FRAMES frames."""
        start = seed - 2 + int(self._score(seed - 2, self.length + 4).argmax())
        starts = [start]
        for most in (2, _ESTIMATION_FRAMES - 1):  # One frame's offset may be too rough to find many more by.
            count = 1 + self.run_length(start + self.length, self._offset(starts), most)
            starts = [start + index * self.length for index in range(count)]
        return self._settle(starts, 2 * self.frame.M + 2)

    def _settle(self, starts: list[int], reach: int) -> tuple[int, float]:
        """The first arrival of frames that begin within `reach` of `starts`, and their carrier offset."""
        shift = int(np.argmax(np.sum([self._score(at - reach, 2 * reach + 1) for at in starts], 0))) - reach
        profile = np.sum([self._power(at + shift - 3, 6, 2).max(1) for at in starts], 0)
        strongest = 2 + int(profile[2:].argmax())
        offset = self._offset([at + shift + strongest - 4 for at in starts])
        if not self.detector.is_train:  # At other offsets such a pilot has images, a sample or two early.
            profile = np.sum([self._near(self._power(at + shift - 3, 6, 2), offset).max(1) for at in starts], 0)
        arrival = strongest - 2 + int(np.argmax(profile[strongest - 2 :] >= FIRST_ARRIVAL * profile[strongest]))
        return starts[0] + shift + arrival - 3, offset

    def _offset(self, starts: list[int]) -> float:
        """The circular mean of the pilot's Doppler, with the peaks stressed over the data."""
        if self.detector.is_brief and (repeats := self.detector.air.repeats).any():  # The prefixes know better.
            rows = np.stack([self._finite(at, 0)[: self.length] for at in starts])
            lag = self.frame.block
            return float(
                np.angle((rows[:, :-lag].conj() * rows[:, lag:]).sum(0) @ repeats)
                / (2 * np.pi * lag)
                * self.detector.period
            )
        weight = np.sum([self._power(at, 3, 4) ** 3 for at in starts], (0, 1))
        return float(np.angle(np.fft.ifft(weight)[1]) / (2 * np.pi) * self.detector.span)

    def _near(self, power: np.ndarray, offset: float) -> np.ndarray:
        return np.asarray(power[:, np.rint(NEAR_DOPPLERS + 2 * offset).astype(int) % power.shape[1]])

    def present(self, start: int, offset: float, frames: int) -> np.ndarray:
        """Whether each of so many frames has a pilot close to where this start and offset put it."""
        count = (frames - 1) * self.length + 1
        samples = self._finite(start - 1, count + NEAR_DELAYS)
        powers = [self.detector.power(samples[lag:], count, 2, self.length) for lag in range(NEAR_DELAYS)]
        present = self._near(np.max(powers, 0), offset).max(1) > self.detector.weak
        if self.detector.is_brief and not present.all():  # A fade hides so small a pilot, and not the frame's timing.
            in_step, rival = self._timing(start, frames)
            present |= in_step > rival + 2 * _RIVAL_MARGIN
        return np.asarray(present)

    def _timing(self, start: int, frames: int) -> tuple[np.ndarray, np.ndarray]:
        """For each of so many frames, the best score of the starts near its own, and that of all others."""
        score = self._score(start - 2, frames * self.length).reshape(-1, self.length)
        near = 5 + self.detector.is_brief * self.frame.block_prefix  # Tracking may leave the strongest path that late.
        return score[:, :near].max(1), score[:, near:].max(1)

    def is_wide(self, start: int) -> bool:
        power = abs(np.fft.fft(self._finite(start, 0)[: self.length])) ** 2
        return bool(running_sum(np.tile(power, 2), self.length // 4).max() < _NARROW * power.sum())
