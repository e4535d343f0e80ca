"""The fixed rule for interference: a Wiener gain on a short-time spectrum."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from otfs_torch.support.tensors import abs2

# The lengths are in samples. Short windows suit clicks, and long ones suit tones.
WINDOWS = (1, 2, 4, 8, 16, 32, 64, 128)
_DEVIATIONS = 4.0  # White noise passes for uneven in about one frame of a hundred.


def _smoothed(power: Tensor, axis: int) -> Tensor:
    return (power + power.roll(1, axis) + power.roll(-1, axis)) / 3 if power.shape[axis] > 1 else power


def _gain(power: Tensor) -> Tensor:
    return 1 - 1 / power.clamp(min=1)


def short_time_spectrum(samples: Tensor, window: int) -> Tensor:
    """[B, times, window] of `samples` [B, Q], in half-overlapping sine windows. White noise keeps its variance."""
    hop = window // 2
    pieces = pad(samples, (hop, hop + -samples.shape[1] % hop)).unfold(1, window, hop)
    return torch.fft.fft(pieces * _taper(window, samples), norm="ortho") * math.sqrt(2)


def _taper(window: int, like: Tensor) -> Tensor:
    return (math.pi * (torch.arange(window, dtype=like.dtype.to_real(), device=like.device) + 0.5) / window).sin()


def wiener_denoised(samples: Tensor, window: int) -> Tensor:
    """What stands out of the unit noise in `samples` [B, Q], judged by the power in 3 x 3 cells."""
    if window == 1:
        return samples * _gain(_smoothed(abs2(samples), 1))
    spectrum = short_time_spectrum(samples, window)
    filtered = spectrum * _gain(_smoothed(_smoothed(abs2(spectrum), 1), 2))
    early, late = (torch.fft.ifft(filtered, norm="ortho") * (_taper(window, samples) / math.sqrt(2))).chunk(2, 2)
    return (late[:, :-1] + early[:, 1:]).flatten(1)[:, : samples.shape[1]]


def is_uneven(samples: Tensor) -> Tensor:
    """Whether [B] `samples` [B, Q] of unit power gather in some times or frequencies more than white noise does.

    Noise has a mean squared power of 2 in every cell of every short-time spectrum, with a variance of 4 / Q.
    """
    size = samples.shape[1]
    views = [samples, *(short_time_spectrum(samples, window)[:, 1:-1] for window in WINDOWS[2::2] if window < size)]
    powers = (abs2(view).flatten(1) for view in (*views, torch.fft.fft(samples)))
    kurtosis = torch.stack([power.square().mean(1) / power.mean(1).square() for power in powers])
    return kurtosis.amax(0) > 2 + _DEVIATIONS * 2 / math.sqrt(size)
