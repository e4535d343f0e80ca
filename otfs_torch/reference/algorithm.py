"""The paper's Algorithms 1 and 2 on the full Q x Q channel vector, one frame at a time."""

from collections.abc import Iterator
from math import hypot
from typing import NamedTuple

import numpy as np

from otfs_torch.reference.model import Model

WINDOW = (-0.5, 2.0), (-2.0, 2.0)  # Delay and Doppler, in bins.
GRIDS = [np.linspace(low, high, round(4 * (high - low)) + 1) for low, high in WINDOW]
THRESHOLD = np.sqrt(np.pi / 2) + 6 * np.sqrt(1 - np.pi / 4)

Atom = tuple[complex, float, float]  # Gain, delay, Doppler.


class Iterate(NamedTuple):
    """Algorithm 2 after one more iteration."""

    atoms: list[Atom]
    h: np.ndarray
    symbols: np.ndarray
    objective: float
    penalty: float
    inner_iterations: int


def best_atom(model: Model, residual: np.ndarray, on_grid: list[np.ndarray]) -> Atom:
    """max |<a, residual>| over the window, by a grid search and Newton's method: the correlation, and where."""
    power = abs(on_grid[1] @ residual @ on_grid[0].T).T
    row, column = np.unravel_index(power.argmax(), power.shape)
    delay, doppler = float(GRIDS[0][row]), float(GRIDS[1][column])
    (first_l, last_l), (first_k, last_k) = WINDOW
    for _ in range(7):
        by_delay, by_doppler = model.rates * model.steering(delay), model.rates * model.steering(doppler)
        (c, c_l, c_ll), (c_k, c_lk, _), (c_kk, _, _) = (by_doppler.conj() @ residual @ by_delay.T).tolist()
        found = c, delay, doppler
        pull_l, pull_k = (c_l / c).real, (c_k / c).real
        ll, kk = -(c_ll / c).real - abs(c_l / c) ** 2, -(c_kk / c).real - abs(c_k / c) ** 2
        lk = -(c_lk / c + (c_l / c).conjugate() * c_k / c).real
        if (delay <= first_l and pull_l < 0) or (delay >= last_l and pull_l > 0):
            pull_l, ll, lk = 0, 1, 0
        if (doppler <= first_k and pull_k < 0) or (doppler >= last_k and pull_k > 0):
            pull_k, kk, lk = 0, 1, 0
        # Away from a peak, add curvature until the step goes uphill by a quarter of a bin at most.
        shift = max(0, 4 * hypot(pull_l, pull_k) + 1e-12 - (ll + kk) / 2 + hypot((ll - kk) / 2, lk))
        ll, kk = ll + shift, kk + shift
        step_l, step_k = kk * pull_l - lk * pull_k, ll * pull_k - lk * pull_l
        if hypot(step_l, step_k) <= 1e-9 * (determinant := ll * kk - lk**2):
            break
        delay = min(max(delay + step_l / determinant, first_l), last_l)
        doppler = min(max(doppler + step_k / determinant, first_k), last_k)
    return found


def algorithm_1(
    model: Model, target: np.ndarray, alpha: float, eta: float, eps: float, start: list[Atom], max_steps: int
) -> tuple[list[Atom], int]:
    """argmin alpha |h - target|^2 / 2 + eta |h|_A by coordinate descent from `start`: atoms and steps."""
    on_grid = [model.steering(GRIDS[0]), model.steering(-GRIDS[1])]
    lowered = eta * (1 - eps / (alpha * np.linalg.norm(target) ** 2 / eta + eps))
    atoms, i = list(start), 0
    residual = target - sum(gain * model.atom(*where) for gain, *where in atoms)

    def shrink(correlation: complex) -> complex:
        return correlation / model.Q**2 * max(0, 1 - lowered / (alpha * abs(correlation)))

    for step in range(max_steps):
        if i < len(atoms):
            gain, *where = atoms.pop(i)
            residual += gain * model.atom(*where)
            correlation, delay, doppler = best_atom(model, residual, on_grid)
            if gain := shrink(correlation):
                atoms.insert(i, (gain, delay, doppler))
                residual -= gain * model.atom(delay, doppler)
                i += 1
            continue
        i = 0
        if abs(eta * sum(abs(a[0]) for a in atoms) - alpha * np.vdot(residual, target - residual).real) < eps:
            correlation, delay, doppler = best_atom(model, residual, on_grid)
            if alpha * abs(correlation) <= eta:
                return atoms, step
            atoms.append((shrink(correlation), delay, doppler))
            residual -= atoms[-1][0] * model.atom(delay, doppler)
    return atoms, max_steps


def merge(atoms: list[Atom], radius: float = 0.03) -> list[Atom]:
    """Merge atoms of like phase within `radius` bins, strongest first."""
    merged: list[Atom] = []
    for gain, *where in sorted(atoms, key=lambda atom: -abs(atom[0])):
        for index, (other, *there) in enumerate(merged):
            if abs(np.subtract(where, there)).max() < radius and (gain * np.conj(other)).real > 0:
                delay, doppler = np.average([where, there], axis=0, weights=[abs(gain), abs(other)])
                merged[index] = gain + other, delay, doppler
                break
        else:
            merged.append((gain, where[0], where[1]))
    return merged


def algorithm_2(
    model: Model,
    r: np.ndarray,
    noise_var: float,
    accelerated: bool = True,
    warm_start: bool = True,
    max_iterations: int = 400,
    max_steps: int = 1000,
) -> Iterator[Iterate]:
    """Yield each iterate for the samples r, until the channel and the symbols have converged."""
    Q, to_samples = model.Q, model.to_samples
    y = to_samples.conj().T @ r
    H = model.read_off(y)
    x = x_before = np.linalg.solve(H.conj().T @ H + noise_var * np.eye(Q), H.conj().T @ y)[model.data]
    h = h_before = Q * model.F * (to_samples @ H @ model.to_spectrum.conj().T)
    xi, rho, bound = 1.0, 0.05, 0.0
    atoms: list[Atom] = []
    for t in range(max_iterations):
        xi_before, xi = xi, (1 + np.sqrt(1 + 4 * xi**2)) / 2 if t else 1.0
        momentum = accelerated * (xi_before - 1) / xi

        s = model.spectrum(x)
        S = model.F.conj() * s  # S h is the row sums of S * h.
        alpha, eta = np.vdot(s, s).real / Q, THRESHOLD * np.sqrt(noise_var) * float(np.linalg.norm(s))
        ahead = h + momentum * (h - h_before)
        target = ahead + S.conj() * (r - (S * ahead).sum(1))[:, None] / alpha
        start = merge(atoms) if warm_start else []
        atoms, steps = algorithm_1(model, target, alpha, eta, 1e-2 / (1 + t / 10) ** 1.1, start, max_steps)
        h_before, h = h, sum((gain * model.atom(*where) for gain, *where in atoms), np.zeros_like(h))

        H = model.effective(h)
        y_data, H_data = y - H @ model.pilot, H[:, model.data]
        beta = np.linalg.eigvalsh(H_data.conj().T @ H_data)[-1] + 1e-8
        ahead = x + momentum * (x - x_before)
        descent = H_data.conj().T @ (y_data - H_data @ ahead) + 2 * rho * x
        x_before, x = x, model.project(ahead + descent / beta)

        symbols_converged = np.linalg.norm(x - x_before) ** 2 <= 1e-4
        lipschitz = beta * np.sqrt(len(x)) + np.sqrt(beta) * np.linalg.norm(y_data)
        bound = max(bound, lipschitz / np.sin(np.pi / model.order))
        if symbols_converged or t % 10 == 0:
            rho = min(1.1 * rho, bound)
        misfit = np.linalg.norm(y_data - H_data @ x) ** 2 / 2 - rho * np.linalg.norm(x) ** 2
        yield Iterate(atoms, h, x, float(misfit + eta * sum(abs(a[0]) for a in atoms)), rho, steps)
        if symbols_converged and np.linalg.norm(h - h_before) <= 1e-2:
            return
