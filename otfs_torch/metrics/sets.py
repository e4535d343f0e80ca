"""Figures of merit for a frame's set of targets as a whole. Distances are Euclidean, in bins."""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.metrics.association import GATE


def squared_distances(one: Paths, other: Paths) -> Tensor:
    """[B, P, L] between [B, P] and [B, L]; infinite where a slot is empty."""
    squares = sum(
        (getattr(one, axis)[..., None] - getattr(other, axis)[:, None]).square() for axis in ("delay", "doppler")
    )
    return torch.where(one.active[..., None] & other.active[:, None], squares, torch.inf)


def best_pairs(savings: Tensor) -> Tensor:
    """The mask [B, P, L] of one-to-one pairs with the highest sum of positive `savings`."""
    chosen = torch.zeros(savings.shape, dtype=torch.bool)
    for mask, matrix in zip(chosen.numpy(), savings.detach().nan_to_num(0).clamp(min=0).cpu().numpy(), strict=True):
        mask[linear_sum_assignment(matrix, maximize=True)] = True
    return chosen.to(savings.device) & (savings > 0)


def gospa(truth: Paths, estimate: Paths, cutoff: float = GATE) -> Tensor:
    """Rahmathullah's metric [B] with p = alpha = 2: sqrt(sum of matched d^2 + cutoff^2 (missed + false) / 2)."""
    squares = squared_distances(truth, estimate.to(truth.gain))
    paired = best_pairs(cutoff**2 - squares)
    unmatched = truth.count + estimate.count - 2 * paired.sum((1, 2))
    return (torch.where(paired, squares, 0).sum((1, 2)) + cutoff**2 / 2 * unmatched).sqrt()


def is_resolved(truth: Paths, estimate: Paths) -> Tensor:
    """Whether [B] each target has an estimate within half the distance to its nearest neighbour, and so of its own."""
    gaps = squared_distances(truth, truth)
    gaps = gaps.masked_fill(torch.eye(gaps.shape[1], dtype=torch.bool, device=gaps.device), torch.inf)
    is_near = squared_distances(truth, estimate.to(truth.gain)) < gaps.amin(2, keepdim=True) / 4
    return (is_near.any(2) | ~truth.active).all(1)
