"""The fit of paths as compiled loops. `solvers.fit` is its torch form, and explains it.

A path's response is a sum over the reduced basis on each axis, so no FFT is needed. `theta` is [2, L] and `gains` are
[L, A]. The vectors of a frame are the L atoms, their 2 L slopes, and the A residuals.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from otfs_torch.kernels import MAX_MOVE
from otfs_torch.kernels.algebra import clamp, dot, inner_products, inverse, inverse_root, pinned, solve
from otfs_torch.kernels.atoms import Side, abs2, factor
from otfs_torch.kernels.compiling import kernel

_ROUNDING = 16 * float(np.finfo(float).eps)
Split = tuple[ndarray, ndarray, ndarray]  # The parts of `Covariance.split` and `along_real`, or an image's factors.


class Columns(NamedTuple):
    """The signal through each delay column of the basis [B, Kb, Q], and the Doppler columns [Kd, Q].

    `on_image`, they are the image's two roots [1, Kb, Kb] and [Kd, Kd], and an atom is an outer product.
    """

    delay: Side
    doppler: Side
    delayed: ndarray
    waves: ndarray
    on_image: bool


class Model(NamedTuple):
    """B frames of `samples` [B, A, Q] to fit.

    Attributes:
        scale: C^-1/2 of each sample [B, Q], or of each cell if there is a `zak` matrix [N, N].
        low_rank, real_rows: T^T [B, D, Q] and R [B, K A, Q] of the covariance. D and K may be zero.
    """

    columns: Columns
    samples: ndarray
    scale: ndarray
    zak: ndarray
    low_rank: ndarray
    real_rows: ndarray
    gain_prior: float
    position_prior: float


class Local(NamedTuple):
    """As in the torch form, for one frame, with `coupling` as [J + K, L A]."""

    cost: float
    gains: ndarray
    descent: ndarray
    information: ndarray
    curvature: ndarray
    root: ndarray
    coupling: ndarray
    change: ndarray
    unknowns: ndarray


@kernel
def combine(side: Side, position: float, rows: ndarray) -> ndarray:
    """sum_j beta_j rows[j], and its derivative [2, Q]."""
    beta = np.empty((3, len(rows)))
    out = np.zeros((2, rows.shape[1]), np.complex128)
    factor(side, position, beta)
    parts = rows.view(np.float64)
    value = out[0].view(np.float64)
    slope = out[1].view(np.float64)
    for j in range(len(rows)):
        one = beta[0, j]
        other = beta[1, j]
        part = parts[j]
        for n in range(len(part)):
            value[n] += one * part[n]
            slope[n] += other * part[n]
    return out


@kernel
def split_of(model: Model, frame: int, vectors: ndarray) -> Split:
    count, cells = vectors.shape
    blocks = len(model.zak)
    scale = model.scale[frame]
    if blocks:
        rows = cells // blocks
        trains = np.empty((count * cells // blocks, blocks), np.complex128)
        for v in range(count):
            for n in range(blocks):
                for m in range(rows):
                    trains[v * rows + m, n] = vectors[v, n * rows + m]
        vectors = inner_products(trains, model.zak).reshape(count, cells)
    for v in range(count):
        for n in range(cells):
            value = vectors[v, n]
            vectors[v, n] = complex(value.real * scale[n], value.imag * (-scale[n] if blocks else scale[n]))
    return vectors, inner_products(vectors, model.low_rank[frame]), inner_products(model.real_rows[frame], vectors)


@kernel
def products_of(first: Split, second: Split) -> ndarray:
    out, less = inner_products(first[0], second[0]), inner_products(first[1], second[1])
    for a in range(out.shape[0]):
        for b in range(out.shape[1]):
            out[a, b] -= less[a, b].conjugate()
    return out


@kernel
def _on_samples(model: Model, frame: int, theta: ndarray, gains: ndarray) -> tuple[ndarray, ndarray, Split]:
    count, antennas = gains.shape
    cells = model.samples.shape[2]
    columns = model.columns
    vectors = np.empty((3 * count + antennas, cells), np.complex128)
    for a in range(antennas):
        for n in range(cells):
            vectors[3 * count + a, n] = model.samples[frame, a, n]
    for i in range(count):
        delayed = combine(columns.delay, theta[0, i], columns.delayed[frame])
        wave = combine(columns.doppler, theta[1, i], columns.waves)
        for n in range(cells):
            vectors[i, n] = delayed[0, n] * wave[0, n]
            vectors[count + i, n] = delayed[1, n] * wave[0, n]
            vectors[2 * count + i, n] = delayed[0, n] * wave[1, n]
        for a in range(antennas):
            gain = gains[i, a]
            error = vectors[3 * count + a]
            atom = vectors[i]
            for n in range(cells):
                error[n] -= gain * atom[n]
    split = split_of(model, frame, vectors)
    return products_of(split, split), split[2], split


@kernel
def _on_image(model: Model, frame: int, theta: ndarray, gains: ndarray) -> tuple[ndarray, ndarray, Split]:
    """Each vector is an outer product. Its `Split` is the factors [3L, Kb] and [3L, Kd], and the error [A Kb, Kd]."""
    count, antennas = gains.shape
    columns = model.columns
    weight = model.scale[frame, 0] ** 2
    size = 3 * count
    rows = columns.delayed.shape[1]
    width = len(columns.waves)
    left = np.empty((size, rows), np.complex128)
    right = np.empty((size, width), np.complex128)
    error = model.samples[frame, :, :-1].copy().reshape(antennas * rows, width)
    for i in range(count):
        one = combine(columns.delay, theta[0, i], columns.delayed[0])
        other = combine(columns.doppler, theta[1, i], columns.waves)
        for n in range(width):
            right[i, n] = right[count + i, n] = other[0, n]
            right[2 * count + i, n] = other[1, n]
        for m in range(rows):
            left[i, m] = left[2 * count + i, m] = one[0, m]
            left[count + i, m] = one[1, m]
            for a in range(antennas):
                value = gains[i, a] * one[0, m]
                for n in range(width):
                    error[a * rows + m, n] -= value * other[0, n]
    by_delay = inner_products(left, left)
    by_doppler = inner_products(right, right)
    seen = inner_products(right, error)
    out = np.zeros((size + antennas, size + antennas), np.complex128)
    for v in range(size):
        for a in range(antennas):
            for m in range(rows):
                out[v, size + a] += weight * left[v, m].conjugate() * seen[v, a * rows + m]
        for w in range(size):
            out[v, w] = weight * by_delay[v, w] * by_doppler[v, w]
    parts = error.reshape(antennas, -1).view(np.float64)
    for a in range(antennas):
        out[size + a, size + a] = weight * (dot(parts[a], parts[a], parts.shape[1]) + abs2(model.samples[frame, a, -1]))
    return out, np.empty((0, size + antennas), np.complex128), (left, right, error)


@kernel
def linearise(model: Model, frame: int, theta: ndarray, start: ndarray) -> tuple[Local, Split]:
    if model.columns.on_image:
        products, turned, split = _on_image(model, frame, theta, start)
    else:
        products, turned, split = _on_samples(model, frame, theta, start)
    count, antennas = start.shape
    prior = model.gain_prior
    places = 2 * count
    real_unknowns = len(turned) // antennas
    errors = 3 * count
    size = places + real_unknowns
    cost = 0.0
    root = inverse_root(products, count, prior, _ROUNDING)
    wanted = np.zeros(count * antennas, np.complex128)
    coupling = np.zeros((size, count * antennas), np.complex128)
    for a in range(antennas):
        cost += products[errors + a, errors + a].real
        for i in range(count):
            for m in range(i + 1):
                wanted[i * antennas + a] += root[i, m] * (products[m, errors + a] - prior * start[m, a])
                for k in range(real_unknowns):
                    coupling[places + k, i * antennas + a] += root[i, m] * turned[k * antennas + a, m].conjugate()
            cost += prior * abs2(start[i, a]) - abs2(wanted[i * antennas + a])

    parts = coupling.view(np.float64)
    width = 2 * len(wanted)
    information = np.empty((size, size))
    pull = np.zeros(real_unknowns)
    own = np.empty((real_unknowns, real_unknowns))
    for k in range(real_unknowns):
        for a in range(antennas):
            pull[k] += turned[k * antennas + a, errors + a].real
        pull[k] -= dot(parts[places + k], wanted.view(np.float64), width)
        for m in range(real_unknowns):
            own[k, m] = (k == m) * (1 + 1e-9) - dot(parts[places + k], parts[places + m], width)
            information[places + k, places + m] = own[k, m]
    unknowns = pull.copy()
    change = np.zeros((count, antennas), np.complex128)
    solve(own, unknowns, real_unknowns)
    for i in range(count):
        for a in range(antennas):
            value = wanted[i * antennas + a]
            for k in range(real_unknowns):
                value -= unknowns[k] * coupling[places + k, i * antennas + a]
            for m in range(i + 1):
                change[m, a] += root[i, m].conjugate() * value

    gains = start + change
    descent = np.zeros(size)
    curvature = np.empty(places)
    for j in range(places):
        gain = gains[j % count]
        for i in range(count):
            value = 0j
            for m in range(i + 1):
                value += root[i, m] * products[m, count + j]
            for a in range(antennas):
                coupling[j, i * antennas + a] = value * gain[a]
        for a in range(antennas):
            value = products[count + j, errors + a]
            for m in range(count):
                value -= products[count + j, m] * change[m, a]
            descent[j] += (gain[a].conjugate() * value).real
        for n in range(j + 1):
            value = 0j
            for a in range(antennas):
                value += gain[a].conjugate() * gains[n % count, a]
            direct = (value * products[count + j, count + n]).real
            if n == j:
                direct = curvature[j] = direct * (1 + _ROUNDING) + model.position_prior
            information[j, n] = information[n, j] = direct - dot(parts[j], parts[n], width)
        for k in range(real_unknowns):
            along = 0.0
            for a in range(antennas):
                along += (turned[k * antennas + a, count + j] * gain[a]).real
            descent[j] = descent[j] - unknowns[k] * along
            curvature[j] = curvature[j] - along**2
            information[j, places + k] = information[places + k, j] = along - dot(parts[j], parts[places + k], width)
    cost -= dot(pull, unknowns, real_unknowns)
    return Local(cost, gains, descent, information, curvature, root, coupling, change, unknowns), split


@kernel
def _newton_step(model: Model, theta: ndarray, local: Local, damping: float) -> ndarray:
    count = theta.shape[1]
    matrix = local.information.copy()
    step = local.descent.copy()
    for j in range(2 * count):
        side = model.columns.delay if j < count else model.columns.doppler
        matrix[j, j] += damping * local.curvature[j]
        if pinned(theta[j // count, j % count], step[j], side.low, side.high):
            for n in range(len(step)):
                matrix[j, n] = matrix[n, j] = j == n
            step[j] = 0.0
    solve(matrix, step, len(step))
    return step


@kernel
def _moved(model: Model, theta: ndarray, step: ndarray) -> ndarray:
    count = theta.shape[1]
    reach = 1.0
    moved = np.empty_like(theta)
    for j in range(2 * count):
        reach = max(reach, abs(step[j]) / MAX_MOVE)
    for j in range(2 * count):
        side = model.columns.delay if j < count else model.columns.doppler
        moved[j // count, j % count] = clamp(theta[j // count, j % count] + step[j] / reach, side.low, side.high)
    return moved


@kernel
def _assess(theta: ndarray, local: Local, slots: ndarray, gains: ndarray, table: ndarray) -> None:
    """Write to the `slots` of `gains` [L, A], and of the `table` [6, L] of theta, deviations and significance."""
    count, antennas = local.gains.shape
    size = len(local.descent)
    covariance = inverse(local.information, size)
    following = np.empty((size, antennas), np.complex128)
    parts = following.view(np.float64)
    matrix = np.empty((size, size))
    pull = np.empty(size)
    for i, slot in enumerate(slots):
        variance = 0.0
        moved = 0.0
        gain = local.gains[i].view(np.float64)
        following.fill(0)
        for m in range(i, count):
            variance += abs2(local.root[m, i])
            for j in range(size):
                for a in range(antennas * (j != i and j != count + i)):
                    following[j, a] += local.root[m, i].conjugate() * local.coupling[j, m * antennas + a]
        for j in range(size):
            pull[j] = dot(parts[j], gain, 2 * antennas) / variance
            moved += dot(parts[j], parts[j], 2 * antennas) * max(covariance[j, j], 0.0) / (2 * antennas)
            for n in range(j + 1):
                held = j == i or j == count + i or n == i or n == count + i
                matrix[j, n] = (
                    j == n if held else local.information[j, n] + dot(parts[j], parts[n], 2 * antennas) / variance
                )
        solved = pull.copy()
        solve(matrix, solved, size)
        for a in range(antennas):
            gains[slot, a] = local.gains[i, a]
        for side in range(2):
            j = side * count + i
            table[side, slot] = theta[side, i]
            table[2 + side, slot] = math.sqrt(max(covariance[j, j], 0.0) / 2)
        table[4, slot] = math.sqrt(variance + moved)
        table[5, slot] = dot(gain, gain, 2 * antennas) / variance - dot(pull, solved, size)


@kernel
def active_ones(theta: ndarray, gains: ndarray, active: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    slots = np.nonzero(active)[0]
    places = np.empty((2, len(slots)))
    own = np.empty((len(slots), gains.shape[1]), np.complex128)
    for i, slot in enumerate(slots):
        places[0, i], places[1, i] = theta[0, slot], theta[1, slot]
        for a in range(gains.shape[1]):
            own[i, a] = gains[slot, a]
    return slots, places, own


@kernel
def fit(
    model: Model, frames: ndarray, places: ndarray, start: ndarray, active: ndarray, steps: int, converged: float
) -> tuple[ndarray, ndarray, ndarray]:
    """The cost [B], gains [B, L, A] and table [B, 6, L] of the model's `frames` [B], from these sources."""
    costs = np.empty(len(frames))
    gains = np.zeros_like(start)
    tables = np.zeros((len(frames), 6, start.shape[1]))
    for row, frame in enumerate(frames):
        slots, theta, first = active_ones(places[row], start[row], active[row])
        damping = 0.0
        local = linearise(model, frame, theta, first)[0]
        for _ in range(steps):
            step = _newton_step(model, theta, local, damping)
            if not dot(step, local.descent, len(step)) > converged:
                break
            moved = _moved(model, theta, step)
            trial = linearise(model, frame, moved, local.gains)[0]
            if trial.cost < local.cost:
                theta = moved
                local = trial
                damping = damping / 5
            else:
                damping = max(damping * 10, 1e-2)
        costs[row] = local.cost
        _assess(theta, local, slots, gains[row], tables[row])
    return costs, gains, tables
