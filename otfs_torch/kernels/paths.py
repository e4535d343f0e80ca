"""The whitened path fit as compiled loops. `solvers.path_problem` is its torch form, and explains it.

A path's response is a sum over the reduced basis on each axis, so no FFT is needed. Paths are arrays [L, 4] as in
`atoms`; coordinate c of path i is number c L + i.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from otfs_torch.kernels import MAX_MOVE
from otfs_torch.kernels.algebra import clamp, dot, inner_products, inverse, pinned, solve
from otfs_torch.kernels.atoms import Side, abs2, factor
from otfs_torch.kernels.compiling import kernel

_ROUNDING = 16 * float(np.finfo(float).eps)
Split = tuple[ndarray, ndarray, ndarray]  # Kept [V, Q], removed [V, D] and turned [K, V], as in `solvers.whitening`.


class Model(NamedTuple):
    """B frames to fit.

    Attributes:
        delayed, waves: the signal through each delay column of the basis [B, Kb, Q], and the Doppler columns [Kd, Q].
        scale: C^-1/2 of each sample [B, Q], or of each cell if there is a `zak` matrix [N, N].
        leak: T^T [B, D, Q] of a dense whitening, with D = 0 for the others.
        turns: the directions [B, K, Q] of real unknowns, with K = 0 if there are none.
        on_image: the samples are an `ImageProblem`'s, and `delayed` [1, Kb, Kb] and `waves` [Kd, Kd] its two roots.
    """

    delay: Side
    doppler: Side
    samples: ndarray
    delayed: ndarray
    waves: ndarray
    scale: ndarray
    zak: ndarray
    leak: ndarray
    turns: ndarray
    gain_prior: float
    position_prior: float
    on_image: bool


@kernel
def _combine(side: Side, position: float, rows: ndarray) -> ndarray:
    """sum_j beta_j rows[j], and its derivative [2, Q]."""
    beta, out = np.empty((3, len(rows))), np.zeros((2, rows.shape[1]), np.complex128)
    factor(side, position, beta)
    parts, value, slope = rows.view(np.float64), out[0].view(np.float64), out[1].view(np.float64)
    for j in range(len(rows)):
        one, other, part = beta[0, j], beta[1, j], parts[j]
        for n in range(len(part)):
            value[n] += one * part[n]
            slope[n] += other * part[n]
    return out


@kernel
def _split(model: Model, frame: int, vectors: ndarray) -> Split:
    (count, cells), blocks, scale = vectors.shape, len(model.zak), model.scale[frame]
    if blocks:
        rows, trains = cells // blocks, np.empty((count * cells // blocks, blocks), np.complex128)
        for v in range(count):
            for n in range(blocks):
                for m in range(rows):
                    trains[v * rows + m, n] = vectors[v, n * rows + m]
        vectors = inner_products(trains, model.zak).reshape(count, cells)
    for v in range(count):
        for n in range(cells):
            value = vectors[v, n]
            vectors[v, n] = complex(value.real * scale[n], value.imag * (-scale[n] if blocks else scale[n]))
    return vectors, inner_products(vectors, model.leak[frame]), inner_products(model.turns[frame], vectors)


@kernel
def _products(first: Split, second: Split) -> ndarray:
    out, less = inner_products(first[0], second[0]), inner_products(first[1], second[1])
    for a in range(out.shape[0]):
        for b in range(out.shape[1]):
            out[a, b] -= less[a, b].conjugate()
    return out


@kernel
def _whitened(model: Model, frame: int, paths: ndarray) -> Split:
    count, cells = len(paths), model.samples.shape[1]
    vectors = np.empty((3 * count + 1, cells), np.complex128)
    for n in range(cells):
        vectors[3 * count, n] = model.samples[frame, n]
    for i in range(count):
        delayed = _combine(model.delay, paths[i, 2], model.delayed[frame])
        wave, gain = _combine(model.doppler, paths[i, 3], model.waves), complex(paths[i, 0], paths[i, 1])
        for n in range(cells):
            vectors[i, n] = delayed[0, n] * wave[0, n]
            vectors[count + i, n], vectors[2 * count + i, n] = delayed[1, n] * wave[0, n], delayed[0, n] * wave[1, n]
            vectors[3 * count, n] -= gain * vectors[i, n]
    return _split(model, frame, vectors)


@kernel
def _factors(model: Model, frame: int, paths: ndarray) -> Split:
    """On an image each vector is an outer product. These are the factors [3L, Kb] and [3L, Kd], and the residual."""
    count, rows, columns = len(paths), model.delayed.shape[1], len(model.waves)
    left, right = np.empty((3 * count, rows), np.complex128), np.empty((3 * count, columns), np.complex128)
    error = model.samples[frame, :-1].copy().reshape(rows, columns)
    for i in range(count):
        one, other = (
            _combine(model.delay, paths[i, 2], model.delayed[0]),
            _combine(model.doppler, paths[i, 3], model.waves),
        )
        for n in range(columns):
            right[i, n] = right[count + i, n] = other[0, n]
            right[2 * count + i, n] = other[1, n]
        for m in range(rows):
            left[i, m] = left[2 * count + i, m] = one[0, m]
            left[count + i, m], size = one[1, m], complex(paths[i, 0], paths[i, 1]) * one[0, m]
            for n in range(columns):
                error[m, n] -= size * other[0, n]
    return left, right, error


@kernel
def _own_products(model: Model, frame: int, paths: ndarray) -> tuple[ndarray, ndarray, Split]:
    """The inner products [3L + 1, 3L + 1] of responses, slopes and residual, their turned parts, and the vectors."""
    if not model.on_image:
        split = _whitened(model, frame, paths)
        return _products(split, split), split[2], split
    (left, right, error), size, weight = _factors(model, frame, paths), 3 * len(paths), model.scale[frame, 0] ** 2
    by_delay, by_doppler, partial = (
        inner_products(left, left),
        inner_products(right, right),
        inner_products(right, error),
    )
    out, parts = np.empty((size + 1, size + 1), np.complex128), error.reshape(-1).view(np.float64)
    for a in range(size):
        value = 0j
        for m in range(left.shape[1]):
            value += left[a, m].conjugate() * partial[a, m]
        out[a, size], out[size, a] = weight * value, weight * value.conjugate()
        for b in range(size):
            out[a, b] = weight * by_delay[a, b] * by_doppler[a, b]
    out[size, size] = weight * (dot(parts, parts, len(parts)) + abs2(model.samples[frame, -1]))
    return out, np.empty((0, size + 1), np.complex128), (left, right, error)


@kernel
def _coordinate(paths: ndarray, number: int) -> tuple[int, complex]:
    """The vector that a coordinate moves along, and its factor."""
    kind, i = divmod(number, len(paths))
    return max(kind - 1, 0) * len(paths) + i, 1 + 0j if kind == 0 else 1j if kind == 1 else complex(
        paths[i, 0], paths[i, 1]
    )


@kernel
def _along(paths: ndarray, turned: ndarray) -> ndarray:
    """How far each coordinate, and last the residual, moves the real unknowns [4L + 1, K]."""
    out = np.empty((4 * len(paths) + 1, len(turned)))
    for a in range(len(out)):
        row, weight = _coordinate(paths, a) if a < 4 * len(paths) else (3 * len(paths), 1 + 0j)
        for k in range(len(turned)):
            out[a, k] = (weight * turned[k, row]).real
    return out


@kernel
def _information(model: Model, paths: ndarray, products: ndarray, along: ndarray, size: int) -> ndarray:
    information = np.empty((size, size))
    for a in range(size):
        row, weight = _coordinate(paths, a)
        for b in range(a + 1):
            column, other = _coordinate(paths, b)
            value = (weight.conjugate() * products[row, column] * other).real
            information[a, b] = information[b, a] = value - dot(along[a], along[b], along.shape[1])
        prior = model.gain_prior if a < 2 * len(paths) else model.position_prior
        information[a, a] += prior + _ROUNDING * information[a, a]
    return information


@kernel
def _linearise(model: Model, paths: ndarray, products: ndarray, turned: ndarray) -> tuple[float, ndarray, ndarray]:
    """Put the best gains into `paths`, and return the cost, the descent and the information."""
    count, along, turns = len(paths), _along(paths, turned), len(turned)
    cost = products[-1, -1].real - dot(along[-1], along[-1], turns)
    wanted, descent = np.empty(2 * count), np.zeros(4 * count)
    for a in range(2 * count):
        row, weight = _coordinate(paths, a)
        part = paths[row, a // count]
        wanted[a] = (weight.conjugate() * products[row, -1]).real - dot(along[a], along[-1], turns)
        wanted[a], cost = wanted[a] - model.gain_prior * part, cost + model.gain_prior * part**2
    change = wanted.copy()
    solve(_information(model, paths, products, along, 2 * count), change, 2 * count)
    for i in range(count):
        paths[i, 0], paths[i, 1] = paths[i, 0] + change[i], paths[i, 1] + change[count + i]
    along = _along(paths, turned)
    information = _information(model, paths, products, along, 4 * count)
    for a in range(2 * count, 4 * count):
        row, weight = _coordinate(paths, a)
        pull = (weight.conjugate() * products[row, -1]).real - dot(along[a], along[-1], turns)
        descent[a] = pull - dot(information[a], change, 2 * count)
    return cost - dot(wanted, change, 2 * count), descent, information


@kernel
def _newton_step(model: Model, paths: ndarray, descent: ndarray, information: ndarray, damping: float) -> ndarray:
    count, matrix, step = len(paths), information.copy(), descent.copy()
    for a in range(2 * count, 4 * count):
        side = model.delay if a < 3 * count else model.doppler
        matrix[a, a] *= 1 + damping
        if pinned(paths[a % count, a // count], descent[a], side.low, side.high):
            for b in range(4 * count):
                matrix[a, b] = matrix[b, a] = a == b
            step[a] = 0.0
    solve(matrix, step, 4 * count)
    return step


@kernel
def _moved(model: Model, paths: ndarray, step: ndarray) -> ndarray:
    count, reach, moved = len(paths), 1.0, paths.copy()
    for a in range(2 * count, 4 * count):
        reach = max(reach, abs(step[a]) / MAX_MOVE)
    for a in range(4 * count):
        moved[a % count, a // count] += step[a] / reach
    for i in range(count):
        moved[i, 2] = clamp(moved[i, 2], model.delay.low, model.delay.high)
        moved[i, 3] = clamp(moved[i, 3], model.doppler.low, model.doppler.high)
    return moved


@kernel
def _assess(paths: ndarray, information: ndarray, out: ndarray) -> None:
    """Write each path, its two deviations and its significance to `out` [L, 7]."""
    count, own = len(paths), np.empty((4, 4))
    covariance = inverse(information, 4 * count)
    for i in range(count):
        for a in range(4):
            out[i, a] = paths[i, a]
            for b in range(4):
                own[a, b] = covariance[a * count + i, b * count + i]
        precision, real, imag = inverse(own, 4), paths[i, 0], paths[i, 1]
        out[i, 4], out[i, 5] = (max(own[2, 2], 0.0) / 2) ** 0.5, (max(own[3, 3], 0.0) / 2) ** 0.5
        out[i, 6] = precision[0, 0] * real**2 + 2 * precision[0, 1] * real * imag + precision[1, 1] * imag**2


@kernel
def refine(
    model: Model, frames: ndarray, start: ndarray, counts: ndarray, steps: int, converged: float
) -> tuple[ndarray, ndarray]:
    """The cost [B] and the assessed paths [B, L, 7] of the model's `frames` [B], from the first `counts` of `start`."""
    costs, out = np.empty(len(frames)), np.zeros((len(frames), start.shape[1], 7))
    for row, frame in enumerate(frames):
        paths, damping = start[row, : counts[row]].copy(), 0.0
        products, turned, _ = _own_products(model, frame, paths)
        cost, descent, information = _linearise(model, paths, products, turned)
        for _ in range(steps):
            step = _newton_step(model, paths, descent, information, damping)
            if not dot(step, descent, len(step)) > converged:
                break
            trial = _moved(model, paths, step)
            products, turned, _ = _own_products(model, frame, trial)
            local = _linearise(model, trial, products, turned)
            if local[0] < cost:
                paths, (cost, descent, information), damping = trial, local, damping / 5
            else:
                damping = max(damping * 10, 1e-2)
        costs[row] = cost
        _assess(paths, information, out[row])
    return costs, out


@kernel
def _candidates(model: Model, frame: int, split: Split, delays: ndarray, waves: ndarray) -> Split:
    """The candidates' products [3L + 1, G] with the vectors of `split`, their energies [1, G], and turned parts."""
    count, rows = len(delays) * len(waves), model.delayed[0 if model.on_image else frame]
    delayed = np.empty((len(delays), rows.shape[1]), np.complex128)
    for g, position in enumerate(delays):
        combined = _combine(model.delay, position, rows)
        for n in range(rows.shape[1]):
            delayed[g, n] = combined[0, n]
    energies = np.empty((1, count), np.complex128)
    if model.on_image:
        weight, cross = model.scale[frame, 0] ** 2, np.empty((len(split[0]) + 1, count), np.complex128)
        by_delay, by_doppler = inner_products(split[0], delayed), inner_products(split[1], waves)
        seen = inner_products(delayed, inner_products(waves, split[2]))
        own_delay, own_doppler = inner_products(delayed, delayed), inner_products(waves, waves)
        for number in range(count):
            g, h = divmod(number, len(waves))
            energies[0, number] = weight * own_delay[g, g] * own_doppler[h, h]
            cross[-1, number] = weight * seen[g, h].conjugate()
            for a in range(len(by_delay)):
                cross[a, number] = weight * by_delay[a, g] * by_doppler[a, h]
        return cross, energies, np.empty((0, count), np.complex128)
    vectors = np.empty((count, waves.shape[1]), np.complex128)
    for g in range(len(delays)):
        for h in range(len(waves)):
            for n in range(waves.shape[1]):
                vectors[g * len(waves) + h, n] = delayed[g, n] * waves[h, n]
    new = _split(model, frame, vectors)
    whole, part = new[0].view(np.float64), new[1].view(np.float64)
    for g in range(count):
        energies[0, g] = dot(whole[g], whole[g], whole.shape[1]) - dot(part[g], part[g], part.shape[1])
    return _products(split, new), energies, new[2]


@kernel
def candidate_scores(
    model: Model, frames: ndarray, start: ndarray, counts: ndarray, delays: ndarray, waves: ndarray
) -> ndarray:
    """The fall in cost [B, G] for a new path at each of the `delays` with each of the Doppler vectors `waves`."""
    scores = np.empty((len(frames), len(delays) * len(waves)))
    for row, frame in enumerate(frames):
        paths, size = start[row, : counts[row]].copy(), 4 * counts[row]
        products, own_turned, split = _own_products(model, frame, paths)
        _, descent, information = _linearise(model, paths, products, own_turned)
        (cross, energies, turned), along = _candidates(model, frame, split, delays, waves), _along(paths, own_turned)
        covariance, overlap = inverse(information, size), np.empty((2, size))
        for g in range(scores.shape[1]):
            for a in range(size):
                source, weight = _coordinate(paths, a)
                value = weight.conjugate() * cross[source, g]
                for k in range(len(turned)):
                    value -= along[a, k] * turned[k, g]
                overlap[0, a], overlap[1, a] = value.real, value.imag
            pull, skew = cross[-1, g], 0j
            mean = energies[0, g].real + model.gain_prior
            for k in range(len(turned)):
                value = turned[k, g]
                pull, mean, skew = pull - along[-1, k] * value, mean - abs2(value) / 2, skew + value * value / 2
            for a in range(size):
                solved = complex(dot(covariance[a], overlap[0], size), dot(covariance[a], overlap[1], size))
                value = complex(overlap[0, a], overlap[1, a])
                pull, mean, skew = (
                    pull - solved * descent[a],
                    mean - (value.conjugate() * solved).real / 2,
                    skew + value * solved / 2,
                )
            fall = mean * abs2(pull) + (skew.conjugate() * pull * pull).real
            scores[row, g] = fall / max(mean**2 - abs2(skew), model.gain_prior * abs(mean) / 2)
    return scores
