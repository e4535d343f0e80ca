"""Belief propagation on parity checks."""

import math

import numpy as np
from numpy import ndarray

from otfs_torch.kernels.compiling import kernel


@kernel
def pass_messages(llr: ndarray, table: ndarray, messages: ndarray, iterations: int, most: float) -> ndarray:
    """As `coding.checks.pass_messages`, which has the shapes. It changes the `messages` in place."""
    totals, size = llr.copy(), llr.shape[1]
    factors, behind = np.empty(table.shape[1]), np.empty(table.shape[1])
    surest = math.tanh(most / 2)
    for frame in range(len(llr)):
        total, own = totals[frame], messages[frame]
        for iteration in range(iterations + 1):
            total[:] = llr[frame]
            for check in range(len(table)):
                for edge in range(table.shape[1]):
                    if table[check, edge] == size:
                        break
                    total[table[check, edge]] += own[check, edge]
            if iteration == iterations:
                break
            for check in range(len(table)):
                degree, product = 0, 1.0
                while degree < table.shape[1] and table[check, degree] < size:
                    odds = math.exp(min(max(total[table[check, degree]] - own[check, degree], -most), most))
                    behind[degree], factors[degree] = product, (1 - odds) / (1 + odds)
                    product, degree = product * factors[degree], degree + 1
                product = 1.0
                for edge in range(degree - 1, -1, -1):
                    others = min(max(behind[edge] * product, -surest), surest)
                    own[check, edge], product = math.log((1 - others) / (1 + others)), product * factors[edge]
    return totals
