"""The dense linear model's complex algebra. `solvers.linear` is its torch form, and explains it.

At these sizes LAPACK spends most of its time on overhead. Here a matrix is two planes [2, rows, columns], real and
imaginary, and all the work is one vectorised loop along its rows. Gram matrices come transposed, as torch stores them.
"""

import math

import numpy as np
from numpy import ndarray

from otfs_torch.kernels.compiling import kernel

_GROUP = 4  # Rows combined in one pass, and numbers in a vector register.


@kernel
def _planes(rows: int, columns: int) -> ndarray:
    """Zeros, padded so that no loop has a remainder."""
    return np.zeros((2, rows + _GROUP, (columns // _GROUP + 3) * _GROUP))


@kernel
def _group(planes: ndarray, part: int, k: int, n: int) -> tuple[float, float, float, float]:
    return planes[part, k, n], planes[part, k + 1, n], planes[part, k + 2, n], planes[part, k + 3, n]


@kernel
def _combine(planes: ndarray, row: int, stop: int, real: ndarray, imag: ndarray) -> None:
    """real + j imag = sum_k conj(planes[k, row]) planes[k], from column `row` to `stop`. Later rows must be zero."""
    # Unsigned indices spare the test for negative ones, which stops the loop from being vectorised.
    first = row // _GROUP * _GROUP
    low = np.uint64(first)
    high = np.uint64(first - (first - stop) // (2 * _GROUP) * 2 * _GROUP)
    for n in range(low, high):
        real[n] = imag[n] = 0.0
    for k in range(0, row, _GROUP):
        a0, a1, a2, a3 = _group(planes, 0, k, row)
        b0, b1, b2, b3 = _group(planes, 1, k, row)
        for n in range(low, high):
            x0, x1, x2, x3 = _group(planes, 0, k, n)
            y0, y1, y2, y3 = _group(planes, 1, k, n)
            real[n] += a0 * x0 + b0 * y0 + a1 * x1 + b1 * y1 + a2 * x2 + b2 * y2 + a3 * x3 + b3 * y3
            imag[n] += a0 * y0 - b0 * x0 + a1 * y1 - b1 * x1 + a2 * y2 - b2 * x2 + a3 * y3 - b3 * x3


@kernel
def _eliminate(matrix: ndarray, ridge: ndarray, beside: ndarray, triangular: bool, planes: ndarray) -> None:
    """Write [L^H, L^-1 conj(beside)] to `planes`, less L's diagonal, where L L^H = matrix^T + diag(ridge).

    If `triangular`, only the lower triangle of `beside` is read.
    """
    size = len(matrix)
    real = np.empty(planes.shape[2])
    imag = np.empty(planes.shape[2])
    planes.fill(0.0)
    for i in range(size):
        width = i + 1 if triangular else beside.shape[1]
        _combine(planes, i, size + width, real, imag)
        scale = 1 / math.sqrt(max(matrix[i, i].real - real[i], 0.0) + ridge[i])
        for n in range(np.uint64(i + 1), np.uint64(size)):
            value = matrix[i, n]
            planes[0, i, n] = scale * (value.real - real[n])
            planes[1, i, n] = -scale * (value.imag + imag[n])
        for n in range(np.uint64(width)):
            at = np.uint64(size) + n
            value = beside[i, n]
            planes[0, i, at] = scale * (value.real - real[at])
            planes[1, i, at] = -scale * (value.imag + imag[at])


@kernel
def solve(matrix: ndarray, ridge: ndarray, matched: ndarray) -> tuple[ndarray, ndarray]:
    """A^-1 matched and diag(A^-1), both [B, D], for A = matrix^T + diag(ridge)."""
    frames, size = ridge.shape
    solution, diagonal = np.zeros_like(matched), np.zeros_like(ridge)
    planes = _planes(size, 2 * size)
    unit = np.eye(size, dtype=np.complex128)
    for frame in range(frames):
        _eliminate(matrix[frame], ridge[frame], unit, True, planes)
        for i in range(size):
            real = planes[0, i, size:]
            imag = planes[1, i, size:]
            half = 0j
            for n in range(i + 1):
                half += complex(real[n], imag[n]) * matched[frame, n]
            for n in range(i + 1):
                solution[frame, n] += complex(real[n], -imag[n]) * half
                diagonal[frame, n] += real[n] ** 2 + imag[n] ** 2
    return solution, diagonal


@kernel
def low_rank_factor(matrix: ndarray, ridge: ndarray, rows: ndarray) -> ndarray:
    """conj(L)^-1 rows [B, D, Q], where L L^H = matrix^T + diag(ridge)."""
    frames, size, cells = rows.shape
    out = np.empty_like(rows)
    planes = _planes(size, size + cells)
    for frame in range(frames):
        _eliminate(matrix[frame], ridge[frame], rows[frame], False, planes)
        for i in range(size):
            real, imag = planes[0, i, size:], planes[1, i, size:]
            for n in range(cells):
                out[frame, i, n] = complex(real[n], -imag[n])
    return out
