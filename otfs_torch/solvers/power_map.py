"""A Gaussian prior on an image with a power p at each half bin: R = Phi diag(p) Phi^T, seen in noise of variance s.

The atoms Phi are real, and each is the outer product of a delay and a Doppler atom. So images come as real `parts`
[B, V, K]: the real and the imaginary part at each antenna, flattened to K = Kb Kd. W is (R + s I)^-1.
"""

from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.spans import Spans
from otfs_torch.kernels import array, kernels_for, tensor_like
from otfs_torch.support.tensors import constant

_SHARED_FROM = 8  # From this many rows on, equal maps share one factorisation.
_COMPILED_UP_TO = 200  # With more coordinates than this, LAPACK is faster.


@constant
def _atoms(spans: Spans) -> np.ndarray:
    """Phi [K, delays Dopplers]."""
    like = torch.zeros(0, dtype=torch.float64, device="cpu")
    return np.kron(*(span.atoms(like).numpy() for span in spans))


def _kernels(power: Tensor, level: Tensor, parts: Tensor) -> ModuleType | None:
    return kernels_for("power_map", power, level, parts, suits=parts.shape[2] <= _COMPILED_UP_TO)


def _by_axis(spans: Spans, power: Tensor) -> Tensor:
    """R as [B, Kb, Kb, Kd, Kd]."""
    delay, doppler = (span.pairs(power) for span in spans)
    rows, columns = (len(span.atoms(power)) for span in spans)
    return (delay @ power @ doppler.T).view(-1, rows, rows, columns, columns)


def prior_covariance(spans: Spans, power: Tensor) -> Tensor:
    """R [B, K, K]."""
    return _by_axis(spans, power).transpose(2, 3).flatten(3).flatten(1, 2)


def at_atoms(spans: Spans, matrix: Tensor) -> Tensor:
    """phi^T matrix phi for each atom [B, delays, Dopplers], of a real `matrix` [B, K, K]."""
    rows, columns = (len(span.atoms(matrix)) for span in spans)
    by_axis = matrix.reshape(-1, rows, columns, rows, columns).transpose(2, 3).reshape(-1, rows**2, columns**2)
    return spans[0].pairs(matrix).T @ by_axis @ spans[1].pairs(matrix)


def _covariance(spans: Spans, power: Tensor, level: Tensor) -> Tensor:
    """R + s I [B, K, K]."""
    matrix = prior_covariance(spans, power)
    matrix.diagonal(dim1=1, dim2=2).add_(level[:, None])
    return matrix.mT  # It is symmetric, and LAPACK reads by columns.


def _solve(root: Tensor, rows: Tensor) -> Tensor:
    """rows (root root^T)^-1."""
    half = torch.linalg.solve_triangular(root, rows.mT, upper=False)
    return torch.linalg.solve_triangular(root.mT, half, upper=True).mT


class _Inverse(torch.autograd.Function):
    """Of a positive definite matrix. Going back through its Cholesky factor would cost three times as much."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor) -> Tensor:
        return torch.cholesky_inverse(torch.linalg.cholesky_ex(matrix).L).mT

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor], inverse: Tensor) -> None:
        context.save_for_backward(inverse)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        (inverse,) = context.saved_tensors
        return inverse @ -gradient @ inverse


def atom_gains(spans: Spans, parts: Tensor) -> Tensor:
    """Phi^T parts [B, V, delays, Dopplers]."""
    delay, doppler = (span.atoms(parts) for span in spans)
    return delay.T @ parts.unflatten(2, (len(delay), -1)) @ doppler


def _is_shared(power: Tensor, level: Tensor, parts: Tensor) -> bool:
    """Whether enough rows have the same map for one eigendecomposition of R to be the cheaper."""
    if len(power) < _SHARED_FROM or any(values.requires_grad for values in (power, level, parts)):
        return False
    return _kernels(power, level, parts) is not None and torch.equal(power, power[:1].expand_as(power))


@lru_cache(maxsize=4)
def _eigen(spans: Spans, power: bytes, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """For the bytes of one map: R's eigenvalues [K], its eigenvectors U [K, K], and U^T Phi."""
    with torch.inference_mode(False):
        values = torch.frombuffer(bytearray(power), dtype=dtype).view(1, len(spans[0].shifts), -1)
        eigenvalues, vectors = torch.linalg.eigh(prior_covariance(spans, values)[0])
        return eigenvalues.clamp(min=0), vectors, vectors.T @ _atoms(spans, values)


def _diagonalised(spans: Spans, power: Tensor, level: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The eigenvalues of each row's W [B, K], U and U^T Phi."""
    eigenvalues, vectors, atoms = _eigen(spans, power[0].numpy(force=True).tobytes(), power.dtype)
    return 1 / (eigenvalues + level[:, None]), vectors, atoms


def statistics(spans: Spans, power: Tensor, level: Tensor, parts: Tensor) -> tuple[Tensor, Tensor]:
    """For each atom phi [B, delays, Dopplers]: |phi^T W y|^2, as a mean over the antennas, and phi^T W phi."""
    if _is_shared(power, level, parts):
        weights, vectors, atoms = _diagonalised(spans, power, level)
        gains = ((parts @ vectors * weights[:, None]) @ atoms).unflatten(-1, power.shape[1:])
        expected = (weights @ atoms.square()).view(power.shape)
    elif kernels := _kernels(power, level, parts):
        found = kernels.statistics(*map(array, (_by_axis(spans, power), level, _atoms(spans, power), parts)))
        gains, expected = (tensor_like(values, power).unflatten(-1, power.shape[1:]) for values in found)
    else:
        covariance = _covariance(spans, power, level)
        inverse = _Inverse.apply(covariance) if covariance.requires_grad else _Inverse.forward(covariance)
        gains = atom_gains(spans, parts @ inverse)
        expected = at_atoms(spans, inverse)
    return 2 * gains.square().mean(1) + 1e-20, expected.clamp(min=1e-20)


def posterior_mean(spans: Spans, power: Tensor, level: Tensor, parts: Tensor) -> Tensor:
    """R W y = y - s W y, as parts."""
    noise = level[:, None, None]
    if _is_shared(power, level, parts):
        weights, vectors, _ = _diagonalised(spans, power, level)
        return parts - noise * ((parts @ vectors * weights[:, None]) @ vectors.T)
    if kernels := _kernels(power, level, parts):
        return parts - noise * tensor_like(kernels.solve(*map(array, (_by_axis(spans, power), level, parts))), parts)
    root = torch.linalg.cholesky_ex(_covariance(spans, power.detach(), level.detach())).L
    weighted = _solve(root, parts.detach())
    if power.requires_grad or level.requires_grad or parts.requires_grad:
        # One Newton step from the solution is zero, but its derivative is the solution's.
        delay, doppler = (span.atoms(parts) for span in spans)
        through_prior = delay @ (power[:, None] * atom_gains(spans, weighted)) @ doppler.T
        weighted = weighted + _solve(root, parts - through_prior.flatten(2) - noise * weighted)
    return parts - noise * weighted
