"""The compiled twin of `Problem.best_candidate`."""

import math

import numpy as np
from numpy import ndarray

from otfs_torch.kernels.algebra import dot, inner_products, inverse, solve
from otfs_torch.kernels.atoms import Side, abs2
from otfs_torch.kernels.compiling import kernel
from otfs_torch.kernels.fit import Local, Model, Split, active_ones, combine, linearise, products_of, split_of


@kernel
def _along(side: Side, positions: ndarray, rows: ndarray) -> ndarray:
    out = np.empty((len(positions), rows.shape[1]), np.complex128)
    for g, position in enumerate(positions):
        combined = combine(side, position, rows)
        for n in range(rows.shape[1]):
            out[g, n] = combined[0, n]
    return out


@kernel
def _candidates(model: Model, frame: int, split: Split, delayed: ndarray, waves: ndarray) -> Split:
    """The candidates' products [3L + A, G] with the vectors of `split`, their energies [1, G], and turned parts."""
    count = len(delayed) * len(waves)
    antennas = model.samples.shape[1]
    energies = np.empty((1, count), np.complex128)
    if model.columns.on_image:
        weight = model.scale[frame, 0] ** 2
        size = len(split[0])
        rows = delayed.shape[1]
        cross = np.empty((size + antennas, count), np.complex128)
        by_delay = inner_products(split[0], delayed)
        by_doppler = inner_products(split[1], waves)
        seen = inner_products(delayed, inner_products(waves, split[2]).reshape(-1, rows))
        own_delay = inner_products(delayed, delayed)
        own_doppler = inner_products(waves, waves)
        for number in range(count):
            g, h = divmod(number, len(waves))
            energies[0, number] = weight * own_delay[g, g] * own_doppler[h, h]
            for a in range(antennas):
                cross[size + a, number] = weight * seen[g, h * antennas + a].conjugate()
            for v in range(size):
                cross[v, number] = weight * by_delay[v, g] * by_doppler[v, h]
        return cross, energies, np.empty((0, count), np.complex128)
    vectors = np.empty((count, waves.shape[1]), np.complex128)
    for g in range(len(delayed)):
        for h in range(len(waves)):
            for n in range(waves.shape[1]):
                vectors[g * len(waves) + h, n] = delayed[g, n] * waves[h, n]
    new = split_of(model, frame, vectors)
    whole, part = new[0].view(np.float64), new[1].view(np.float64)
    for g in range(count):
        energies[0, g] = dot(whole[g], whole[g], whole.shape[1]) - dot(part[g], part[g], part.shape[1])
    return products_of(split, new), energies, new[2]


@kernel
def _score(model: Model, local: Local, candidates: Split, scores: ndarray) -> None:
    count, antennas = local.gains.shape
    size = len(local.descent)
    cross, energies, turned = candidates
    covariance = inverse(local.information, size)
    step = local.descent.copy()
    along = np.empty((2, size))
    solve(local.information.copy(), step, size)
    seen, pull = np.empty(count, np.complex128), np.empty(antennas, np.complex128)
    overlap = np.empty((size, antennas), np.complex128)
    for g in range(len(scores)):
        mean = energies[0, g].real + model.gain_prior
        skew = 0j
        power = 0.0
        for i in range(count):
            value = 0j
            for m in range(i + 1):
                value += local.root[i, m] * cross[m, g]
            seen[i] = value
            mean = mean - abs2(value)
        for a in range(antennas):
            total = cross[3 * count + a, g]
            for i in range(count):
                total -= local.change[i, a].conjugate() * cross[i, g]
            for j in range(size):
                if j < 2 * count:
                    value = local.gains[j - count * (j >= count), a].conjugate() * cross[count + j, g]
                else:
                    value = turned[(j - 2 * count) * antennas + a, g]
                    total -= local.unknowns[j - 2 * count] * value
                for i in range(count):
                    value -= local.coupling[j, i * antennas + a].conjugate() * seen[i]
                overlap[j, a] = value
                total = total - step[j] * value
            pull[a] = total
            power = power + abs2(total)
        unit = 1 / (math.sqrt(power) + 1e-300)
        for j in range(size):
            value = 0j
            for a in range(antennas):
                value += overlap[j, a] * pull[a].conjugate()
            along[0, j], along[1, j] = unit * value.real, unit * value.imag
        for j in range(size):
            real = imag = 0.0
            for n in range(size):
                real = real + covariance[j, n] * along[0, n]
                imag = imag + covariance[j, n] * along[1, n]
            mean -= (along[0, j] * real + along[1, j] * imag) / 2
            skew += complex(along[0, j], along[1, j]) * complex(real, imag) / 2
        scores[g] = power * (mean + skew.real) / max(mean**2 - abs2(skew), model.gain_prior * abs(mean) / 2)


@kernel
def candidate_scores(
    model: Model, frames: ndarray, places: ndarray, start: ndarray, active: ndarray, delays: ndarray, dopplers: ndarray
) -> ndarray:
    """The fall in cost [B, G] for a new path at each of the `delays` with each of the `dopplers`."""
    columns = model.columns
    scores = np.empty((len(frames), len(delays) * len(dopplers)))
    waves = _along(columns.doppler, dopplers, columns.waves)
    for row, frame in enumerate(frames):
        _, theta, gains = active_ones(places[row], start[row], active[row])
        local, split = linearise(model, frame, theta, gains)
        delayed = _along(columns.delay, delays, columns.delayed[0 if columns.on_image else frame])
        _score(model, local, _candidates(model, frame, split, delayed, waves), scores[row])
    return scores
