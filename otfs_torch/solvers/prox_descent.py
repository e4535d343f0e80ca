"""The paper's Algorithm 1, step for step: coordinate descent on the atoms, from an empty set."""

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.kernels import kernels_for
from otfs_torch.solvers.atoms import Problem, climb, factors, grid_peak, grid_power, shrink, solved_by, subtract
from otfs_torch.support.tensors import indices

_CLIMB_STEPS = 6  # Newton's method takes this many steps from a point of the grid to its peak.


def coordinate_descent(problem: Problem, max_steps: int, max_atoms: int) -> tuple[Paths, Tensor]:
    """The atoms [B, L] and the steps taken [B]. Each frame keeps its own place i in its list of atoms."""
    basis, target = problem.basis, problem.target
    if descent := kernels_for("descent", target):
        empty = np.zeros((len(target), max_atoms, 4))
        return solved_by(descent.coordinate_descent, problem, empty, max_steps, _CLIMB_STEPS)
    size = target.square().sum((1, 2))
    lowered = problem.threshold * (1 - problem.tolerance / (size / problem.threshold + problem.tolerance))
    delay, doppler = target.new_zeros(2, len(target), max_atoms + 1)  # The spare slot stays empty.
    gain = torch.complex(delay, doppler)
    place, steps = torch.zeros(2, len(target), dtype=torch.long, device=target.device)
    slots = torch.arange(max_atoms + 1, device=target.device)
    residual = target.clone()
    live = torch.arange(len(target), device=target.device)

    for _ in range(max_steps):
        count = (gain[live] != 0).sum(1)
        threshold = problem.threshold[live]
        revisit = place[live] < count
        overlap = (residual[live] * (target[live] - residual[live])).sum((1, 2))
        gap_closed = (threshold * gain[live].abs().sum(1) - overlap).abs() < problem.tolerance[live]

        # Past the last atom the slot is empty, so one projection serves both a revisit and a birth.
        slot = live[:, None], place[live, None]
        freed = subtract(residual[live], -gain[slot], *factors(basis, delay[slot], doppler[slot], 1))
        best = climb(basis, freed, *grid_peak(basis, grid_power(basis, freed))[1:], _CLIMB_STEPS)
        birth = ~revisit & gap_closed & (best.gain[:, 0].abs() > threshold) & (count < max_atoms)
        gain[slot] = shrink(best.gain, lowered[live]) * (revisit | birth)[:, None]
        delay[slot], doppler[slot] = best.delay, best.doppler
        residual[live] = subtract(freed, gain[slot], *factors(basis, best.delay, best.doppler, 1))

        removed = revisit & (gain[slot][:, 0] == 0)
        if removed.any():
            rows = live[removed]
            source = (slots + (slots >= place[rows, None])).clamp(max=max_atoms)
            for values in (gain, delay, doppler):
                values[rows] = values[rows].gather(1, source)
        place[live] = torch.where(revisit, place[live] + ~removed, 0)
        live = live[indices(revisit | birth | ~gap_closed)]
        steps[live] += 1
        if not len(live):
            break
    return Paths.of(gain, delay, doppler).strongest_first(), steps
