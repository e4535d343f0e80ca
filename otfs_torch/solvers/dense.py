"""The linear model of `solvers.linear`, solved exactly on the columns of H."""

from types import ModuleType

import torch
from torch import Tensor

from otfs_torch.channel import EffectiveChannel
from otfs_torch.kernels import array, kernels_for, tensor_like
from otfs_torch.solvers.covariance import Covariance
from otfs_torch.solvers.variances import LEAST_INFORMATION
from otfs_torch.support.tensors import energy, gram

_COMPILED_UP_TO = 200  # With more unknowns than this, LAPACK is faster.


def _ridge(gram: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """noise / variance [B, D], unless the rounding of H^H H outweighs it."""
    rounding = 100 * torch.finfo(noise.dtype).eps * gram.diagonal(dim1=1, dim2=2).real.detach()
    return torch.maximum(noise[:, None] / variance, rounding)


def _factor(gram: Tensor, ridge: Tensor) -> Tensor:
    """L with L L^H = H^H H + diag(ridge)."""
    matrix = gram.clone()
    matrix.diagonal(dim1=1, dim2=2).add_(ridge)
    return torch.linalg.cholesky_ex(matrix).L


def _kernels(gram: Tensor, *others: Tensor) -> ModuleType | None:
    return kernels_for("dense", gram, *others, suits=gram.is_complex() and gram.shape[-1] <= _COMPILED_UP_TO)


def _solve(gram: Tensor, matched: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """H^H C^-1 e and diag(H^H C^-1 H), from H^H H and H^H e [B, D, 1], real or complex."""
    ridge = _ridge(gram, variance, noise)
    if dense := _kernels(gram, matched, ridge):
        solved = dense.solve(array(gram.mT), array(ridge), array(matched[..., 0]))
        solution, left = (tensor_like(values, ridge) for values in solved)
    else:
        unit = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        root = torch.linalg.solve_triangular(_factor(gram, ridge), unit, upper=False)
        solution = ((root @ matched).mH @ root)[:, 0].conj()
        left = energy(root.mT) if root.is_complex() else root.square().sum(1)
    return solution / variance, (1 - ridge * left).clamp(min=0) / variance + LEAST_INFORMATION


def _low_rank_factor(gram: Tensor, rows: Tensor, ridge: Tensor) -> Tensor:
    """H L^-H [B, Q, D], from `rows` = H^T."""
    if dense := _kernels(gram, rows, ridge):
        return tensor_like(dense.low_rank_factor(array(gram.mT), array(ridge), array(rows)), ridge).mT
    return torch.linalg.solve_triangular(_factor(gram, ridge).mH, rows.mT, upper=True, left=False)


class DenseModel:
    """The operations of `MatrixFreeModel`, with a variance for each symbol."""

    def __init__(self, channel: EffectiveChannel, data_only: bool = True) -> None:
        if data_only:
            self._rows, self._gram = channel.data_system
        else:
            self._rows = channel.cell_responses(data_only=False)
            self._gram = gram(self._rows)

    def pool(self, variance: Tensor) -> Tensor:
        return variance

    def solve(self, error: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return _solve(self._gram, (self._rows @ error.conj()[..., None]).conj(), variance, noise)

    def covariance(self, variance: Tensor, noise: Tensor) -> Covariance:
        return Covariance(noise, low_rank=_low_rank_factor(self._gram, self._rows, _ridge(self._gram, variance, noise)))


class WidelyLinearModel:
    """As `DenseModel`, where a symbol's two parts have unrelated responses: `rows` [B, 2D, Q], real part first."""

    def __init__(self, rows: Tensor) -> None:
        self._rows = torch.view_as_real(rows).flatten(2)
        self._gram = self._rows @ self._rows.mT

    def send(self, symbols: Tensor) -> Tensor:
        parts = torch.cat([symbols.real, symbols.imag], 1)[:, None] @ self._rows
        return torch.view_as_complex(parts[:, 0].unflatten(1, (-1, 2)))

    def pool(self, variance: Tensor) -> Tensor:
        return variance

    def solve(self, error: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        matched = self._rows @ torch.view_as_real(error).flatten(1)[..., None]
        pull, information = _solve(self._gram, matched, variance.repeat(1, 2), noise)
        return torch.complex(*pull.chunk(2, 1)), information.unflatten(1, (2, -1)).mean(1)
