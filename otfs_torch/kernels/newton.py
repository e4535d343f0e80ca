"""The prox by joint Newton steps as a compiled loop. `solvers.prox_newton` is its torch form, and explains it.

Coordinate c of atom i is number 4 i + c.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from otfs_torch.kernels import MAX_MOVE
from otfs_torch.kernels.algebra import clamp, dot, lowest_eigenvalue, pinned, solve
from otfs_torch.kernels.atoms import (
    Side,
    abs2,
    climb,
    correlations,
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


class Tuning(NamedTuple):
    cover: float
    retry_damping: float
    grid_loss: float
    spacing: float
    rounding: float


class _Local(NamedTuple):
    by_l: ndarray
    by_k: ndarray
    residual: ndarray
    turned: ndarray
    descent: ndarray
    free: ndarray
    hessian: ndarray
    scratch: ndarray
    step: ndarray
    trial: ndarray


@kernel
def _residual(delay: Side, doppler: Side, target: ndarray, atoms: ndarray, count: int, local: _Local) -> float:
    """Set the factors and the residual, and return its energy."""
    left, whole = local.residual.ravel(), target.ravel()
    for i in range(len(left)):
        left[i] = whole[i]
    for i in range(count):
        factor(delay, atoms[i, 2], local.by_l[i])
        factor(doppler, atoms[i, 3], local.by_k[i])
        subtract(local.residual, atoms[i, 0], atoms[i, 1], local.by_l[i], local.by_k[i])
    return dot(left, left, len(left))


@kernel
def _linearise(delay: Side, doppler: Side, atoms: ndarray, count: int, threshold: float, local: _Local) -> None:
    turned, free, descent = local.turned, local.free, local.descent
    for i in range(count):
        turn = complex(atoms[i, 0], -atoms[i, 1]) / size_of(atoms, i)
        for order, value in enumerate(correlations(local.residual, local.by_l[i], local.by_k[i])):
            turned[i, order] = value * turn
        free[4 * i], free[4 * i + 1] = 1.0, 1.0
        free[4 * i + 2] = not pinned(atoms[i, 2], turned[i, 1].real, delay.low, delay.high)
        free[4 * i + 3] = not pinned(atoms[i, 3], turned[i, 2].real, doppler.low, doppler.high)
        descent[4 * i] = turned[i, 0].real - threshold
        descent[4 * i + 1] = turned[i, 0].imag
        descent[4 * i + 2] = turned[i, 1].real * free[4 * i + 2]
        descent[4 * i + 3] = turned[i, 2].real * free[4 * i + 3]


@kernel
def _overlaps(factors: ndarray, i: int, j: int) -> tuple[float, float, float, float]:
    """Of the factors and first derivatives of atoms i and j, by the order of i, then of j."""
    a = b = c = d = 0.0
    for n in range(factors.shape[2]):
        a = a + factors[i, 0, n] * factors[j, 0, n]
        b = b + factors[i, 0, n] * factors[j, 1, n]
        c = c + factors[i, 1, n] * factors[j, 0, n]
        d = d + factors[i, 1, n] * factors[j, 1, n]
    return a, b, c, d


@kernel
def _hessian(atoms: ndarray, count: int, threshold: float, damping: float, tuning: Tuning, local: _Local) -> None:
    hessian, free, turned = local.hessian, local.free, local.turned
    for i in range(count):
        size = size_of(atoms, i)
        for j in range(i + 1):
            turn = complex(atoms[i, 0], -atoms[i, 1]) * complex(atoms[j, 0], atoms[j, 1]) / (size * size_of(atoms, j))
            by_l, by_k = _overlaps(local.by_l, i, j), _overlaps(local.by_k, i, j)
            for a in range(4):
                for b in range(4):
                    phase = turn.real if (a == 1) == (b == 1) else turn.imag if a == 1 else -turn.imag
                    value = phase * by_l[2 * (a == 2) + (b == 2)] * by_k[2 * (a == 3) + (b == 3)]
                    hessian[4 * i + a, 4 * j + b] = hessian[4 * j + b, 4 * i + a] = (
                        value * free[4 * i + a] * free[4 * j + b]
                    )
        y = 4 * i + 1
        free_l = free[4 * i + 2]
        free_k = free[4 * i + 3]
        yy = max(math.sqrt(abs2(turned[i, 0])), threshold)
        yl, yk = -turned[i, 1].imag * free_l, -turned[i, 2].imag * free_k
        ll = -turned[i, 3].real * free_l
        lk = -turned[i, 4].real * free_l * free_k
        kk = -turned[i, 5].real * free_k
        cover = tuning.cover * size * (damping < tuning.retry_damping)
        pivot = yy + cover
        shift = min(
            lowest_eigenvalue(ll - yl * yl / pivot, lk - yl * yk / pivot, kk - yk * yk / pivot) + 3 * cover, 0.0
        )
        for entry, value in enumerate((yy, yl, yk, yl, ll - shift, lk, yk, lk, kk - shift)):
            hessian[y + entry // 3, y + entry % 3] += value / size
        for a in range(4 * i, 4 * i + 4):
            hessian[a, a] += damping + 1 - free[a]


@kernel
def _inside_window(delay: Side, doppler: Side, atoms: ndarray, count: int, local: _Local) -> None:
    size = 4 * count
    hessian = local.hessian
    scratch = local.scratch
    step = local.step
    held, fixed = np.zeros(size, np.bool_), np.zeros(size)
    for _ in range(2):
        for a in range(size):
            step[a] = fixed[a] if held[a] else local.descent[a] - dot(hessian[a], fixed, size)
            for b in range(a + 1):
                scratch[a, b] = (a == b) if held[a] or held[b] else hessian[a, b]
        solve(scratch, step, size)
        outside = False
        for i in range(count):
            for c, side in ((2, delay), (3, doppler)):
                room = size_of(atoms, i)
                allowed = clamp(step[4 * i + c], (side.low - atoms[i, c]) * room, (side.high - atoms[i, c]) * room)
                if allowed != step[4 * i + c]:
                    held[4 * i + c] = True
                    fixed[4 * i + c] = allowed
                    outside = True
        if not outside:
            return


@kernel
def _advance(delay: Side, doppler: Side, atoms: ndarray, count: int, step: ndarray, trial: ndarray) -> float:
    """Set `trial`, and return the sum of its magnitudes."""
    limit, mass = 1.0, 0.0
    for i in range(count):
        limit = max(
            limit, max(-step[4 * i], max(abs(step[4 * i + 2]), abs(step[4 * i + 3])) / MAX_MOVE) / size_of(atoms, i)
        )
    for i in range(count):
        unit = 1 / (size_of(atoms, i) * limit)
        along = step[4 * i] * unit
        gain = complex(atoms[i, 0], atoms[i, 1]) * complex(1 + along, step[4 * i + 1] * unit) * (along > -1 + 1e-6)
        at_l = clamp(atoms[i, 2] + step[4 * i + 2] * unit, delay.low, delay.high)
        put(trial, i, gain, at_l, clamp(atoms[i, 3] + step[4 * i + 3] * unit, doppler.low, doppler.high))
        mass += size_of(trial, i)
    return mass


@kernel
def _birth(
    delay: Side, doppler: Side, atoms: ndarray, count: int, threshold: float, tuning: Tuning, local: _Local
) -> tuple[bool, complex, float, float]:
    """Whether the atoms pass Algorithm 1's second test, and a new atom, whose gain may be zero."""
    own = steepest = 0.0
    for i in range(count):
        own = max(own, abs2(local.turned[i, 0]) + local.descent[4 * i + 2] ** 2 + local.descent[4 * i + 3] ** 2)
    for a in range(4 * count):
        steepest = max(steepest, abs(local.descent[a]))
    level = threshold**2
    power = grid_power(delay, doppler, local.residual)
    settled = own <= level
    peak, at_l, at_k = grid_peak(delay, doppler, power)
    by_l, by_k = local.by_l[count], local.by_k[count]
    if settled and tuning.grid_loss * level < peak <= level:
        for i in range(count):
            for g in range(len(delay.grid)):
                if abs(delay.grid[g] - atoms[i, 2]) < tuning.spacing:
                    for h in range(len(doppler.grid)):
                        power[g, h] *= abs(doppler.grid[h] - atoms[i, 3]) >= tuning.spacing
        other, other_l, other_k = grid_peak(delay, doppler, power)
        if other > tuning.grid_loss * level:
            value, at_l, at_k = climb(delay, doppler, local.residual, other_l, other_k, 2, by_l, by_k)
            peak = abs2(value)
    if not math.sqrt(peak) > threshold + 2 * steepest * (not settled):
        return settled, 0j, at_l, at_k
    return settled, shrink(climb(delay, doppler, local.residual, at_l, at_k, 0, by_l, by_k)[0], threshold), at_l, at_k


@kernel
def _workspace(slots: int, rows: int, columns: int) -> _Local:
    size = 4 * slots
    return _Local(
        np.empty((slots + 1, 3, rows)),
        np.empty((slots + 1, 3, columns)),
        np.empty((2 * rows, columns)),
        np.empty((slots, 6), np.complex128),
        np.empty(size),
        np.empty(size),
        np.empty((size, size)),
        np.empty((size, size)),
        np.empty(size),
        np.empty((slots, 4)),
    )


@kernel
def joint_newton(
    delay: Side,
    doppler: Side,
    target: ndarray,
    threshold: ndarray,
    tolerance: ndarray,
    found: ndarray,
    max_steps: int,
    max_atoms: int,
    tuning: Tuning,
) -> ndarray:
    """Move the atoms `found` [B, L, 4] to the solution, and return the steps taken [B]."""
    taken = np.full(len(target), max_steps)
    local = _workspace(found.shape[1], len(delay.rate), len(doppler.rate))
    for frame in range(len(target)):
        atoms = found[frame]
        level = threshold[frame]
        slack = tolerance[frame]
        damping = 1e-6
        for step in range(max_steps):
            count = strongest_first(atoms)
            before = _residual(delay, doppler, target[frame], atoms, count, local)
            mass = 0.0
            gap = 0.0
            for i in range(count):
                mass += size_of(atoms, i)
            lowered = level - slack / (2 * mass + 100 * slack / level)
            _linearise(delay, doppler, atoms, count, lowered, local)
            for i in range(count):
                gap += size_of(atoms, i) * (level - local.turned[i, 0].real)
            if abs(gap) < slack:
                settled, gain, at_l, at_k = _birth(delay, doppler, atoms, count, level, tuning, local)
                if settled and gain == 0:
                    taken[frame] = step
                    break
                if gain != 0 and count < max_atoms:
                    put(atoms, count, gain, at_l, at_k)
                    count = strongest_first(atoms)
                    mass = mass + abs(gain)
                    before = _residual(delay, doppler, target[frame], atoms, count, local)
                    _linearise(delay, doppler, atoms, count, lowered, local)
            _hessian(atoms, count, lowered, damping, tuning, local)
            _inside_window(delay, doppler, atoms, count, local)
            change = lowered * (_advance(delay, doppler, atoms, count, local.step, local.trial) - mass)
            change += (_residual(delay, doppler, target[frame], local.trial, count, local) - before) / 2
            if dot(local.step, local.step, 4 * count) > 0 and change < tuning.rounding * (before + lowered * mass):
                for i in range(count):
                    put(atoms, i, complex(local.trial[i, 0], local.trial[i, 1]), local.trial[i, 2], local.trial[i, 3])
                damping = max(damping / 10, 1e-9)
            else:
                damping = max(damping * 10, tuning.retry_damping)
        strongest_first(atoms)
    return taken
