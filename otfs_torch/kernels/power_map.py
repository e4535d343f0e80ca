"""The two solves with a power map's covariance. `solvers.power_map` is their torch form, and explains them.

LAPACK is slow on matrices of a hundred rows. Here [R + s I, right-hand sides] is eliminated row by row in one array.
"""

import math

import numpy as np
from numpy import ndarray

from otfs_torch.kernels.compiling import inner_kernel, kernel

_GROUP = 8  # Rows that are combined in one pass, and numbers in a vector register.


@inner_kernel
def _subtract_group(rows: ndarray, k: int, i: int, first: int, total: ndarray) -> None:
    """total[first:] -= the sum over a group of rows from k on, of rows[k, i] rows[k, first:]."""
    a0 = rows[k, i]
    a1 = rows[k + 1, i]
    a2 = rows[k + 2, i]
    a3 = rows[k + 3, i]
    a4 = rows[k + 4, i]
    a5 = rows[k + 5, i]
    a6 = rows[k + 6, i]
    a7 = rows[k + 7, i]
    for n in range(np.uint64(first), np.uint64(len(total))):
        low = a0 * rows[k, n] + a1 * rows[k + 1, n] + a2 * rows[k + 2, n] + a3 * rows[k + 3, n]
        high = a4 * rows[k + 4, n] + a5 * rows[k + 5, n] + a6 * rows[k + 6, n] + a7 * rows[k + 7, n]
        total[n] -= low + high


@inner_kernel
def _eliminate(by_axis: ndarray, level: float, beside: ndarray, rows: ndarray, total: ndarray) -> None:
    """Write [U, U^-T beside] to `rows`, where U^T U is the covariance that `by_axis` [Kb, Kb, Kd, Kd] holds, plus s."""
    size = len(beside)
    side = by_axis.shape[2]
    rows[:] = 0.0
    total[:] = 0.0
    for i in range(size):
        for delay in range(i // side, len(by_axis)):
            source = by_axis[i // side, delay, i % side]
            target = total[delay * side :]
            for n in range(side):
                target[n] = source[n]
        source = beside[i]
        target = total[size:]
        for n in range(len(source)):
            target[n] = source[n]
        for k in range(0, i, _GROUP):
            _subtract_group(rows, k, i, i // _GROUP * _GROUP, total)
        scale = 1 / math.sqrt(max(total[i], 0.0) + level)
        for n in range(np.uint64(i + 1), np.uint64(len(total))):
            rows[i, n] = scale * total[n]
        rows[i, i] = 1 / scale


@kernel
def _work_arrays(size: int, more: int) -> tuple[ndarray, ndarray]:
    width = (size + more + _GROUP - 1) // _GROUP * _GROUP
    return np.empty((size + _GROUP, width)), np.empty(width)


@kernel
def statistics(by_axis: ndarray, level: ndarray, atoms: ndarray, parts: ndarray) -> tuple[ndarray, ndarray]:
    """Phi^T W parts [B, V, P] and diag(Phi^T W Phi) [B, P], for the `atoms` Phi [K, P]."""
    frames, count, size = parts.shape
    points = atoms.shape[1]
    gains, expected = np.zeros((frames, count, points)), np.zeros((frames, points))
    rows, total = _work_arrays(size, points + count)
    beside = np.empty((size, points + count))
    beside[:, :points] = atoms
    for frame in range(frames):
        beside[:, points:] = parts[frame].T
        _eliminate(by_axis[frame], level[frame], beside, rows, total)
        for i in range(size):
            whitened = rows[i, size:]
            for n in range(points):
                expected[frame, n] += whitened[n] ** 2
            for part in range(count):
                weight = whitened[points + part]
                for n in range(points):
                    gains[frame, part, n] += weight * whitened[n]
    return gains, expected


@kernel
def solve(by_axis: ndarray, level: ndarray, parts: ndarray) -> ndarray:
    """W parts [B, V, K]."""
    frames, count, size = parts.shape
    solution = np.empty_like(parts)
    rows, total = _work_arrays(size, count)
    for frame in range(frames):
        _eliminate(by_axis[frame], level[frame], np.ascontiguousarray(parts[frame].T), rows, total)
        for part in range(count):
            own = solution[frame, part]
            for i in range(size - 1, -1, -1):
                value = rows[i, size + part]
                for n in range(np.uint64(i + 1), np.uint64(size)):
                    value -= rows[i, n] * own[n]
                own[i] = value / rows[i, i]
    return solution
