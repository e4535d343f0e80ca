"""The posterior over the T symbols x of a cell, which are seen as exp(2 Re x^H eta - x^H precision x).

Where the channels of two transmitters are alike, an error in one symbol is mostly offset by an error in the other. A
variance for each symbol cannot say that, and makes both look certain. So this sums over vectors of symbols: all of
them, or a list of the likeliest where there are too many.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from otfs_torch.support.tensors import abs2, constant, in_blocks
from otfs_torch.waveform import Constellation

_ALL_UP_TO = 1024  # Up to this many vectors of symbols, scoring them all is faster than searching for a list.
_LIST = 32  # With a list of 16, four transmitters in 16QAM expect only half of their errors.
_UNLIKELY = -60.0  # The least log weight beside the likeliest. It keeps exp() out of the denormal range.


@dataclass(frozen=True)
class CellPosterior:
    """For each of C cells.

    Attributes:
        mean, covariance: [B, C, T] and [B, C, T, T].
        log_weights: of each point for each transmitter [B, C, T, order], up to a constant.
    """

    mean: Tensor
    covariance: Tensor
    log_weights: Tensor


@constant
def _all_labels(key: tuple[int, int]) -> np.ndarray:
    order, transmitters = key
    return np.indices((order,) * transmitters).reshape(transmitters, -1).T


def _likeliest(points: Tensor, precision: Tensor, eta: Tensor, log_prior: Tensor) -> Tensor:
    """The labels [B, C, list, T] of a breadth-first search, transmitter by transmitter.

    Symbols that are not yet chosen count as Gaussian, so each step ranks what it can know.
    """
    count = eta.shape[2]
    unit = torch.eye(count, dtype=precision.dtype, device=precision.device)
    upper = torch.linalg.cholesky_ex(precision + unit).L.mH
    left = torch.linalg.solve_triangular(upper.mH, eta[..., None], upper=False).mT  # [B, C, list, T]
    upper = upper.expand(*eta.shape, count)
    labels = eta.new_zeros(*eta.shape[:2], 1, 0, dtype=torch.long)
    scores = torch.zeros_like(left.real[..., 0])
    for t in reversed(range(count)):
        scale = upper[..., t, t, None].real
        seen = left[..., t]
        own = log_prior[:, :, t] + (1 - scale.square()) * abs2(points)
        matched = torch.view_as_real(2 * scale * seen) @ torch.view_as_real(points).T
        children = ((scores - abs2(seen))[..., None] + own[:, :, None] + matched).flatten(2)
        scores, chosen = children.topk(min(_LIST, children.shape[2]), sorted=False)
        parent = (chosen // len(points))[..., None]
        label = (chosen % len(points))[..., None]
        labels = torch.cat([label, labels.take_along_dim(parent, 2)], 3)
        left = left[..., :t].take_along_dim(parent, 2) - points[label] * upper[:, :, None, :t, t]
    return labels


def _as_real(vectors: Tensor, matrices: Tensor) -> Tensor:
    return torch.view_as_real(torch.cat([vectors, matrices.flatten(-2)], -1)).flatten(-2)


def _posterior(points: Tensor, precision: Tensor, eta: Tensor, log_prior: Tensor) -> Tensor:
    """The means and second moments as real numbers, and then the log weights, along one last axis."""
    frames, cells, count = eta.shape
    order = len(points)
    if order**count <= _ALL_UP_TO:
        labels = _all_labels((order, count), eta)
    else:
        labels = _likeliest(points, precision.detach(), eta.detach(), log_prior.detach())
    vectors = points[labels]
    moments = _as_real(vectors, vectors[..., None] * vectors[..., None, :].conj())
    natural = _as_real(2 * eta, -precision.expand(-1, cells, -1, -1))
    places = (labels + order * torch.arange(count, device=eta.device)).flatten(-2).expand(frames, cells, -1)
    priors = log_prior.flatten(2).gather(2, places).unflatten(2, (-1, count)).sum(3)
    scores = (natural[:, :, None] @ moments.mT)[:, :, 0] + priors
    best, likeliest = scores.max(2, keepdim=True)
    weights = (scores - best).clamp(min=_UNLIKELY).exp()
    means = ((weights / weights.sum(2, keepdim=True))[:, :, None] @ moments)[:, :, 0]
    each = torch.zeros_like(log_prior).flatten(2).scatter_add(2, places, weights.repeat_interleave(count, 2))

    # A list may hold no vector with some point. The likeliest vector with that one symbol changed stands in.
    decided = labels.expand(frames, cells, -1, -1).take_along_dim(likeliest[..., None], 2)[:, :, 0, :, None]
    symbols = points[decided]
    own = precision.diagonal(dim1=2, dim2=3).real[..., None]
    pull = eta[..., None] - (precision * symbols.mT).sum(3, keepdim=True) + own * symbols
    changed = 2 * (pull * points.conj()).real - own * abs2(points) + log_prior
    changed = (changed - changed.take_along_dim(decided, 3)).flatten(2)
    return torch.cat([means, torch.maximum((each + torch.finfo(each.dtype).tiny).log(), changed)], 2)


def cell_posterior(alphabet: Constellation, precision: Tensor, eta: Tensor, log_prior: Tensor) -> CellPosterior:
    """From `precision` [B, C or 1, T, T], `eta` [B, C, T] and the `log_prior` of each point [B, C, T, order]."""
    points = alphabet.points(eta)
    _, cells, count = eta.shape
    work = cells * min(len(points) ** count, _ALL_UP_TO) // 8
    joined = in_blocks(lambda *parts: _posterior(points, *parts), max(work, 1), precision, eta, log_prior)
    moments, log_weights = joined.split([2 * count * (count + 1), count * len(points)], 2)
    mean, second = torch.complex(moments[..., ::2], moments[..., 1::2]).split([count, count**2], 2)
    second = second.unflatten(2, (count, count))
    # In a sure cell the difference is all rounding, and could be negative. So a bound on that rounding is added.
    rounding = 4 * count * torch.finfo(moments.dtype).eps * torch.diag_embed(second.diagonal(dim1=2, dim2=3).real)
    covariance = second - mean[..., None] * mean[..., None, :].conj() + rounding
    return CellPosterior(mean, covariance, log_weights.unflatten(2, (count, -1)))
