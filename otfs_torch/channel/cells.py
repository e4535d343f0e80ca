"""What each cell of the grid sees of a channel.

An OTFS symbol is spread over the whole band and frame, so all see the same. An OFDM symbol sees one frequency for a
short time. OTFS comes to be like it once the window is as wide as the grid, as on a grid of one row.
"""

import math

import numpy as np
from torch import Tensor

from otfs_torch.channel.effective import EffectiveChannel
from otfs_torch.support.tensors import constant
from otfs_torch.waveform import Frame

_POINTS_A_SYMBOL = 4  # In time. The channel is nearly linear over one OFDM symbol.


def cells_differ(frame: Frame) -> bool:
    """Whether the symbols of this frame can see different channels."""
    sides = zip(frame.window, (frame.M, frame.N), strict=True)
    return frame.waveform == "ofdm" or any(high - low > size - 1 for (low, high), size in sides)


def _evenly(size: int, points: float) -> np.ndarray:
    count = min(size, math.ceil(points))
    return np.asarray(((np.arange(count) + 0.5) * size / count).astype(int))


@constant
def _frequencies(frame: Frame) -> np.ndarray:
    """Bins of the spectrum [M or 1, N or 1, F] that sample each cell's frequencies."""
    if frame.waveform == "ofdm":
        return np.arange(frame.M)[:, None, None]
    lines = _evenly(frame.M, 2 * (frame.delay_window[1] - frame.delay_window[0]) + 1)[None, None]
    return lines if frame.block_prefix else frame.N * lines + np.arange(frame.N)[:, None]


@constant
def _times(frame: Frame) -> np.ndarray:
    """Samples [M or 1, N or 1, T] that sample each cell's times."""
    if frame.waveform == "ofdm":
        return frame.M * np.arange(frame.N)[None, :, None] + _evenly(frame.M, _POINTS_A_SYMBOL)
    blocks = _evenly(frame.N, 2 * (frame.doppler_window[1] - frame.doppler_window[0]) + 1)
    return frame.M * blocks + np.arange(frame.M)[:, None, None]


def cell_views(channel: EffectiveChannel) -> Tensor:
    """h(t, f) [B, A, M, N, G] at each antenna, and at a few of the times and frequencies that each cell occupies."""
    frame, paths = channel.frame, channel.paths
    in_frequency = channel.in_frequency(paths.delay)
    in_time = frame.doppler_axis.vector(paths.doppler)
    if frame.whitens:
        in_frequency = in_frequency / frame.delay_axis.noise_root(in_time)
        in_time = in_time / frame.doppler_axis.noise_root(in_time)
    frequencies, times = _frequencies(frame, in_time), _times(frame, in_time)
    weighted = paths.by_antenna().gain[..., None] * in_frequency[:, None, :, frequencies.flatten()]
    table = weighted.mT @ in_time[:, None, :, times.flatten()]
    rows, columns = (
        frequencies.new_tensor(range(places.numel())).view(places.shape) for places in (frequencies, times)
    )
    return table[:, :, rows[..., None], columns[:, :, None]].flatten(4).expand(-1, -1, frame.M, frame.N, -1)
