"""Reading an interval from a recording again, on the transmitter's clock and carrier.

The front end corrects timing in steps, which is good enough for bits. Clutter cancels only if the timing is smooth.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from otfs_torch.frontend.air import Air
from otfs_torch.frontend.filters import PULSE_REACH, MatchedFilter, mixed
from otfs_torch.frontend.signal import Signal
from otfs_torch.sensing.bursts import PROFILE_STEPS, Decoded
from otfs_torch.sensing.interval import Interval
from otfs_torch.sensing.reference import Reference, check_size
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import samples_of

_JUMP = 0.6  # A frame that begins more than this many bins from the end of the one before opens a new run.
_SHIFT_STEPS = 4  # Newton's method takes this many steps for the shift.
_NUDGE = 1 / 32  # The derivative by time is a difference over this many samples.


def _finite(signal: Signal) -> Signal:
    return signal.through(lambda start, stop: np.nan_to_num(signal.read(start, stop), nan=0, posinf=0, neginf=0))


def _median(values: np.ndarray) -> tuple[float, float]:
    """The median, and its deviation if the `values` are Gaussian."""
    middle = float(np.median(values))
    return middle, 1.86 * float(np.median(abs(values - middle))) / len(values) ** 0.5


def _shifts(profiles: np.ndarray) -> np.ndarray:
    """By how many bins [F] each of the delay `profiles` [F, delays] lies later than their median.

    A clock moves the whole profile. An echo that grows or fades changes its height, and not its peaks' places.
    """
    shifts = np.zeros(len(profiles))
    places = np.arange(profiles.shape[1])
    for _ in range(_SHIFT_STEPS):
        moved = np.sqrt([np.interp(places + shift, places, row) for shift, row in zip(shifts, profiles, strict=True)])
        slope = np.gradient(usual := np.median(moved, 0))
        shifts += (
            (usual * (moved @ usual / (usual @ usual))[:, None] - moved) @ slope / (slope @ slope + 1e-300)
        ).clip(-1, 1)
    return shifts / PROFILE_STEPS


def _lines(runs: np.ndarray, places: np.ndarray, arrivals: np.ndarray, period: float) -> tuple[np.ndarray, float]:
    """The `arrivals` [F] as a line in each run, and the slope that they share. One frame's worth of it is `period`."""
    weights = np.ones(len(runs))
    for _ in range(3):
        totals = np.bincount(runs, weights)[runs]
        across, along = (values - np.bincount(runs, weights * values)[runs] / totals for values in (places, arrivals))
        slope = ((weights * across) @ along + period) / ((weights * across) @ across + 1)
        errors = along - slope * across
        weights = np.where(abs(errors) > 5 * np.median(abs(errors)) + 1e-3, 1e-3, 1)
    return arrivals - errors, slope


def stored_interval(frame: Frame, frames: Decoded) -> Interval:
    """Of frames that were stored one by one."""
    numbers = (frames.time_s * frame.sample_rate / frame.length).round().long()
    interval = Interval.of_frames(frame, frames.samples, frames.symbols, numbers)
    direct, direct_std = _median(frames.direct.numpy())
    return replace(
        interval,
        start_s=float(frames.time_s[0]),
        direct=direct,
        direct_std=direct_std,
        direct_share=float(frames.direct_share.median()),
    )


class Resampler:
    """Makes intervals of the `signals`, one for each antenna, which have `step` samples a bin."""

    def __init__(self, frame: Frame, signals: Sequence[Signal], step: float, matched_filter: bool = True) -> None:
        self.frame = frame
        self.air = Air(frame)
        self.step = step
        self.signals = [_finite(signal) for signal in signals]
        self.axis = frame.delay_axis if matched_filter else replace(frame.delay_axis, pulse="sinc")
        probe = MatchedFilter(signals[0], frame.delay_axis, step)
        self.between_samples = probe.oversampled or not (probe.aliased or frame.band == "one_sided")

    def _timing(self, frames: Decoded) -> tuple[np.ndarray, np.ndarray, float]:
        """Each frame's run, where it begins in the recording, and the samples that it takes."""
        starts = frames.start.numpy()
        nominal = self.air.length * self.step
        centres = _shifts(frames.profile.numpy())
        period = nominal * (1 + float(frames.clock.median()))
        lost = abs(np.diff(frames.time_s.numpy()) * self.frame.sample_rate - self.air.length) > self.air.length / 2
        runs = np.cumsum(np.r_[0, lost | (abs(np.diff(starts) - period) > _JUMP * self.step)])
        firsts = np.searchsorted(runs, runs)
        places = np.arange(len(runs)) - firsts
        if not self.between_samples:
            return runs, np.rint(starts[firsts]) + places * self.air.length, self.air.length
        return runs, *_lines(runs, places, starts + self.step * (centres - np.median(centres)), period)

    def _read(self, times: np.ndarray, carrier_hz: float) -> np.ndarray:
        """[A, len(times)]."""
        cycles = carrier_hz / (self.step * self.frame.sample_rate)
        return np.stack(
            [MatchedFilter(mixed(one, cycles), self.axis, self.step).at(times, True) for one in self.signals]
        )

    def __call__(self, frames: Decoded) -> Interval:
        frame = self.frame
        length = self.air.length
        runs, begins, period = self._timing(frames)
        elapsed = (frames.time_s - frames.time_s[0]).numpy() * frame.sample_rate * self.step * length / period
        rows = np.split(np.arange(len(runs)), np.flatnonzero(np.diff(runs)) + 1)
        starts = []
        end = 0
        for own in rows:
            starts.append(max(round(elapsed[own[0]]), end) + length * np.arange(len(own)))
            end = int(starts[-1][-1]) + length
        check_size(len(self.signals), end)

        samples = np.zeros((len(self.signals), end), complex)
        weight = np.zeros(end)
        sent = np.zeros(end, complex)
        slopes = np.zeros_like(samples) if len(rows) > 1 and self.between_samples else None
        waves = self.air.send(samples_of(frame, frame.place(frames.symbols)).numpy())
        edge = min(PULSE_REACH + max(round(frame.delay_window[1]), 0), length // 4)  # Unknown neighbours reach so far.
        for own, (first, *_) in zip(rows, starts, strict=True):
            span = slice(first, first + length * len(own))
            carrier = float(frames.carrier_hz[own].median())
            times = begins[own[0]] + np.arange(length * len(own)) * (period / length)
            sent[span] = waves[own].ravel()
            weight[first + edge : span.stop - edge] = 1
            samples[:, span] = self._read(times, carrier)
            if slopes is not None:
                slopes[:, span] = (self._read(times + _NUDGE, carrier) - samples[:, span]) / _NUDGE
        return Interval(
            frame,
            torch.from_numpy(samples),
            torch.from_numpy(weight),
            Reference.of_stream(frame, torch.from_numpy(sent)),
            torch.from_numpy(np.concatenate(starts)),
            length,
            torch.from_numpy(runs),
            None if slopes is None else torch.from_numpy(slopes),
            float(frames.time_s[0]),
            *_median(frames.direct.numpy() + (frames.start.numpy() - begins) / self.step),
            float(frames.retuned[0]),
            float(frames.direct_share.median()),
        )
