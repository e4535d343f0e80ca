"""The channel as a discrete twisted convolution with its effective response h_eff[l, k]."""

import math

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths, delay_vector, doppler_vector
from otfs_torch.errors import InputError
from otfs_torch.support.tensors import phasor
from otfs_torch.waveform import Frame


def twist(frame: Frame, delays: Tensor, dopplers: Tensor, like: Tensor) -> Tensor:
    """exp(j 2 pi l k / Q) [len(delays), len(dopplers)], in the precision of `like`."""
    if frame.block_prefix:
        raise InputError("with a prefix per block the channel is no twisted convolution: use EffectiveChannel")
    return phasor((2 * math.pi / frame.cells) * torch.outer(delays, dopplers).to(like.dtype.to_real()))


def effective_response(frame: Frame, paths: Paths, delays: Tensor, dopplers: Tensor) -> Tensor:
    """h_eff [..., len(delays), len(dopplers)] at whole-bin offsets. It has period Q on both axes.

    h_eff[l, k] = exp(j 2 pi l k / Q) sum_i g_i <b(l), b(l_i)> <d(k), d(k_i)> / Q^2
    """
    by_delay = torch.fft.ifft(delay_vector(frame, paths.delay))[..., delays % frame.cells]
    by_doppler = torch.fft.fft(doppler_vector(frame, paths.doppler), norm="forward")[..., dopplers % frame.cells]
    return (paths.gain[..., None] * by_delay).mT @ by_doppler * twist(frame, delays, dopplers, paths.gain)


def twisted_convolution(frame: Frame, taps: Tensor, delays: Tensor, dopplers: Tensor, grid: Tensor) -> Tensor:
    """y[l, k] = sum h_eff[l', k'] x[l - l', k - k'] exp(j 2 pi k' (l - l') / Q), grid [..., M, N] to grid.

    x is extended quasi-periodically: x[l + M, k] = exp(j 2 pi k / N) x[l, k].
    """
    rows, columns = (torch.arange(size, device=grid.device) for size in (frame.M, frame.N))
    result = torch.zeros_like(grid)
    for delay, row_of_taps in zip(delays, taps.unbind(-2), strict=True):
        source = rows - delay
        extended = grid[..., source % frame.M, :] * twist(frame, source - source % frame.M, columns, grid)
        shifted = extended[..., (columns - dopplers[:, None]) % frame.N]
        weights = row_of_taps[..., None, :] * twist(frame, source, dopplers, grid)
        result = result + (weights[..., None] * shifted).sum(-2)
    return result
