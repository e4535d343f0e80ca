"""Small dense algebra. BLAS would start threads of its own, and costs more to call than these do to run."""

import math

import numpy as np
from numpy import ndarray

from otfs_torch.kernels.compiling import kernel


@kernel
def dot(first: ndarray, second: ndarray, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += first[i] * second[i]
    return total


@kernel
def cholesky(matrix: ndarray, size: int) -> bool:
    """Overwrite the lower triangle with its factor; false if the matrix is not positive definite."""
    for i in range(size):
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = value / matrix[j, j]
            elif value > 0:
                matrix[i, i] = math.sqrt(value)
            else:
                return False
    return True


@kernel
def substitute(factor: ndarray, vector: ndarray, size: int) -> None:
    """Overwrite `vector` with (L L^T)^-1 vector."""
    for i in range(size):
        value = vector[i]
        for k in range(i):
            value -= factor[i, k] * vector[k]
        vector[i] = value / factor[i, i]
    for i in range(size - 1, -1, -1):
        value = vector[i] = vector[i] / factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * value


@kernel
def solve(matrix: ndarray, vector: ndarray, size: int) -> None:
    """Overwrite `vector` with matrix^-1 vector, or with zeros if that is not positive definite. `matrix` is lost."""
    if cholesky(matrix, size):
        substitute(matrix, vector, size)
    else:
        for i in range(size):
            vector[i] = 0.0


@kernel
def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel
def pinned(position: float, pull: float, low: float, high: float) -> bool:
    return (position <= low and pull < 0) or (position >= high and pull > 0)


@kernel
def lowest_eigenvalue(first: float, cross: float, second: float) -> float:
    return (first + second) / 2 - math.sqrt((first - second) ** 2 / 4 + cross**2)


@kernel
def inverse(matrix: ndarray, size: int) -> ndarray:
    """Of a positive definite matrix; zeros for any other."""
    factor = matrix[:size, :size].copy()
    result = np.zeros((size, size))
    if cholesky(factor, size):
        for i in range(size):
            result[i, i] = 1.0
            substitute(factor, result[i], size)
    return result


@kernel
def inverse_root(matrix: ndarray, size: int, ridge: float, rounding: float) -> ndarray:
    """L^-1, where L L^H is the complex `matrix` with a `ridge`, and the share `rounding` more, on its diagonal."""
    factor = np.empty((size, size), np.complex128)
    result = np.zeros((size, size), np.complex128)
    for i in range(size):
        left = matrix[i, i].real * (1 + rounding) + ridge
        for j in range(i):
            value = matrix[i, j]
            for k in range(j):
                value -= factor[i, k] * factor[j, k].conjugate()
            factor[i, j] = value = value * result[j, j].real
            left -= value.real**2 + value.imag**2
        result[i, i] = scale = 1 / math.sqrt(max(left, ridge))
        for j in range(i):
            for k in range(j, i):
                result[i, j] -= scale * factor[i, k] * result[k, j]
    return result


@kernel
def inner_products(first: ndarray, second: ndarray) -> ndarray:
    """<first[a], second[b]> of complex rows, as real dot products, two by four at a time."""
    out = np.empty((len(first), len(second)), np.complex128)
    rows, size = first.shape
    columns = len(second)
    plain = first.view(np.float64)
    right = second.view(np.float64)
    turned = np.empty((2, 2 * size))
    for a in range(0, rows, 2):
        a1 = min(a + 1, rows - 1)
        for n in range(size):
            turned[0, 2 * n] = -plain[a, 2 * n + 1]
            turned[0, 2 * n + 1] = plain[a, 2 * n]
            turned[1, 2 * n] = -plain[a1, 2 * n + 1]
            turned[1, 2 * n + 1] = plain[a1, 2 * n]
        for b in range(0, columns, 4):
            b1 = min(b + 1, columns - 1)
            b2 = min(b + 2, columns - 1)
            b3 = min(b + 3, columns - 1)
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = r0 = r1 = r2 = r3 = s0 = s1 = s2 = s3 = 0.0
            p = plain[a]
            q = turned[0]
            r = plain[a1]
            s = turned[1]
            w = right[b]
            x = right[b1]
            y = right[b2]
            z = right[b3]
            for n in range(2 * size):
                p0 = p0 + p[n] * w[n]
                p1 = p1 + p[n] * x[n]
                p2 = p2 + p[n] * y[n]
                p3 = p3 + p[n] * z[n]
                q0 = q0 + q[n] * w[n]
                q1 = q1 + q[n] * x[n]
                q2 = q2 + q[n] * y[n]
                q3 = q3 + q[n] * z[n]
                r0 = r0 + r[n] * w[n]
                r1 = r1 + r[n] * x[n]
                r2 = r2 + r[n] * y[n]
                r3 = r3 + r[n] * z[n]
                s0 = s0 + s[n] * w[n]
                s1 = s1 + s[n] * x[n]
                s2 = s2 + s[n] * y[n]
                s3 = s3 + s[n] * z[n]
            out[a, b] = complex(p0, q0)
            out[a, b1] = complex(p1, q1)
            out[a, b2] = complex(p2, q2)
            out[a, b3] = complex(p3, q3)
            out[a1, b] = complex(r0, s0)
            out[a1, b1] = complex(r1, s1)
            out[a1, b2] = complex(r2, s2)
            out[a1, b3] = complex(r3, s3)
    return out
