"""Plain tones, fitted by least squares. A window leaks, so no gain on a spectrum could take out a strong one."""

import math

import torch
from torch import Tensor

from otfs_torch.support.tensors import abs2, energy, phasor

_MOST_TONES = 4
_STEPS = 4  # Of Newton's method, from a grid of quarter bins. Each at least doubles the digits.


@torch.no_grad()
def _strongest(samples: Tensor, times: Tensor) -> Tensor:
    """The frequency [B, 1], in radians a sample, of the highest peak of the periodogram of `samples` [B, A, Q]."""
    size = 4 * (int(times.max()) + 1)
    spread = samples.new_zeros(*samples.shape[:2], size).index_copy(2, times, samples)
    peak = abs2(torch.fft.fft(spread)).sum(1).argmax(1, keepdim=True)
    return peak.to(samples.dtype.to_real()) * (2 * math.pi / size)


def _refitted(samples: Tensor, times: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor]:
    """After a Gauss-Newton step of all `frequencies` [B, K]: those, and their tones [B, A, Q] before it."""
    atoms = phasor(frequencies[..., None] * times)
    inverse = torch.linalg.pinv(atoms @ atoms.mH, hermitian=True)
    gains = samples @ atoms.mH @ inverse
    tones = gains @ atoms
    slopes = 1j * times * atoms
    pull = (gains.conj() * ((samples - tones) @ slopes.mH)).real.sum(1)
    step = pull / (abs2(gains).sum(1) * times.square().sum() + 1e-300)
    return frequencies + step, tones


@torch.no_grad()
def fitted_tones(samples: Tensor, times: Tensor, least_share: float) -> Tensor:
    """The tones in `samples` [B, A, Q] at the whole `times` [Q], while each has this share of what is left."""
    samples = samples.to(torch.complex128)
    centred = times - times.double().mean()
    found = torch.zeros_like(samples)
    frequencies = centred.new_zeros(len(samples), 0)
    goes_on = torch.ones_like(samples[:, :1, :1], dtype=torch.bool)
    for _ in range(_MOST_TONES):
        frequencies = torch.cat([frequencies, _strongest(samples - found, times)], 1)
        for _ in range(_STEPS + 1):
            frequencies, tones = _refitted(samples, centred, frequencies)
        before, after = (energy((samples - one).flatten(1)) for one in (found, tones))
        goes_on &= (after < (1 - least_share) * before)[:, None, None]
        if not goes_on.any():
            break
        found = torch.where(goes_on, tones, found)
    return found
