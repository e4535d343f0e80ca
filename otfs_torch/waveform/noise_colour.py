"""Noise behind a matched filter: T w for white w, with T = sqrt(d(0)) IDFT sqrt(b(0)) DFT.

T is the identity for sinc and rrc. Otherwise a receiver applies T^-1 to the samples and to every response.
"""

from torch import Tensor

from otfs_torch.waveform.domains import to_frequency, to_time
from otfs_torch.waveform.frame import Frame


def _filtered(frame: Frame, samples: Tensor, power: int) -> Tensor:
    return to_time(frame, to_frequency(frame, samples) * frame.delay_axis.noise_root(samples) ** power)


def coloured(frame: Frame, noise: Tensor) -> Tensor:
    """T w [..., Q]."""
    if not frame.whitened.whitens:
        return noise
    return _filtered(frame, noise, 1) * frame.doppler_axis.noise_root(noise)


def as_seen(frame: Frame, samples: Tensor) -> Tensor:
    """T^-1 r [..., Q] on a frame's `whitened` view, and r itself on any other."""
    return _filtered(frame, samples / frame.doppler_axis.noise_root(samples), -1) if frame.whitens else samples


def as_seen_adjoint(frame: Frame, samples: Tensor) -> Tensor:
    """The adjoint of `as_seen`."""
    return _filtered(frame, samples, -1) / frame.doppler_axis.noise_root(samples) if frame.whitens else samples
