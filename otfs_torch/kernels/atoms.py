"""Atoms in the reduced basis, one frame at a time. `solvers.atoms` has the equations.

A set of atoms is an array [L, 4] of Re c, Im c, delay and Doppler. A residual is [2 Kb, Kd].
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from otfs_torch.kernels import MAX_MOVE
from otfs_torch.kernels.algebra import clamp, lowest_eigenvalue, pinned
from otfs_torch.kernels.compiling import kernel

_TINY = float(np.finfo(float).tiny ** 0.25)


class Side(NamedTuple):
    """One factor of the basis: beta(u) = amplitude cas(rate (u - centre)), and the search grid with its betas."""

    amplitude: ndarray
    rate: ndarray
    low: float
    high: float
    grid: ndarray
    on_grid: ndarray


@kernel
def factor(side: Side, position: float, out: ndarray) -> None:
    """beta and its two derivatives [3, K]. The rates come in pairs of opposite sign."""
    size = len(side.rate)
    offset = position - (side.low + side.high) / 2
    for j in range((size + 1) // 2):
        rate = side.rate[j]
        mirror = size - 1 - j
        cos = side.amplitude[j] * math.cos(rate * offset)
        sin = side.amplitude[j] * math.sin(rate * offset)
        out[0, j] = cos + sin
        out[1, j] = rate * (cos - sin)
        out[2, j] = -rate * rate * (cos + sin)
        out[0, mirror] = cos - sin
        out[1, mirror] = -rate * (cos + sin)
        out[2, mirror] = -rate * rate * (cos - sin)


@kernel
def subtract(residual: ndarray, real: float, imag: float, by_delay: ndarray, by_doppler: ndarray) -> None:
    rows = by_delay.shape[1]
    for i in range(rows):
        one, other = real * by_delay[0, i], imag * by_delay[0, i]
        for j in range(by_doppler.shape[1]):
            residual[i, j] -= one * by_doppler[0, j]
            residual[rows + i, j] -= other * by_doppler[0, j]


@kernel
def correlations(residual: ndarray, by_delay: ndarray, by_doppler: ndarray) -> tuple[complex, ...]:
    """<a, residual>, and its derivatives by l, k, ll, lk and kk."""
    rows = by_delay.shape[1]
    value = by_l = by_k = by_ll = by_lk = by_kk = 0j
    for i in range(rows):
        re0 = re1 = re2 = im0 = im1 = im2 = 0.0
        for j in range(by_doppler.shape[1]):
            real, imag = residual[i, j], residual[rows + i, j]
            re0, im0 = re0 + real * by_doppler[0, j], im0 + imag * by_doppler[0, j]
            re1, im1 = re1 + real * by_doppler[1, j], im1 + imag * by_doppler[1, j]
            re2, im2 = re2 + real * by_doppler[2, j], im2 + imag * by_doppler[2, j]
        plain, slope, bend = by_delay[0, i], by_delay[1, i], by_delay[2, i]
        value += complex(re0 * plain, im0 * plain)
        by_l += complex(re0 * slope, im0 * slope)
        by_k += complex(re1 * plain, im1 * plain)
        by_ll += complex(re0 * bend, im0 * bend)
        by_lk += complex(re1 * slope, im1 * slope)
        by_kk += complex(re2 * plain, im2 * plain)
    return value, by_l, by_k, by_ll, by_lk, by_kk


@kernel
def abs2(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def grid_power(delay: Side, doppler: Side, residual: ndarray) -> ndarray:
    """|<a, residual>|^2 on the search grid."""
    rows, columns = len(delay.rate), len(doppler.rate)
    power = np.empty((len(delay.grid), len(doppler.grid)))
    partial = np.empty((2, columns))
    for g in range(len(delay.grid)):
        partial[:] = 0.0
        for i in range(rows):
            weight = delay.on_grid[g, i]
            for j in range(columns):
                partial[0, j] += weight * residual[i, j]
                partial[1, j] += weight * residual[rows + i, j]
        for h in range(len(doppler.grid)):
            real = imag = 0.0
            for j in range(columns):
                real = real + partial[0, j] * doppler.on_grid[h, j]
                imag = imag + partial[1, j] * doppler.on_grid[h, j]
            power[g, h] = real * real + imag * imag
    return power


@kernel
def grid_peak(delay: Side, doppler: Side, power: ndarray) -> tuple[float, float, float]:
    row = column = 0
    for g in range(power.shape[0]):
        for h in range(power.shape[1]):
            if power[g, h] > power[row, column]:
                row, column = g, h
    return power[row, column], delay.grid[row], doppler.grid[column]


@kernel
def climb(
    delay: Side, doppler: Side, residual: ndarray, at_l: float, at_k: float, steps: int, by_l: ndarray, by_k: ndarray
) -> tuple[complex, float, float]:
    """The correlation after Newton ascent, and where. `by_l` and `by_k` are left with the factors there."""
    value = 0j
    for step in range(steps + 1):
        factor(delay, at_l, by_l)
        factor(doppler, at_k, by_k)
        value, slope_l, slope_k, bend_l, bend_lk, bend_k = correlations(residual, by_l, by_k)
        turn = value.conjugate()
        pull_l, pull_k = (slope_l * turn).real, (slope_k * turn).real
        ll = -(bend_l * turn).real - abs2(slope_l)
        kk = -(bend_k * turn).real - abs2(slope_k)
        lk = -(bend_lk * turn + slope_l.conjugate() * slope_k).real
        if pinned(at_l, pull_l, delay.low, delay.high):
            pull_l = 0.0
            ll = abs2(value) + _TINY
            lk = 0.0
        if pinned(at_k, pull_k, doppler.low, doppler.high):
            pull_k = 0.0
            kk = abs2(value) + _TINY
            lk = 0.0
        shift = max(math.sqrt(pull_l**2 + pull_k**2) / MAX_MOVE + _TINY - lowest_eigenvalue(ll, lk, kk), 0.0)
        ll, kk = ll + shift, kk + shift
        determinant = max(ll * kk - lk * lk, _TINY**2)
        move_l = (kk * pull_l - lk * pull_k) / determinant
        move_k = (ll * pull_k - lk * pull_l) / determinant
        if step == steps or abs(move_l) + abs(move_k) < 1e-11:
            break
        at_l = clamp(at_l + move_l, delay.low, delay.high)
        at_k = clamp(at_k + move_k, doppler.low, doppler.high)
    return value, at_l, at_k


@kernel
def shrink(correlation: complex, threshold: float) -> complex:
    size = math.sqrt(abs2(correlation))
    return correlation * (1 - threshold / size) if size > threshold else 0j


@kernel
def size_of(atoms: ndarray, i: int) -> float:
    return math.sqrt(atoms[i, 0] ** 2 + atoms[i, 1] ** 2)


@kernel
def put(atoms: ndarray, i: int, gain: complex, delay: float, doppler: float) -> None:
    atoms[i, 0] = gain.real
    atoms[i, 1] = gain.imag
    atoms[i, 2] = delay
    atoms[i, 3] = doppler


@kernel
def strongest_first(atoms: ndarray) -> int:
    """Sort in place, keeping the order of equals, and return how many have a gain."""
    count = 0
    for i in range(len(atoms)):
        count += size_of(atoms, i) > 0
        while i and size_of(atoms, i) > size_of(atoms, i - 1):
            for c in range(4):
                atoms[i, c], atoms[i - 1, c] = atoms[i - 1, c], atoms[i, c]
            i -= 1
    return count
