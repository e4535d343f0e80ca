"""`PathFit`'s two searches, run by their kernels."""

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
from otfs_torch.solvers.image_fit import ImageFit
from otfs_torch.solvers.path_fit import (
    CONVERGED,
    EXHAUSTIVE_POINTS,
    GAIN_PRECISION,
    POSITION_PRECISION,
    PathFit,
    Solution,
)
from otfs_torch.solvers.whitening import DenseWhitening, DiagonalWhitening, SampleWhitening, Whitening
from otfs_torch.waveform import Frame
from otfs_torch.waveform.zak import to_time

if TYPE_CHECKING:
    from otfs_torch.kernels.fit import Model

_TOLERANCE = 1e-10
# Past these, FFTs beat sums over the basis and over the blocks.
_MOST_CELLS, _WIDEST, _MOST_BLOCKS = 4096, 8, 32


@dataclass(frozen=True)
class CompiledFit:
    """The frames numbered `rows` of a `PathFit`. Choosing frames copies nothing."""

    fit: PathFit
    model: "Model"
    rows: Tensor

    @property
    def frame(self) -> Frame:
        return self.fit.frame

    @property
    def size(self) -> int:
        return self.fit.size

    def __getitem__(self, rows: Tensor) -> Self:
        return replace(self, rows=self.rows[rows])

    def _start(self, paths: Paths) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return array(self.rows), packed(paths, paths.gain.shape[1]), array(paths.count)

    def refine(self, paths: Paths, steps: int) -> Solution:
        from otfs_torch.kernels.fit import refine

        paths = paths.strongest_first(max(int(paths.count.max()), 1))
        cost, found = (tensor_like(v, paths.delay) for v in refine(self.model, *self._start(paths), steps, CONVERGED))
        real, imag, delay, doppler, *deviations, significance = found.unbind(-1)
        return Solution(cost, Paths(torch.complex(real, imag), delay, doppler, paths.active, *deviations), significance)

    def best_candidate(self, paths: Paths, oversampling: int) -> tuple[Tensor, Paths]:
        from otfs_torch.kernels.fit import candidate_scores

        delays, dopplers = (search_grid(window, oversampling) for window in self.frame.window)
        if isinstance(self.fit, ImageFit):
            waves = array(self.fit.basis.doppler.atoms(torch.from_numpy(dopplers)[None])[0, 0]) @ self.model.waves
        elif len(delays) * len(dopplers) > EXHAUSTIVE_POINTS:
            return self.fit[self.rows].best_candidate(paths, oversampling)
        else:
            waves = array(self.frame.doppler_axis.vector(torch.from_numpy(dopplers)))  # A candidate's phase is free.
        scores = candidate_scores(self.model, *self._start(paths), delays, waves)
        row, column = np.divmod(scores.argmax(1)[:, None], len(dopplers))
        parts = (scores.max(1), 0j * row, delays[row], dopplers[column], row >= 0)
        score, *candidate = (tensor_like(part, paths.delay) for part in parts)
        return score, Paths(*candidate)


def _suits(fit: PathFit, paths: Paths) -> bool:
    """Whether the kernel takes this fit, and is the faster."""
    frame, kind = fit.frame, type(fit.whitening)
    for position, (low, high) in zip((paths.delay, paths.doppler), frame.window, strict=True):
        if (((position - (low + high) / 2).abs() > (high - low) / 2 + 1e-3) & paths.active).any():
            return False
    if type(fit) is not PathFit:
        return isinstance(fit, ImageFit)
    small = frame.cells <= _MOST_CELLS and all(high - low <= _WIDEST for low, high in frame.window)
    by_blocks = kind is DiagonalWhitening and frame.waveform == "otfs" and frame.N <= _MOST_BLOCKS
    return small and not frame.whitens and (by_blocks or kind in (Whitening, DenseWhitening, SampleWhitening))


def _columns(fit: PathFit) -> tuple[Basis, np.ndarray, np.ndarray]:
    """A basis, with the rows [B, Kb, Q] and [Kd, Q] whose products its atoms combine into a path's response."""
    if isinstance(fit, ImageFit):
        return fit.basis, array(fit.roots[0][None]), array(fit.roots[1])
    basis, spectrum, root = Basis(fit.frame, _TOLERANCE), fit.spectrum.to(torch.complex128), math.sqrt(fit.frame.cells)
    delayed = array(to_time(fit.frame, basis.delay.columns(spectrum) * (root * spectrum)[:, None]))
    return basis, delayed, array(root * basis.doppler.columns(spectrum))


@torch.no_grad()
def fastest(fit: PathFit, paths: Paths) -> PathFit | CompiledFit:
    """What to call `refine` and `best_candidate` on, starting from `paths`."""
    if not (kernels := kernels_for("fit", fit.samples, suits=_suits(fit, paths))):
        return fit
    frame, whitening, (basis, delayed, waves) = fit.frame, fit.whitening, _columns(fit)
    blocks = np.arange(frame.N * isinstance(whitening, DiagonalWhitening))
    variance = whitening.variance.flatten(1) if isinstance(whitening, DiagonalWhitening) else whitening.noise[:, None]
    scale, turns = variance.rsqrt().expand(fit.samples.shape), None
    nothing = fit.samples[:, None][:, :0]
    if isinstance(whitening, SampleWhitening):
        scale, turns = scale * whitening.weight, whitening.turns
    model = kernels.Model(
        basis.delay.for_kernels(),
        basis.doppler.for_kernels(),
        array(fit.samples),
        delayed,
        waves,
        array(scale),
        np.exp(2j * np.pi * np.outer(blocks, blocks) / frame.N) / math.sqrt(frame.N),
        array(whitening.leak.mT if isinstance(whitening, DenseWhitening) else nothing),
        array(nothing if turns is None else turns),
        GAIN_PRECISION,
        POSITION_PRECISION,
        isinstance(fit, ImageFit),
    )
    return CompiledFit(fit, model, torch.arange(len(fit.samples), device=fit.samples.device))
