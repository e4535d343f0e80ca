"""The oscillator's phase through an interval: a random walk, observed on the clutter."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg.lapack import dpttrf, dpttrs
from scipy.optimize import minimize_scalar
from torch import Tensor, nn

from otfs_torch.sensing.interval import Interval
from otfs_torch.support.tensors import abs2

_STIFFNESS = (math.log(0.05), math.log(1e11))  # The range that is searched, over a sample's mean power.
_RIDGE = 1e-12  # Keeps a run without any weight solvable.


@dataclass(frozen=True, eq=False)
class Phase:
    """The phase [T] is `trend`, a line in each run, plus `walk`.

    Attributes:
        stiffness: the noise's variance over twice that of the walk's steps, in units of a sample's mean power.
        linewidth_hz: of an oscillator with such steps.
        absorbed: the share of any other signal's energy that the walk takes up.
    """

    trend: Tensor
    walk: Tensor
    stiffness: float | None = None
    linewidth_hz: float = 0.0
    absorbed: float = 0.0

    @property
    def total(self) -> Tensor:
        return self.trend + self.walk


def _split(interval: Interval, phase: Tensor) -> tuple[Tensor, Tensor]:
    """The mean slope of each run as a line, and the rest. A carrier offset is no phase noise."""
    inside = interval.weight * (interval.run_numbers.diff(prepend=interval.runs[:1] - 1) == 0)
    slope = interval.by_run(inside * phase.diff(prepend=phase[:1])) / interval.by_run(inside).clamp(min=1)
    return (line := slope.cumsum(0)), phase - line


class PhaseTracker(nn.Module):
    """samples = exp(j phi) model + noise, with phi the same at all antennas.

    The smoothed phase solves a tridiagonal system, in which a sample counts with the model's power. The linewidth is
    the likeliest one. Between runs the phase is free.
    """

    def start(self, interval: Interval) -> Phase:
        """From each frame's own phase: that of its channel against the channel which all frames share."""
        received = interval.by_frame(interval.samples * interval.weight)
        bank = interval.by_frame(interval.reference.bank)
        channels = (received.transpose(0, 1) @ bank.permute(1, 2, 0).conj()).flatten(1)
        shared = torch.linalg.svd(channels, full_matrices=False).Vh[0]
        angles = (channels @ shared.conj()).angle().cpu().numpy()
        runs = interval.runs.cpu().numpy()
        middles = interval.starts.cpu().numpy() + interval.length / 2
        places = interval.run_numbers.cpu().numpy()
        phase = np.empty(interval.size)
        ticks = np.arange(interval.size)
        for run in np.unique(runs):
            own = slice(*np.searchsorted(places, [run, run + 1]))
            phase[own] = np.interp(ticks[own], middles[runs == run], np.unwrap(angles[runs == run]))
        return Phase(*_split(interval, torch.from_numpy(phase).to(interval.weight)))

    def forward(self, interval: Interval, model: Tensor, residual: Tensor, phase: Phase, afresh: bool) -> Phase:
        """A Newton step from `phase`, at which the samples are `model` plus `residual` [A, T].

        With `afresh`, the linewidth is estimated again.
        """
        power = abs2(model).sum(0) * interval.weight
        turned = (residual * model.conj()).imag.sum(0) * interval.weight
        used = float((interval.weight > 0).sum())
        unit = float(power.sum()) / used + np.finfo(float).tiny
        seen, pull, walk = (values.cpu().numpy() for values in (power / unit, turned / unit, phase.walk))
        links = ((interval.run_numbers.diff() == 0) & (interval.by_run(power)[1:] > 0)).cpu().numpy().astype(float)
        degree = np.pad(links, (0, 1)) + np.pad(links, (1, 0))
        steps = links * np.diff(walk)
        bend = -np.diff(steps, prepend=0, append=0)
        roughness = float(steps @ steps)
        left = float(abs2(residual).sum(0) @ interval.weight) / unit
        count = used * len(model)

        def solve(stiffness: float) -> tuple[np.ndarray, float, float]:
            """The step, the noise's variance, and -log p(samples)."""
            diagonal, beside, _ = dpttrf(seen + stiffness * degree + _RIDGE, -stiffness * links)
            step = dpttrs(diagonal, beside, wanted := pull - stiffness * bend)[0]
            noise = max(left + stiffness * roughness - float(wanted @ step), 1e-14 * count) / count
            volume = np.log(diagonal.clip(min=_RIDGE)).sum() - links.sum() * math.log(stiffness)
            return step, noise, count * math.log(noise) + volume / 2

        if afresh or (stiffness := phase.stiffness) is None:
            best = minimize_scalar(lambda log: solve(math.exp(log))[2], bounds=_STIFFNESS, options={"xatol": 0.1})
            stiffness = math.exp(best.x)
        step, noise, _ = solve(stiffness)
        line, rest = _split(interval, phase.walk + torch.from_numpy(step).to(phase.walk))
        linewidth = noise / (2 * stiffness) * interval.frame.sample_rate / (2 * math.pi)
        share = (1 + 4 * stiffness) ** -0.5 / (2 * len(model))
        return replace(
            phase, trend=phase.trend + line, walk=rest, stiffness=stiffness, linewidth_hz=linewidth, absorbed=share
        )
