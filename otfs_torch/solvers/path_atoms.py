"""Paths as atoms of the fit: on the samples themselves, or as plane waves across an array. Gains are centred here."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from otfs_torch.channel import Array, Paths
from otfs_torch.channel.paths import centred, responses, uncentred
from otfs_torch.kernels import MAX_MOVE, array
from otfs_torch.solvers.ambiguity import shortlist
from otfs_torch.solvers.basis import Basis, search_grid
from otfs_torch.solvers.covariance import Covariance
from otfs_torch.solvers.fit import Atoms, Coordinate, Fit, Problem, Sources
from otfs_torch.support.tensors import phasor
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import by_antenna, to_time

if TYPE_CHECKING:
    from otfs_torch.kernels.fit import Columns

GAIN_PRECISION = _POSITION_PRECISION = 0.25  # Weak priors, on a frame of unit power.
_AZIMUTH = Coordinate(-math.inf, math.inf, 10.0, 1e-4)  # In degrees. The prior only keeps empty slots solvable.
_EXHAUSTIVE_POINTS = 64  # Up to so many candidates are all scored. Of more, FFTs choose the `_SHORTLIST`.
_SHORTLIST = 8
_TOLERANCE = 1e-10  # The kernel's basis is this exact, so that it agrees with the torch form at any SNR.
_MOST_CELLS = 4096  # On a larger frame, FFTs beat the kernel's sums over the basis.
_WIDEST = 8  # They also do in a window of more bins.


@dataclass(frozen=True, eq=False)
class PathAtoms(Atoms):
    """Atoms with a delay and a Doppler in the frame's window."""

    gain_precision = GAIN_PRECISION

    frame: Frame

    @property
    def coordinates(self) -> tuple[Coordinate, ...]:
        return tuple(Coordinate(low, high, MAX_MOVE, _POSITION_PRECISION) for low, high in self.frame.window)

    def candidates(self, oversampling: int) -> list[Tensor] | None:
        return [torch.from_numpy(search_grid(window, oversampling)) for window in self.frame.window]


@dataclass(frozen=True, eq=False)
class SignalAtoms(PathAtoms):
    """The samples that a path makes of the `spectrum` [B, Q]."""

    spectrum: Tensor

    def at(self, theta: Tensor, slopes: bool = False) -> Tensor:
        return responses(self.frame, self.spectrum, theta[:, 0], theta[:, 1], slopes)

    def candidates(self, oversampling: int) -> list[Tensor] | None:
        axes = super().candidates(oversampling)
        return axes if axes and math.prod(map(len, axes)) <= _EXHAUSTIVE_POINTS else None

    def shortlist(self, error: Tensor, sources: Sources, oversampling: int) -> Tensor:
        return shortlist(self.frame, self.spectrum, error, sources.theta, sources.active, oversampling, _SHORTLIST)

    def for_kernels(self) -> "Columns | None":
        frame = self.frame
        basis = Basis(self.frame, _TOLERANCE)
        if frame.cells > _MOST_CELLS or frame.whitens or any(high - low > _WIDEST for low, high in frame.window):
            return None
        from otfs_torch.kernels.fit import Columns

        spectrum = self.spectrum.to(torch.complex128)
        root = math.sqrt(frame.cells)
        delayed = to_time(frame, basis.delay.columns(spectrum) * (root * spectrum)[:, None])
        sides = basis.delay.for_kernels(), basis.doppler.for_kernels()
        return Columns(*sides, array(delayed), array(root * basis.doppler.columns(spectrum)), False)


@dataclass(frozen=True, eq=False)
class PlaneWaveAtoms(Atoms):
    """The atoms of `paths` at all antennas as one vector, with the azimuth as a third coordinate, and of unit power."""

    gain_precision = GAIN_PRECISION

    paths: PathAtoms
    array: Array

    @property
    def coordinates(self) -> tuple[Coordinate, ...]:
        return (*self.paths.coordinates, _AZIMUTH)

    def at(self, theta: Tensor, slopes: bool = False) -> Tensor:
        vectors = self.paths.at(theta[:, :2], slopes)
        phase, slope = self.array.phases(self.paths.frame, theta[:, 2])
        wave = phasor(phase) / math.sqrt(self.array.elements)
        if slopes:
            vectors = torch.cat([vectors, vectors[:, : theta.shape[2]]], 1)
            wave = torch.cat([wave, wave, wave, 1j * slope.deg2rad() * wave], 2)
        return (wave.mT[..., None] * vectors[:, :, None]).flatten(2)


def signal_problem(frame: Frame, samples: Tensor, spectrum: Tensor, covariance: Covariance) -> Problem:
    """Paths that make the `samples` [B, A Q] of the `spectrum` [B, Q]."""
    return Problem(by_antenna(frame, samples), SignalAtoms(frame, spectrum), covariance, samples.shape[1])


def sources_of(frame: Frame, paths: Paths) -> Sources:
    return Sources(torch.stack([paths.delay, paths.doppler], 1), centred(frame, paths).all_gains, paths.active)


def paths_of(frame: Frame, fit: Fit) -> Paths:
    """The fit's sources, with their deviations."""
    theta, gains, active = fit.sources.tensors()
    gain_std = fit.gain_std
    paths = Paths(gains[:, 0], theta[:, 0], theta[:, 1], active, fit.theta_std[:, 0], fit.theta_std[:, 1])
    paths = paths.replace(score=fit.significance)
    return uncentred(frame, paths if gains.shape[1] == 1 else paths.replace(gains=gains, gain_std=gain_std))
