"""Channels that a frame's pilots cannot tell apart."""

import cmath
import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.medium import Medium
from otfs_torch.support.tensors import abs2, constant
from otfs_torch.waveform.axes import Axis
from otfs_torch.waveform.frame import Frame

_NEAR = 2.0  # Bins. A real channel may well lie so far outside the window that was meant to hold it.
_ON_THE_EDGE = 0.05  # Bins. A fit that the window holds back ends there.
_PER_BIN = 12
_SAME, _DIFFERENT = 0.8, 0.5  # Of the pilot's correlation with itself.


@lru_cache(maxsize=16)
def pilot_periods(frame: Frame) -> tuple[float, float]:
    """The least shift in delay, and in Doppler, after which a pilot looks the same again, in bins.

    A comb of pilots on every second of 8 subcarriers has a period of 4 bins in delay. A period is infinite if it cannot
    carry a channel from the window to anywhere `_NEAR` it. The grid's own periods, M and N, do not count.
    """
    samples = frame.transform.to_samples(torch.from_numpy(frame.pilot_grid)).reshape(-1, frame.cells)
    powers = frame.transform.to_frequency(samples).abs().square(), samples.abs().square()
    periods = []
    for axis, power, (low, high), size in zip(frame.axes, powers, frame.window, (frame.M, frame.N), strict=True):
        reach = min(high - low + _NEAR + 1, size - 0.5)
        shifts = torch.arange(math.ceil(reach * _PER_BIN), dtype=torch.float64, device="cpu")
        shifts = shifts / _PER_BIN
        # One full symbol of pilots breaks a comb's period, however often the comb is repeated.
        _, place = torch.from_numpy(axis.ticks[len(axis.ticks) // 2]).unique(return_inverse=True)
        power = torch.zeros_like(power).scatter_reduce(1, place.expand_as(power), power, "amax")[:, place]
        correlation = ((axis.ramp(shifts) @ power.T.to(samples)).abs() / power.sum(1)).amax(1)
        has_fallen = correlation.cummin(0).values < _DIFFERENT
        is_peak = (correlation > correlation.roll(1)) & (correlation >= correlation.roll(-1))
        is_peak[-1] = False
        repeats = shifts[has_fallen & is_peak & (correlation > _SAME)]
        periods.append(float(repeats[0]) if len(repeats) else math.inf)
    return periods[0], periods[1]


@constant
def _even_places(key: tuple[Axis, int]) -> np.ndarray:
    """The numbers of so many evenly spaced frequencies or times of an axis, in rising order."""
    axis, count = key
    ticks = axis.ticks[len(axis.ticks) // 2]
    return np.argsort(ticks)[:: len(ticks) // count]


def _neighbour_correlations(medium: Medium) -> list[Tensor]:
    """Of each transmitter's response [B, T]: between neighbours among M frequencies, and among N times."""
    frame, (in_time, in_frequency) = medium.frame, medium.factors
    bins = _even_places((frame.delay_axis, frame.M), in_time)
    times = _even_places((frame.doppler_axis, frame.N), in_time)
    response = (in_frequency[:, None, :, bins].mT @ in_time[..., times]).unflatten(1, (-1, frame.transmitters))
    pairs = ((along[..., 1:], along[..., :-1]) for along in (response.mT, response))
    return [
        (later * earlier.conj()).sum((1, 3, 4)) / ((abs2(later) + abs2(earlier)).sum((1, 3, 4)) / 2 + 1e-30)
        for later, earlier in pairs
    ]


def has_rival(medium: Medium) -> Tensor:
    """Whether [B] the channel that lies a period of the pilots away is about as plausible as this one.

    Its data can be a valid frame too, with other bits, so only the window speaks against it. The window does not settle
    the matter if the rival lies in it as well, or if the rival lies near it and this channel is not inside.
    """
    frame = medium.frame
    rival = torch.zeros(medium.shape[0], dtype=torch.bool, device=next(iter(medium.tensors())).device)
    if min(periods := pilot_periods(frame)) == math.inf:
        return rival
    sides = zip(_neighbour_correlations(medium), periods, frame.axes, frame.window, (frame.M, frame.N), strict=True)
    for correlation, period, axis, (low, high), size in sides:
        if period == math.inf:
            continue
        radians_a_bin = 2 * math.pi * axis.sign / size
        middles = [(low + high) / 2 + shift for shift in (0, -period, period)]
        # The angle of the real part is a path's distance from the middle, and about the RMS distance of several.
        cosines = torch.stack([(correlation * cmath.exp(-1j * radians_a_bin * middle)).real for middle in middles])
        outside = cosines.clamp(-1, 1).acos() / abs(radians_a_bin) - (high - low) / 2
        rival |= (outside[1:].amin(0) < torch.where(outside[0] > -_ON_THE_EDGE, _NEAR, 0)).any(1)
    return rival
