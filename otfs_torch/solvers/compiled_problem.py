"""`PathProblem`'s two searches, run by their kernels."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.kernels import array, kernels_for, tensor_like
from otfs_torch.solvers.atoms import packed
from otfs_torch.solvers.basis import Basis, search_grid
from otfs_torch.solvers.image_problem import ImageProblem
from otfs_torch.solvers.path_problem import (
    CONVERGED,
    EXHAUSTIVE_POINTS,
    GAIN_PRECISION,
    POSITION_PRECISION,
    PathProblem,
    Solution,
)
from otfs_torch.solvers.whitening import DenseWhitening, DiagonalWhitening, SampleWhitening, Whitening
from otfs_torch.waveform import Frame
from otfs_torch.waveform.zak import to_time

if TYPE_CHECKING:
    from otfs_torch.kernels.paths import Model

_TOLERANCE = 1e-10  # Of the basis, so that the kernel agrees with the torch form at any SNR.
# Past these, FFTs beat sums over the basis and over the blocks.
_MOST_CELLS, _WIDEST, _MOST_BLOCKS = 4096, 8, 32


@dataclass(frozen=True)
class CompiledProblem:
    """The frames numbered `rows` of a `PathProblem`. Choosing frames copies nothing."""

    problem: PathProblem
    model: "Model"
    rows: Tensor

    @property
    def frame(self) -> Frame:
        return self.problem.frame

    @property
    def size(self) -> int:
        return self.problem.size

    def __getitem__(self, rows: Tensor) -> Self:
        return replace(self, rows=self.rows[rows])

    def _start(self, paths: Paths) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return array(self.rows), packed(paths, paths.gain.shape[1]), array(paths.count)

    def refine(self, paths: Paths, steps: int) -> Solution:
        from otfs_torch.kernels.paths import refine

        paths = paths.strongest_first(max(int(paths.count.max()), 1))
        cost, found = (tensor_like(v, paths.delay) for v in refine(self.model, *self._start(paths), steps, CONVERGED))
        real, imag, delay, doppler, *deviations, significance = found.unbind(-1)
        return Solution(cost, Paths(torch.complex(real, imag), delay, doppler, paths.active, *deviations), significance)

    def best_candidate(self, paths: Paths, oversampling: int) -> tuple[Tensor, Paths]:
        from otfs_torch.kernels.paths import candidate_scores

        delays, dopplers = (search_grid(window, oversampling) for window in self.frame.window)
        if isinstance(self.problem, ImageProblem):
            waves = array(self.problem.basis.doppler.atoms(torch.from_numpy(dopplers)[None])[0, 0]) @ self.model.waves
        elif len(delays) * len(dopplers) > EXHAUSTIVE_POINTS:
            return self.problem[self.rows].best_candidate(paths, oversampling)
        else:
            waves = array(self.frame.doppler_axis.vector(torch.from_numpy(dopplers)))  # A candidate's phase is free.
        scores = candidate_scores(self.model, *self._start(paths), delays, waves)
        row, column = np.divmod(scores.argmax(1)[:, None], len(dopplers))
        parts = (scores.max(1), 0j * row, delays[row], dopplers[column], row >= 0)
        score, *candidate = (tensor_like(part, paths.delay) for part in parts)
        return score, Paths(*candidate)


def _suits(problem: PathProblem, paths: Paths) -> bool:
    """Whether the kernel takes this problem, and is the faster."""
    frame, kind = problem.frame, type(problem.whitening)
    for position, (low, high) in zip((paths.delay, paths.doppler), frame.window, strict=True):
        if (((position - (low + high) / 2).abs() > (high - low) / 2 + 1e-3) & paths.active).any():
            return False
    if type(problem) is not PathProblem:
        return isinstance(problem, ImageProblem)
    small = frame.cells <= _MOST_CELLS and all(high - low <= _WIDEST for low, high in frame.window)
    by_blocks = kind is DiagonalWhitening and frame.waveform == "otfs" and frame.N <= _MOST_BLOCKS
    return small and not frame.whitens and (by_blocks or kind in (Whitening, DenseWhitening, SampleWhitening))


def _columns(problem: PathProblem) -> tuple[Basis, np.ndarray, np.ndarray]:
    """A basis, with the rows [B, Kb, Q] and [Kd, Q] whose products its atoms combine into a path's response."""
    if isinstance(problem, ImageProblem):
        return problem.basis, array(problem.roots[0][None]), array(problem.roots[1])
    basis, spectrum, root = (
        Basis(problem.frame, _TOLERANCE),
        problem.spectrum.to(torch.complex128),
        math.sqrt(problem.frame.cells),
    )
    delayed = array(to_time(problem.frame, basis.delay.columns(spectrum) * (root * spectrum)[:, None]))
    return basis, delayed, array(root * basis.doppler.columns(spectrum))


@torch.no_grad()
def fastest(problem: PathProblem, paths: Paths) -> PathProblem | CompiledProblem:
    """What to call `refine` and `best_candidate` on, starting from `paths`."""
    if not (kernels := kernels_for("paths", problem.samples, suits=_suits(problem, paths))):
        return problem
    frame, whitening, (basis, delayed, waves) = problem.frame, problem.whitening, _columns(problem)
    blocks = np.arange(frame.N * isinstance(whitening, DiagonalWhitening))
    variance = whitening.variance.flatten(1) if isinstance(whitening, DiagonalWhitening) else whitening.noise[:, None]
    scale, turns = variance.rsqrt().expand(problem.samples.shape), None
    nothing = problem.samples[:, None][:, :0]
    if isinstance(whitening, SampleWhitening):
        scale, turns = scale * whitening.weight, whitening.turns
    model = kernels.Model(
        basis.delay.for_kernels(),
        basis.doppler.for_kernels(),
        array(problem.samples),
        delayed,
        waves,
        array(scale),
        np.exp(2j * np.pi * np.outer(blocks, blocks) / frame.N) / math.sqrt(frame.N),
        array(whitening.leak.mT if isinstance(whitening, DenseWhitening) else nothing),
        array(nothing if turns is None else turns),
        GAIN_PRECISION,
        POSITION_PRECISION,
        isinstance(problem, ImageProblem),
    )
    return CompiledProblem(problem, model, torch.arange(len(problem.samples), device=problem.samples.device))
