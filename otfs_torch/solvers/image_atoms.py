"""A stand-in for the fit of paths on large frames, whose size does not grow with the frame's.

A long signal's responses overlap almost as the atoms of the reduced basis do. So one correlation turns the exact
residual into a noisy image of the channel in that basis, of a few dozen numbers, and paths are searched and fitted
on the image. The gradient at the starting paths is exact and only the curvature is not, so the rounds of a receiver
converge to the same paths as on the samples.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import EffectiveChannel
from otfs_torch.channel.medium import Medium
from otfs_torch.kernels import array
from otfs_torch.solvers.basis import Basis, Factor
from otfs_torch.solvers.covariance import Covariance
from otfs_torch.solvers.fit import Problem
from otfs_torch.solvers.linear import DENSE_UP_TO
from otfs_torch.solvers.path_atoms import PathAtoms, SignalAtoms
from otfs_torch.support.tensors import constant, energy, inner, pad_to, scaled
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import to_time

if TYPE_CHECKING:
    from otfs_torch.kernels.fit import Columns

_TOLERANCE = 1e-5  # The basis is this exact. On a coarser one, close paths with huge gains would wrongly cancel.
# A denser alphabet needs nearly exact paths. The fit reaches those slowly, and short cuts would end it too soon.
_MOST_POINTS = 8
_MOST_BINS = 100  # In a window of a larger area, FFTs screen the candidates faster than the image scores them.


def suits_image(frame: Frame, any_alphabet: bool = False) -> bool:
    """Whether a frame is long enough, its responses even enough and its alphabet coarse enough for the stand-in."""
    (low, high), (left, right) = frame.window
    small_window = (high - low + 1) * (right - left + 1) <= _MOST_BINS
    coarse = any_alphabet or frame.constellation.order <= _MOST_POINTS
    return frame.cells > DENSE_UP_TO and coarse and small_window and frame.cells_alike and not frame.whitens


@constant
def _roots(factor: Factor) -> np.ndarray:
    """R and its inverse [2, K, K], with R^H R the Gram matrix of the factor's columns. Without a pulse it is I."""
    columns = factor.columns(torch.zeros(0, dtype=torch.complex128, device="cpu")).numpy()
    root = np.linalg.cholesky(columns.conj() @ columns.T + 1e-9 * np.eye(len(columns))).conj().T
    return np.stack([root, np.linalg.inv(root)])


@dataclass(frozen=True, eq=False)
class ImageAtoms(PathAtoms):
    """On Kb Kd + 1 samples: the image, and last the root of all that no path in the window could explain.

    Attributes:
        like: a complex tensor [B, 0] of the frames.
    """

    basis: Basis
    like: Tensor

    def _rows(self) -> list[Tensor]:
        """[Kb, Kb] and [Kd, Kd]: an atom is the outer product of a combination of the rows of each."""
        return [_roots(factor, self.like)[0].T for factor in (self.basis.delay, self.basis.doppler)]

    def at(self, theta: Tensor, slopes: bool = False) -> Tensor:
        sides = zip((self.basis.delay, self.basis.doppler), theta.unbind(1), self._rows(), strict=True)
        one, other = (factor.atoms(place, 1 + slopes).to(root) @ root for factor, place, root in sides)
        one, other = (one[:, [0, 1, 0]], other[:, [0, 0, 1]]) if slopes else (one, other)
        atoms = (one[..., None] * other[..., None, :]).flatten(3).flatten(1, 2)
        return pad_to(atoms, atoms.shape[2] + 1).expand(len(self.like), -1, -1)

    def for_kernels(self) -> "Columns":
        from otfs_torch.kernels.fit import Columns

        left, right = self._rows()
        return Columns(
            self.basis.delay.for_kernels(), self.basis.doppler.for_kernels(), array(left[None]), array(right), True
        )


def on_image(problem: Problem, channel: EffectiveChannel, seen: EffectiveChannel) -> tuple[Problem, Tensor]:
    """The stand-in for `problem` at the paths of `channel`, and their cost [B]. `seen` shows where responses lie."""
    assert isinstance(problem.atoms, SignalAtoms)
    frame = channel.frame
    spectrum = problem.atoms.spectrum
    solve = problem.covariance.solve
    basis = Basis(frame, _TOLERANCE)
    response = channel.propagate(spectrum)
    antennas = problem.samples.shape[1]
    probe = response if seen is channel else seen.propagate(spectrum)
    probe = torch.where(energy(probe)[:, None] > 0, probe, to_time(frame, spectrum).repeat(1, antennas))
    precision = inner(probe, solve(probe)) / energy(probe) * energy(spectrum)
    weighted = solve(error := problem.samples.flatten(1) - response)
    left, to_left = _roots(basis.delay, error)
    right, to_right = _roots(basis.doppler, error)
    pair = spectrum, scaled(weighted, frame.cells**2 / precision)
    step = basis.correlate(*(part.to(torch.complex64) for part in pair)).to(error)  # It is a small correction.
    step = (to_left.mH @ step @ to_right.conj()).flatten(2)
    rest = ((cost := inner(error, weighted)) / precision - energy(step.flatten(1))).clamp(min=0).detach() / antennas
    image = (left @ basis.image(channel.medium) @ right.T).flatten(2) + step
    image = torch.cat([image, rest.sqrt()[:, None, None].expand(-1, antennas, 1)], 2)
    return Problem(image, ImageAtoms(frame, basis, error[:, :0]), Covariance(1 / precision), problem.size), cost


def field_problem(medium: Medium, level: Tensor, size: int) -> Problem:
    """Paths that make a `medium`, which is known to the variance `level` [B] in each coordinate."""
    basis = Basis(medium.frame, _TOLERANCE)
    image = basis.image(medium)
    image = (_roots(basis.delay, image)[0] @ image @ _roots(basis.doppler, image)[0].T).flatten(2)
    atoms = ImageAtoms(medium.frame, basis, image[:, 0, :0])
    return Problem(pad_to(image, image.shape[2] + 1), atoms, Covariance(level), size)
