"""Algorithm 1 as a compiled loop. `solvers.prox_descent` is its torch form."""

import numpy as np
from numpy import ndarray

from otfs_torch.kernels.algebra import dot
from otfs_torch.kernels.atoms import (
    Side,
    climb,
    factor,
    grid_peak,
    grid_power,
    put,
    shrink,
    size_of,
    strongest_first,
    subtract,
)
from otfs_torch.kernels.compiling import kernel


@kernel
def coordinate_descent(
    delay: Side,
    doppler: Side,
    target: ndarray,
    threshold: ndarray,
    tolerance: ndarray,
    found: ndarray,
    max_steps: int,
    climbs: int,
) -> ndarray:
    """Fill the empty atoms `found` [B, L, 4], and return the steps taken [B]."""
    taken = np.full(len(target), max_steps)
    by_l, by_k = np.empty((3, len(delay.rate))), np.empty((3, len(doppler.rate)))
    for frame in range(len(target)):
        atoms = found[frame]
        residual = target[frame].copy()
        level = threshold[frame]
        slack = tolerance[frame]
        whole, left = target[frame].ravel(), residual.ravel()
        lowered = level * (1 - slack / (dot(whole, whole, len(whole)) / level + slack))
        count = place = 0
        for step in range(max_steps):
            if place < count:
                factor(delay, atoms[place, 2], by_l)
                factor(doppler, atoms[place, 3], by_k)
                subtract(residual, -atoms[place, 0], -atoms[place, 1], by_l, by_k)
            else:
                gap = dot(left, left, len(left)) - dot(left, whole, len(left))
                for i in range(count):
                    gap += level * size_of(atoms, i)
                if not abs(gap) < slack:
                    place = 0
                    continue
            _, at_l, at_k = grid_peak(delay, doppler, grid_power(delay, doppler, residual))
            value, at_l, at_k = climb(delay, doppler, residual, at_l, at_k, climbs, by_l, by_k)
            if place == count and (abs(value) <= level or count == len(atoms)):
                taken[frame] = step
                break
            gain = shrink(value, lowered)
            put(atoms, place, gain, at_l, at_k)
            subtract(residual, gain.real, gain.imag, by_l, by_k)
            if place == count:
                count = count + 1
                place = 0
            elif gain != 0:
                place += 1
            else:
                count -= 1
                for i in range(place, count):
                    put(atoms, i, complex(atoms[i + 1, 0], atoms[i + 1, 1]), atoms[i + 1, 2], atoms[i + 1, 3])
                put(atoms, count, 0j, 0.0, 0.0)
        strongest_first(atoms)
    return taken
