"""A `Problem`'s two searches, run by its compiled twin."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor

from otfs_torch.kernels import array, kernels_for, tensor_like
from otfs_torch.solvers.fit import CONVERGED, Fit, Problem, Sources
from otfs_torch.solvers.image_atoms import ImageAtoms

if TYPE_CHECKING:
    from otfs_torch.kernels.fit import Model

_MOST_BLOCKS = 32  # Past this, an FFT beats the kernel's sums over the blocks of a Zak transform.


@dataclass(frozen=True)
class CompiledProblem:
    """The frames numbered `rows` of a `Problem`. Choosing frames copies nothing."""

    problem: Problem
    model: "Model"
    rows: Tensor

    def __getitem__(self, rows: Tensor) -> Self:
        return replace(self, rows=self.rows[rows])

    def _start(self, sources: Sources) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return array(self.rows), array(sources.theta), array(sources.gains.mT), array(sources.active)

    def fit(self, start: Sources, steps: int) -> Fit:
        from otfs_torch.kernels.fit import fit

        cost, gains, table = (
            tensor_like(v, start.theta) for v in fit(self.model, *self._start(start), steps, CONVERGED)
        )
        return Fit(cost, Sources(table[:, :2], gains.mT, start.active), table[:, 2:4], table[:, 4], table[:, 5])

    def best_candidate(self, sources: Sources, oversampling: int) -> tuple[Tensor, Tensor]:
        from otfs_torch.kernels.candidates import candidate_scores

        if (axes := self.problem.atoms.candidates(oversampling)) is None:
            return self.problem[self.rows].best_candidate(sources, oversampling)
        delays, dopplers = map(array, axes)
        scores = candidate_scores(self.model, *self._start(sources), delays, dopplers)
        row, column = np.divmod(scores.argmax(1), len(dopplers))
        theta = np.stack([delays[row], dopplers[column]], 1)[..., None]
        return tensor_like(scores.max(1), sources.theta), tensor_like(theta, sources.theta)


def _suits(problem: Problem, start: Sources) -> bool:
    """Whether the kernel takes this covariance, and its basis holds these sources."""
    covariance = problem.covariance
    coordinates = problem.atoms.coordinates
    low, high = start.theta.new_tensor([[c.low - 1e-3, c.high + 1e-3] for c in coordinates]).T[..., None]
    if (((start.theta < low) | (start.theta > high)) & start.active[:, None]).any():
        return False
    if covariance.on_spectrum is not None:
        return False
    if (waveform := covariance.waveform) is None or covariance.on_cells is None:
        return True
    return waveform.shows_paths and waveform.N <= _MOST_BLOCKS and covariance.on_samples is None


@torch.no_grad()
def fastest(problem: Problem, start: Sources) -> Problem | CompiledProblem:
    """What to call `fit` and `best_candidate` on, starting from these sources."""
    samples, covariance = problem.samples, problem.covariance
    if not (kernels := kernels_for("fit", samples, suits=_suits(problem, start))):
        return problem
    is_cluttered = (
        isinstance(problem.atoms, ImageAtoms) and covariance.low_rank is not None
    )  # The kernel takes it as white.
    if is_cluttered or (columns := problem.atoms.for_kernels()) is None:
        return problem
    cells = covariance.on_cells
    nothing = samples[:, :0]
    more = covariance.on_samples if cells is None else cells.flatten(1)
    variance = covariance.noise[:, None] * (1 if more is None else 1 + more)
    blocks = np.arange(0 if cells is None else cells.shape[2])
    model = kernels.Model(
        columns,
        array(samples),
        array(variance.rsqrt().expand(len(samples), samples.shape[2])),
        np.exp(2j * np.pi * np.outer(blocks, blocks) / max(len(blocks), 1)) / math.sqrt(max(len(blocks), 1)),
        array(nothing if covariance.low_rank is None else covariance.low_rank.mT),
        array(
            nothing
            if covariance.real_rows is None
            else covariance.real_rows.reshape(len(samples), -1, samples.shape[2])
        ),
        problem.atoms.gain_precision,
        problem.atoms.coordinates[0].precision,
    )
    return CompiledProblem(problem, model, torch.arange(len(samples), device=samples.device))
