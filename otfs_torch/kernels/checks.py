"""Layered min-sum decoding of a quasi-cyclic code. `coding.checks` is its torch form, and has the shapes.

Every inner loop runs over the lifting size Z in single precision. Each column of totals is held twice in a row, and
stays in the rotation of the last check that wrote it. So a cyclic shift is a plain slice.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from otfs_torch.kernels.compiling import inner_kernel, kernel

_ZERO = np.float32(0)
_ONE = np.float32(1)
_LOG_2 = np.float32(np.log(2))


@inner_kernel
def _start(shift: int, rotation: int, size: int) -> int:
    """Where a column that is held in this rotation begins under that shift."""
    return shift - rotation + size if shift < rotation else shift - rotation


@inner_kernel
def _corrected(least: Any, second: Any, scale: Any, reach: Any) -> Any:
    near, far = reach - (second - least), reach - (second + least)
    near, far = near if near > 0 else _ZERO, far if far > 0 else _ZERO
    return scale * (least - _LOG_2 / (reach * reach) * (near * near - far * far))


@inner_kernel
def _update_row(
    edges: ndarray, totals: ndarray, rotations: ndarray, messages: ndarray, work: ndarray, rule: ndarray
) -> None:
    """New messages from one row of the base graph, which go into the totals at once."""
    size = messages.shape[1]
    least = work[0]
    second = work[1]
    third = work[2]
    signs = work[3]
    scale, reach, most = rule[0], rule[1], rule[2]
    for z in range(size):
        least[z], second[z], third[z], signs[z] = most, most, most, _ONE
    for edge in range(len(edges)):
        column = edges[edge, 0]
        own = messages[edge]
        total = totals[column, _start(edges[edge, 1], rotations[column], size) :]
        for z in range(size):
            own[z] = total[z] - own[z]
            signs[z] = -signs[z] if own[z] > 0 else signs[z]
        for z in range(size):  # `min` and `max` would keep this loop from being vectorised.
            magnitude = abs(own[z])
            low = least[z]
            middle = second[z]
            past_low = magnitude if magnitude > low else low
            past_middle = past_low if past_low > middle else middle
            least[z] = magnitude if magnitude < low else low
            second[z] = past_low if past_low < middle else middle
            third[z] = past_middle if past_middle < third[z] else third[z]
    for edge in range(len(edges)):
        total = totals[edges[edge, 0]]
        own = messages[edge]
        rotations[edges[edge, 0]] = edges[edge, 1]
        for z in range(size):
            incoming, low, middle, high = own[z], least[z], second[z], third[z]
            magnitude = _corrected(
                middle if abs(incoming) <= low else low, high if abs(incoming) <= middle else middle, scale, reach
            )
            message = magnitude * (signs[z] if incoming > 0 else -signs[z])
            own[z] = message
            total[z] = incoming + message
        again = total[size:]
        for z in range(size):
            again[z] = total[z]


@inner_kernel
def _checks_hold(edges: ndarray, rows: ndarray, totals: ndarray, rotations: ndarray, signs: ndarray) -> bool:
    for row in range(len(rows) - 1):
        for z in range(len(signs)):
            signs[z] = _ONE
        for edge in range(rows[row], rows[row + 1]):
            column = edges[edge, 0]
            total = totals[column, _start(edges[edge, 1], rotations[column], len(signs)) :]
            for z in range(len(signs)):
                signs[z] = -signs[z] if total[z] > 0 else signs[z]
        failed = 0
        for z in range(len(signs)):
            failed += signs[z] < 0
        if failed:
            return False
    return True


@inner_kernel
def _decode(
    edges: ndarray,
    rows: ndarray,
    totals: ndarray,
    rotations: ndarray,
    messages: ndarray,
    work: ndarray,
    rule: ndarray,
    iterations: int,
) -> bool:
    size = messages.shape[1]
    for edge in range(len(edges)):
        total = totals[edges[edge, 0], edges[edge, 1] :]
        own = messages[edge]
        for z in range(size):
            total[z] += own[z]
    for column in range(len(totals)):
        first, again = totals[column], totals[column, size:]
        for z in range(size):
            first[z] = again[z] = first[z] + again[z]
    for _ in range(iterations):
        for row in range(len(rows) - 1):
            start, stop = rows[row], rows[row + 1]
            _update_row(edges[start:stop], totals, rotations, messages[start:stop], work, rule)
        if _checks_hold(edges, rows, totals, rotations, work[0]):
            return True
    return False


@kernel
def min_sum(
    llr: ndarray, edges: ndarray, rows: ndarray, messages: ndarray, rule: ndarray, iterations: int
) -> tuple[ndarray, ndarray]:
    """The totals, and whether each word's checks hold. It changes the `messages` in place."""
    words, columns, size = llr.shape
    posterior = np.empty_like(llr)
    holds = np.empty(words, np.bool_)
    rotations = np.empty(columns, np.int64)
    totals = np.empty((columns, 2 * size), np.float32)
    work = np.empty((4, size), np.float32)
    for word in range(words):
        totals[:] = 0
        rotations[:] = 0
        for column in range(columns):
            for z in range(size):
                totals[column, z] = llr[word, column, z]
        holds[word] = _decode(edges, rows, totals, rotations, messages[word], work, rule, iterations)
        for column in range(columns):
            total = totals[column, _start(0, rotations[column], size) :]
            for z in range(size):
                posterior[word, column, z] = total[z]
    return posterior, holds
