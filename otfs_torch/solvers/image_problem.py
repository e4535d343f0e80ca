"""A stand-in for `PathProblem` on large frames, whose size does not grow with the frame's.

A long signal's responses overlap almost as the atoms of the reduced basis do. So one correlation turns the exact
residual into a noisy image of the channel in that basis, of a few dozen numbers, and paths are searched and fitted
on the image. The gradient at the starting paths is exact and only the curvature is not, so the rounds of a receiver
converge to the same paths as with `PathProblem`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import EffectiveChannel, Paths
from otfs_torch.channel.cells import cells_differ
from otfs_torch.solvers.basis import Basis, Factor, search_grid
from otfs_torch.solvers.linear import DENSE_UP_TO
from otfs_torch.solvers.path_problem import PathProblem
from otfs_torch.solvers.whitening import Whitening
from otfs_torch.support.tensors import constant, energy, inner, pad_to, scaled
from otfs_torch.waveform import Frame
from otfs_torch.waveform.zak import to_time

_TOLERANCE = 1e-5  # Of the basis. On a coarser one, rows of close paths with huge gains cancel that should not.
_MOST_BINS = 100  # Of the window's area. Past it, FFTs screen the candidates faster than the image scores them.


def suits_image(frame: Frame) -> bool:
    """Whether a frame is long enough, and its responses even enough, for the stand-in."""
    (low, high), (left, right) = frame.window
    small_window = (high - low + 1) * (right - left + 1) <= _MOST_BINS
    return frame.cells > DENSE_UP_TO and small_window and not (cells_differ(frame) or frame.whitens)


@constant
def _roots(factor: Factor) -> np.ndarray:
    """R and its inverse [2, K, K], with R^H R the Gram matrix of the factor's columns. Without a pulse it is I."""
    columns = factor.columns(torch.zeros(0, dtype=torch.complex128, device="cpu")).numpy()
    root = np.linalg.cholesky(columns.conj() @ columns.T + 1e-9 * np.eye(len(columns))).conj().T
    return np.stack([root, np.linalg.inv(root)])


@dataclass(frozen=True, eq=False)
class ImageProblem(PathProblem):
    """`samples` [B, Kb Kd + 1] are the image, and last the root of all that no path in the window could explain."""

    basis: Basis

    @classmethod
    def around(cls, problem: PathProblem, channel: EffectiveChannel, seen: EffectiveChannel) -> tuple[Self, Tensor]:
        """The stand-in at the paths of `channel`, and their cost [B]. `seen` shows where the responses lie."""
        frame, basis = problem.frame, Basis(problem.frame, _TOLERANCE)
        response = channel.propagate(problem.spectrum)
        probe = response if seen is channel else seen.propagate(problem.spectrum)
        probe = torch.where(seen.paths.count[:, None] > 0, probe, to_time(frame, problem.spectrum))
        precision = inner(probe, problem.whitening.solve(probe)) / energy(probe) * energy(problem.spectrum)
        weighted = problem.whitening.solve(error := problem.samples - response)
        (left, to_left), (right, to_right) = _roots(basis.delay, error), _roots(basis.doppler, error)
        pair = problem.spectrum, scaled(weighted, frame.cells**2 / precision)
        step = basis.correlate(*(part.to(torch.complex64) for part in pair)).to(error)  # It is a small correction.
        step = (to_left.mH @ step @ to_right.conj()).flatten(1)
        rest = ((cost := inner(error, weighted)) / precision - energy(step)).clamp(min=0).detach().sqrt()
        image = torch.cat([(left @ basis.image(channel) @ right.T).flatten(1) + step, rest[:, None]], 1)
        return cls(frame, image, image[:, :0], Whitening(1 / precision), basis), cost

    @property
    def size(self) -> int:
        return self.frame.cells

    @property
    def roots(self) -> list[Tensor]:
        """[Kb, Kb] and [Kd, Kd]: an atom is the outer product of a combination of the rows of each."""
        return [_roots(factor, self.samples)[0].T for factor in (self.basis.delay, self.basis.doppler)]

    def _responses(self, delay: Tensor, doppler: Tensor, slopes: bool = False) -> Tensor:
        sides = zip((self.basis.delay, self.basis.doppler), (delay, doppler), self.roots, strict=True)
        one, other = (factor.atoms(place, 1 + slopes).to(root) @ root for factor, place, root in sides)
        one, other = (one[:, [0, 1, 0]], other[:, [0, 0, 1]]) if slopes else (one, other)
        atoms = (one[..., None] * other[..., None, :]).flatten(3).flatten(1, 2)
        return pad_to(atoms, self.samples.shape[1]).expand(len(self.samples), -1, -1)

    def _candidates(self, paths: Paths, oversampling: int) -> Tensor:
        axes = (paths.delay.new_tensor(search_grid(window, oversampling)) for window in self.frame.window)
        return torch.cartesian_prod(*axes)[None]
