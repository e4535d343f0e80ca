"""An oscillator's phase as a random walk: r = exp(j phi) m + noise, with m the channel's response at all antennas.

The walk is held by its slowest modes, phi = B c, where c is white with the variance of the whole frame's walk. To first
order it moves the samples along j m B, with real coordinates. An echo moves their amplitude too, which tells it apart.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.channel.paths import coordinates, responses
from otfs_torch.solvers.fit import regularised
from otfs_torch.solvers.path_atoms import GAIN_PRECISION
from otfs_torch.support.tensors import abs2, constant
from otfs_torch.waveform import Frame

# The variances of the walk over one frame that are tried, in rad^2. A frame cannot be decoded past the widest.
VARIANCES = (0.0, *(2.0 ** (-step / 2) for step in range(-2, 33)))


@constant
def _modes(key: tuple[Frame, int]) -> np.ndarray:
    """B [Q, K]: the first modes of a walk of unit variance, less its mean, at the times of the samples."""
    frame, count = key
    axis = frame.doppler_axis
    number = np.arange(1, count + 1)
    times = (axis.ticks[len(axis.ticks) // 2] - axis.first + 0.5) / axis.period
    return np.asarray(math.sqrt(2) * np.cos(np.pi * number * times[:, None]) / (np.pi * number))


def _count(frame: Frame, least: int) -> int:
    """The modes to use: at `least` so many, more for a wide Doppler window, and far fewer than the samples."""
    wide = min(math.ceil(3 * (frame.doppler_window[1] - frame.doppler_window[0])), 256)
    return min(max(least, wide), max(frame.cells // 4, 1))


def slow_excess(frame: Frame, count: int, response: Tensor, error: Tensor) -> Tensor:
    """By how many deviations [B] the first of `count` modes hold more of `error` than noise would."""
    modes = _modes((frame, _count(frame, count)), response)
    quadrature = (error * response.conj()).imag.unflatten(1, (-1, frame.cells)).sum(1)
    shares = (quadrature @ modes).square() / (quadrature.square().mean(1, keepdim=True) * modes.square().sum(0) + 1e-30)
    numbers = torch.arange(1, modes.shape[1] + 1, device=modes.device)
    return ((shares - 1).cumsum(1) / (2 * numbers).sqrt()).amax(1)


@dataclass(frozen=True, eq=False)
class Evidence:
    """For each of G variances of the walk, and with the strongest 1 ... L paths kept; each [B, G, L].

    Attributes:
        misfit: the weighted energy that paths and phase leave, with the phase's prior.
        freedom: the logarithm of the factor that the phase's freedom costs in likelihood.
    """

    misfit: Tensor
    freedom: Tensor


@dataclass(frozen=True, eq=False)
class PhaseWalk:
    """The walk's modes as they show on the `response` m [B, Q], in noise of `noise` [B] / `weight`^2 [B, Q].

    The modes are made orthonormal from the slowest up, and each keeps the variance of what it adds to the slower ones.

    Attributes:
        root: L [B, K, K] with L L^T = B^T diag(|weight m|^2) B.
    """

    modes: Tensor
    response: Tensor
    noise: Tensor
    weight: Tensor
    root: Tensor

    @classmethod
    def on(cls, frame: Frame, count: int, response: Tensor, noise: Tensor, weight: Tensor) -> Self:
        modes = _modes((frame, _count(frame, count)), response)
        modes = modes.repeat(response.shape[1] // frame.cells, 1)
        gram = modes.T @ (abs2(response * weight)[..., None] * modes)
        return cls(modes, response, noise, weight, torch.linalg.cholesky_ex(regularised(gram, 1e-9)).L)

    def _strength(self, variance: Tensor) -> Tensor:
        """Each mode's variance over the noise's [B, G, K], for the walk's `variance` [B or 1, G]."""
        return 2 * (variance / self.noise[:, None])[..., None] * self.root.diagonal(dim1=1, dim2=2)[:, None].square()

    def _along(self, vectors: Tensor) -> Tensor:
        """The coordinates [B, K, V] of `vectors` [B, V, Q] on the orthonormal modes."""
        quadrature = (vectors * (self.response.conj() * self.weight.square())[:, None]).imag @ self.modes
        return torch.linalg.solve_triangular(self.root, quadrature.mT, upper=False)

    def _share(self, variance: Tensor) -> Tensor:
        strength = self._strength(variance)
        return strength / (1 + strength)

    def directions(self, variance: Tensor) -> Tensor:
        """Those [B, K, Q] of a walk of this `variance` [B], for `Covariance.plus_real`."""
        modes = torch.linalg.solve_triangular(self.root, self.modes.T, upper=False)
        size = (2 * variance).sqrt()[:, None] * self.root.diagonal(dim1=1, dim2=2)
        return size[..., None] * modes * (1j * self.response)[:, None]

    def phase(self, error: Tensor, variance: Tensor) -> Tensor:
        """The most probable phi [B, Q] behind `error` = j m phi + noise."""
        along = self._share(variance[:, None]).mT * self._along(error[:, None])
        return torch.linalg.solve_triangular(self.root.mT, along, upper=True)[..., 0] @ self.modes.T

    def evidence(self, frame: Frame, spectrum: Tensor, error: Tensor, paths: Paths, variances: Tensor) -> Evidence:
        """What is left of `error` [B, Q] under walks of the `variances` [G], the first of which is zero.

        The centred `paths` come strongest first. Those that are kept may move, to first order.
        """
        slots = paths.gain.shape[1]
        source, factor = coordinates(paths)
        by_path = torch.arange(4 * slots, device=source.device).view(4, slots).T.flatten()
        vectors = responses(frame, spectrum, paths.delay, paths.doppler, slopes=True)
        if paths.gains is not None:  # Each path keeps the pattern that it makes over the antennas.
            pattern = (paths.gains / torch.where(paths.active, paths.gain, 1)[:, None]).mT.repeat(1, 3, 1)
            vectors = (pattern[..., None] * vectors[:, :, None]).flatten(2)
        vectors = torch.cat([vectors[:, source[by_path]] * factor[:, by_path, None], error[:, None]], 1)
        parts = torch.view_as_real(vectors * self.weight[:, None]).flatten(2)
        along = self._along(vectors)[:, None]
        strength = self._strength(variances[None])
        gram = (parts @ parts.mT)[:, None] - along.mT @ ((strength / (1 + strength))[..., None] * along)

        # With path i the last to be kept, what is to be explained is the error and the later paths' responses.
        slot = torch.arange(slots, device=source.device)
        included = (slot[:, None] <= slot).repeat_interleave(4, 0)
        gains = torch.view_as_real(torch.stack([paths.gain, torch.zeros_like(paths.gain)], -1)).flatten(1)
        target = torch.cat([gains[..., None] * ~included, torch.ones_like(gains[:, None, :slots])], 1)[:, None]
        pull = gram @ target
        information = regularised(gram[..., :-1, :-1], GAIN_PRECISION * self.noise[:, None, None])
        root = torch.linalg.cholesky_ex(information).L
        explained = torch.linalg.solve_triangular(root, pull[:, :, :-1], upper=False).square() * included
        volume = root.diagonal(dim1=2, dim2=3).log().cumsum(2)[..., 3::4]
        freedom = strength.log1p().sum(2, keepdim=True) / 2 + volume - volume[:, :1]
        return Evidence((target * pull).sum(2) - explained.sum(2), freedom)
