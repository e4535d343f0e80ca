"""Following the clock and the carrier through a burst, by the drift of its strongest path."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from otfs_torch.channel.paths import responses
from otfs_torch.frontend.bursts import BurstSearch
from otfs_torch.frontend.filters import MatchedFilter
from otfs_torch.frontend.gain_steps import hit_by_steps
from otfs_torch.frontend.preamble import WordSearch
from otfs_torch.frontend.trials import Choice
from otfs_torch.solvers.ambiguity import ambiguity, window_steps
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import pilot_spectrum, to_time

_FIRST_FRAMES = 16  # The first window has this many frames.
_FEWEST_FRAMES = 6  # A line and its scatter are fitted through no fewer.
_WINDOW_SAMPLES = 1 << 15  # The frames within this many samples share one straight line of timing, and one of carrier.
_WINDOW_S = 0.1  # It lasts no longer than this, so that its frames come out soon, unless they are too slow for that.
_OFFSETS = np.arange(-4, 5) / 4  # Bins from the path's first place.
_SIGNIFICANT = 4.5  # Noise exceeds this many deviations in about one window of 100,000.
_EARLIEST = 0.4  # Where samples can only be skipped whole, the first path stays within this much before a start.


@dataclass(frozen=True)
class Frames:
    """`samples` [B, MN] or [B, A, MN], each `start` in the recording and `carrier` in Doppler bins.

    `clock` is the clock's error, and `stepped` [B] marks the frames within which the gain steps.
    `is_sure` is false if another start or carrier explains the burst about as well.
    """

    samples: np.ndarray
    start: np.ndarray
    carrier: np.ndarray
    clock: float
    stepped: np.ndarray
    is_sure: bool = True


def _peak(power: np.ndarray) -> np.ndarray:
    """Where each row [B, len(_OFFSETS)] peaks, by a parabola."""
    best = power[:, 1:-1].argmax(1)[:, None] + 1
    left, top, right = np.take_along_axis(np.sqrt(power), best + np.arange(-1, 2), 1).T
    between = (right - left) / np.maximum(2 * (2 * top - left - right), 1e-300)
    return np.asarray(_OFFSETS[best[:, 0]] + between.clip(-1, 1) / 4)


def _drift(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The first value and the slope of a line through `values`; each is zero unless it is significant."""
    times = np.arange(len(values)) - (len(values) - 1) / 2
    weights = np.minimum(weights, np.median(weights)) + 1e-300
    for _ in range(2):
        (slope, level), covariance = np.polyfit(times, values, 1, w=np.sqrt(weights / weights.max()), cov=True)
        errors = abs(values - level - slope * times)
        weights = weights * np.where(errors > 5 * np.median(errors) + 0.01, 1e-3, 1)
    # Student's t has heavy tails on a few frames.
    bar = _SIGNIFICANT * (1 + 8 / len(values)) * np.sqrt(covariance.diagonal()) + [1e-3 / len(values), 1e-3]
    slope, level = np.where(np.abs([slope, level]) > bar, [slope, level], 0)
    return float(level + slope * times[0]), float(slope)


def _turn_between(responses: np.ndarray) -> float:
    """The cycles that the pilot's `responses` [F, ...] make from one frame to the next, unless that is next to none."""
    products = (responses[1:] * responses[:-1].conj()).sum(1)
    cycles = float(np.angle(products.sum())) / (2 * np.pi)
    total = products.sum()
    deviation = np.linalg.norm((products * total.conj()).imag) / (2 * np.pi * abs(total) ** 2 + 1e-300)
    return cycles * bool(abs(cycles) > _SIGNIFICANT * deviation)


def _late_in_prefix(frame: Frame, samples: np.ndarray) -> float:
    """By how many bins the frames' mean delay is past where it should be for all their paths to lie in the window.

    That is as far behind the start as a weak first path may lie before it, and the window's middle at most. Mean and
    spread come from the lowest harmonic of the delay profile that the pilot shows.
    """
    given = torch.from_numpy(samples)
    pilot = pilot_spectrum(frame, given)
    delays = torch.arange(2 * frame.block).double() / 2
    rows = torch.cat([to_time(frame, pilot), given])
    profiles = ambiguity(frame, pilot, rows, delays, torch.zeros(1, dtype=torch.long))[..., 0].abs().square()
    own, *each = np.fft.ifft(profiles.numpy())
    lowest = 1 + int(np.argmax(abs(own[1:]) > abs(own[1:]).max() / 2))
    power, moment = np.sum(each, 0)[[0, lowest]] / own[[0, lowest]] + 1e-300
    rate = 2 * np.pi * lowest / frame.block
    deviation = np.sqrt(2 * max(np.log(abs(power / moment)), 0)) / rate
    return float(np.angle(moment) / rate - min(2 * deviation, sum(frame.delay_window) / 2))


class Burst:
    """Frames from `start`, in samples of a recording whose carrier offset has been removed for the first frame.

    The antenna numbered `lead` is followed, and all `sources` are read at its times. So many frames are `known` to
    be there, and the search tells how many follow them.
    """

    def __init__(
        self,
        sources: list[MatchedFilter],
        lead: int,
        search: BurstSearch | WordSearch,
        start: float,
        tracking: bool,
        choice: Choice,
        known: int,
    ) -> None:
        self.sources = sources
        self.source = sources[lead]
        self.search = search
        self.tracking = tracking
        self.choice = choice
        self.known = known
        self.detector = search.detector
        self.air = search.detector.air
        self.start = start
        self.step = self.source.step
        self.carrier = self.carrier_slope = self.cycles_reached = 0.0  # Bins, bins a frame, and the phase reached.
        self.place = np.zeros(2)
        self.reference = np.zeros(2)
        self.cut_off = False
        self.goes_on = False  # Whether the last frames that were given have filled their window.
        self.templates: np.ndarray | None = None

    def _starts(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where frames are taken from, and how many bins before they begin that is."""
        exact = self.start + frames * self.air.length * self.step
        if not self.source.aliased:
            return exact, np.zeros(len(frames))
        first_path = self.place[0] + self.reference[0]
        slack = (first_path * (abs(first_path) < 0.75) + _EARLIEST) if self.step != 1 else 0.5
        return np.floor(exact + slack), exact - np.floor(exact + slack)

    def _cycles_at(self, frames: np.ndarray) -> np.ndarray:
        cycles = (self.carrier + self.carrier_slope * (frames - 1) / 2) * frames
        return self.cycles_reached + cycles * self.air.length / self.detector.period

    def _read(self, first: int, stop: int, source: MatchedFilter) -> np.ndarray:
        """Frames [stop - first, length] by the present lines of timing and carrier."""
        frames = np.arange(first, stop)[:, None]
        ticks = np.arange(self.air.length)
        times = self._starts(frames[:, 0])[0][:, None] + ticks * (1 if self.source.aliased else self.step)
        rows = source.at(times.ravel()).reshape(times.shape)
        if self.carrier or self.carrier_slope or self.cycles_reached:
            rows = rows * np.exp(-2j * np.pi * self._cycles_at(frames + ticks / self.air.length))
        return rows

    def _aim(self, samples: np.ndarray) -> np.ndarray:
        """Find the strongest path, and return the pilot's responses [delays, Dopplers, MN] around it."""
        frame = self.detector.first_sender
        given = torch.from_numpy(samples[:_FIRST_FRAMES])
        delays, steps = (window_steps(window, 4, given) for window in frame.window)
        power = (
            ambiguity(frame, pilot_spectrum(frame, given), given, delays.double() / 4, steps, 4).abs().square().sum(0)
        )
        row, column = divmod(int(power.argmax()), len(steps))
        self.place = np.array([float(delays[row]), float(steps[column])]) / 4
        grid = torch.cartesian_prod(*(torch.from_numpy(at + _OFFSETS) for at in self.place))
        vectors = responses(frame, pilot_spectrum(frame, given)[0], grid[:, 0], grid[:, 1]).numpy()
        return np.asarray(vectors.conj().T / np.linalg.norm(vectors, axis=1))

    def _adjust(self, rows: np.ndarray, opening: bool) -> bool:
        """Fit the lines to these frames, and return whether they moved."""
        samples = np.nan_to_num(self.air.receive(rows), nan=0, posinf=0, neginf=0)
        templates = self.templates = self._aim(samples) if self.templates is None else self.templates
        power = abs(samples @ templates).reshape(len(rows), len(_OFFSETS), -1) ** 2
        found = [_peak(power.max(2)) - self._starts(np.arange(len(rows)))[1], _peak(power.max(1))]
        lines = np.array([_drift(v - at, power.max((1, 2))) for v, at in zip(found, self.reference, strict=True)])
        if opening:  # The first frame is what the others are held to.
            self.reference = self.reference + lines[:, 0]
            lines[:, 0] = 0
        if self.detector.is_brief:
            lines[1] = _turn_between(samples @ templates) * self.detector.period / self.air.length, 0
        if (
            self.detector.is_brief and self.air.frame.block_prefix
        ):  # Such paths fade one after another, so none can be followed.
            late = _late_in_prefix(self.detector.first_sender, samples) - self._starts(np.arange(len(rows)))[1].mean()
            lines[0] = int(late * self.step) / self.step, 0  # Whole samples, as a full band cannot be interpolated.
        (late, slower), (higher, rising) = lines
        self.start, self.step = self.start + late * self.step, self.step * (1 + slower / self.air.length)
        self.carrier, self.carrier_slope = self.carrier + higher, self.carrier_slope + rising
        return bool(lines.any())

    def __iter__(self) -> Iterator[Frames]:
        """Window by window. The first grows, so that the drift is known before it takes the pilot out of sight."""
        length = self.air.length
        opening = True
        most = max(_FEWEST_FRAMES, _WINDOW_SAMPLES // length)
        prompt = int(_WINDOW_S * self.air.frame.sample_rate / length)
        most = min(most, prompt) if prompt >= _FEWEST_FRAMES else most
        size = min(_FIRST_FRAMES, most)
        while True:
            rows = self._read(-1, size + 4, self.source)
            known = min(self.known, size)
            count = known + self.search.following(np.roll(rows, -self.choice.late), 1 + known, size - known)
            ends = self.start + np.arange(1, count + 1) * length * self.step
            whole = int((ends <= self.source.signal.available(math.ceil(ends.max(initial=0))) + self.step).sum())
            profile = abs(self.detector.pilot) ** 2 + self.air.frame.mean_power
            stepped = hit_by_steps(rows[opening : whole + 1 + (whole == size)], profile)[1 - opening :][:whole]
            rows = rows[1 : whole + 1]
            moved = self.tracking and whole >= _FEWEST_FRAMES and self._adjust(rows, opening)
            if whole == size < most:
                size = min(4 * size, most)
                continue
            self.goes_on = whole == size
            if whole:
                each = (rows if one is self.source and not moved else self._read(0, whole, one) for one in self.sources)
                frames = np.arange(0, whole, 1 / self.air.count)
                samples = np.stack([self.air.receive_all(part) for part in each], 1)
                carrier = self.carrier + self.carrier_slope * frames
                clock = self.step / self.source.step - 1
                yield Frames(
                    samples if self.sources[1:] else samples[:, 0],
                    self._starts(frames)[0],
                    carrier,
                    clock,
                    stepped.repeat(self.air.count),
                    self.choice.is_sure,
                )
            self.start, self.cycles_reached = (
                self.start + whole * length * self.step,
                float(self._cycles_at(np.array(whole))),
            )
            self.carrier = self.carrier + whole * self.carrier_slope
            self.cut_off = whole < count
            self.known = max(self.known - whole, 0)
            opening = False
            if whole < size:
                return
