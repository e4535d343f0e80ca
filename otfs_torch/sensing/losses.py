"""Samples that were lost without notice. What stands still is the same afterwards, but every mover has turned."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from otfs_torch.sensing.interval import Interval
from otfs_torch.support.tensors import energy, phasor

_EVIDENCE = 15.0  # Noise rarely lets a turn explain so much energy.


def without_loss(interval: Interval, echo: Tensor, samples: Tensor) -> Interval | None:
    """The longer side alone, if an `echo` [T] turns abruptly in `samples` [A, T] of unit noise. Otherwise None.

    It can turn only beside a frame that is missing or spoilt. The turn has to explain most of what a steady echo
    leaves within four cycles of its Doppler, or the echo is one that fades.
    """
    weights = interval.by_frame(interval.weight).amax(1)
    may_be_lost = (interval.runs.diff() > 0) | (weights.diff() != 0)
    if not may_be_lost.any():
        return None
    pulls = (
        interval.by_frame(samples * echo.conj() * interval.weight).sum(2) / (echo.abs() ** 2 @ interval.weight).sqrt()
    )
    cycles = torch.linspace(-4, 4, 129).to(weights)
    sums = (pulls.T * phasor(-2 * math.pi * cycles[:, None] * interval.times[interval.starts])[..., None]).cumsum(1)
    before, after = sums[:, :-1], sums[:, -1:] - sums[:, :-1]
    turned = (energy(before) + energy(after) + 2 * (before * after.conj()).sum(2).abs()).amax(0) * may_be_lost
    steady, nearby = energy(sums[:, -1]).max(), energy(sums[::16, -1]).sum()
    if turned.max() - steady < ((nearby - steady) / 2).clamp(min=_EVIDENCE):
        return None
    is_later = interval.frame_numbers > turned.argmax()
    kept = is_later if interval.weight[is_later].sum() > interval.weight.sum() / 2 else ~is_later
    return replace(interval, weight=interval.weight * kept)
