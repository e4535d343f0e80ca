"""The prox problem in the reduced basis, and the pieces that its two solvers share.

    minimise  |C - sum_i c_i a(l_i, k_i)|^2 / 2 + threshold sum_i |c_i|

Atoms are held as `Paths` with centred gains. A complex [Kb, Kd] array is held as real [2 Kb, Kd].
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.kernels import MAX_MOVE, array, tensor_like
from otfs_torch.solvers.basis import Basis
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import abs2


@dataclass(frozen=True, eq=False)
class Problem(Bundle):
    """`target` [B, 2 Kb, Kd], with `threshold` and the `tolerance` of the duality gap [B]."""

    basis: Basis
    target: Tensor
    threshold: Tensor
    tolerance: Tensor


def packed(paths: Paths, slots: int) -> np.ndarray:
    """A new array [B, slots, 4] of Re g, Im g, delay and Doppler, as the kernels take paths."""
    values = np.zeros((len(paths.gain), slots, 4))
    gain = array(paths.gain) * paths.active.numpy()
    used = paths.gain.shape[1]
    for column, part in enumerate((gain.real, gain.imag, array(paths.delay), array(paths.doppler))):
        values[:, :used, column] = part
    return values


def solved_by(
    kernel: Callable[..., np.ndarray], problem: Problem, atoms: np.ndarray, *options: Any
) -> tuple[Paths, Tensor]:
    """The atoms [B, L] and steps [B] of a compiled solver, which starts from the `packed` atoms."""
    sides = (factor.for_kernels() for factor in (problem.basis.delay, problem.basis.doppler))
    steps = kernel(*sides, *map(array, (problem.target, problem.threshold, problem.tolerance)), atoms, *options)
    active = (atoms[..., 0] != 0) | (atoms[..., 1] != 0)
    used = int(active.any(0).sum())
    atoms = atoms[:, :used] * active[:, :used, None]
    active = active[:, :used].copy()
    parts = (atoms[..., 0] + 1j * atoms[..., 1], atoms[..., 2].copy(), atoms[..., 3].copy(), active)
    return Paths(*(tensor_like(part, problem.target) for part in parts)), torch.from_numpy(steps)


def factors(basis: Basis, delay: Tensor, doppler: Tensor, orders: int) -> tuple[Tensor, Tensor]:
    """Both factors [B, orders, L, K] of the atoms at [B, L]."""
    return basis.delay.atoms(delay, orders), basis.doppler.atoms(doppler, orders)


def subtract(target: Tensor, gain: Tensor, by_delay: Tensor, by_doppler: Tensor) -> Tensor:
    """`target` minus the atoms with these `factors` and `gain` [B, L]."""
    left = (torch.view_as_real(gain)[..., None] * by_delay[:, 0, :, None]).flatten(2)
    return torch.baddbmm(target, left.mT, by_doppler[:, 0], alpha=-1)


def correlations(residual: Tensor, by_delay: Tensor, by_doppler: Tensor) -> Tensor:
    """<a, residual> and its derivatives [B, L, by Doppler, by delay], for `factors` of any order."""
    count, orders, slots, size = by_delay.shape
    partial = by_doppler.transpose(1, 2).flatten(1, 2) @ residual.mT
    both = partial.view(count * slots, 2 * orders, size) @ by_delay.permute(0, 2, 3, 1).flatten(0, 1)
    return torch.complex(*both.view(count, slots, orders, 2, orders).unbind(3))


def grid_power(basis: Basis, residual: Tensor) -> Tensor:
    """|<a, residual>|^2 [B, Gb, Gd] on the search grid."""
    partial = (residual @ basis.doppler.grid_atoms(residual).T).unflatten(1, (2, -1))
    real, imag = (basis.delay.grid_atoms(residual) @ partial).unbind(1)
    return torch.addcmul(real * real, imag, imag)


def grid_peak(basis: Basis, power: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The largest `power` [B], and its delay and Doppler [B, 1]."""
    value, cell = power.flatten(1).max(1, keepdim=True)
    columns = power.shape[2]
    return value[:, 0], basis.delay.grid(power)[cell // columns], basis.doppler.grid(power)[cell % columns]


def pinned(position: Tensor, pull: Tensor, window: tuple[float, float]) -> Tensor:
    """Where a coordinate sits on the window's edge and is pulled outward."""
    return (position <= window[0]) & (pull < 0) | (position >= window[1]) & (pull > 0)


def lowest_eigenvalue(first: Tensor, cross: Tensor, second: Tensor) -> Tensor:
    """Of the symmetric matrices [[first, cross], [cross, second]]."""
    return (first + second) / 2 - torch.hypot((first - second) / 2, cross)


def climb(basis: Basis, residual: Tensor, delay: Tensor, doppler: Tensor, steps: int) -> Paths:
    """Newton ascent of |<a, residual>|^2 from [B, L], inside the window. The gain is the correlation there."""
    tiny = torch.finfo(delay.dtype).tiny ** 0.25
    for _ in range(steps):
        local = correlations(residual, *factors(basis, delay, doppler, 3))
        value, slope_l, slope_k = local[..., 0, 0], local[..., 0, 1], local[..., 1, 0]
        turned = (local * value.conj()[..., None, None]).real
        pull_l, pull_k = turned[..., 0, 1], turned[..., 1, 0]
        free_l = ~pinned(delay, pull_l, basis.delay.window)
        free_k = ~pinned(doppler, pull_k, basis.doppler.window)
        power = turned[..., 0, 0] + tiny
        ll = torch.where(free_l, -turned[..., 0, 2] - abs2(slope_l), power)
        kk = torch.where(free_k, -turned[..., 2, 0] - abs2(slope_k), power)
        lk = (-turned[..., 1, 1] - (slope_l.conj() * slope_k).real) * (free_l & free_k)
        pull_l, pull_k = pull_l * free_l, pull_k * free_k
        # Enough curvature to go uphill and no further than MAX_MOVE; none is added near a peak.
        shift = (torch.hypot(pull_l, pull_k) / MAX_MOVE + tiny - lowest_eigenvalue(ll, lk, kk)).clamp(min=0)
        ll, kk = ll + shift, kk + shift
        determinant = (ll * kk - lk * lk).clamp(min=tiny**2)
        delay = (delay + (kk * pull_l - lk * pull_k) / determinant).clamp(*basis.delay.window)
        doppler = (doppler + (ll * pull_k - lk * pull_l) / determinant).clamp(*basis.doppler.window)
    return Paths.of(correlations(residual, *factors(basis, delay, doppler, 1))[..., 0, 0], delay, doppler)


def shrink(correlation: Tensor, threshold: Tensor) -> Tensor:
    """The soft threshold: the best gain [B, L] of an atom with this correlation, for `threshold` [B]."""
    return correlation.sgn() * (correlation.abs() - threshold[:, None]).clamp(min=0)


def merge(atoms: Paths, radius: float) -> Paths:
    """Merge each atom into the strongest one of like phase within `radius` bins, at their centre of mass."""
    atoms = atoms.strongest_first()
    if not atoms.gain.numel():
        return atoms
    gain = atoms.gain
    position = torch.stack([atoms.delay, atoms.doppler], -1)
    near = (position[:, :, None] - position[:, None]).abs().amax(-1) < radius
    alike = near & ((gain[:, :, None] * gain[:, None].conj()).real > 0)
    slots = torch.arange(gain.shape[1], device=gain.device)
    leader = (alike | (slots[:, None] == slots)).to(torch.uint8).argmax(-1)
    member = (leader[:, None] == slots[:, None]).to(position.dtype)
    mass = member * gain.abs()[:, None]
    position = mass @ position / mass.sum(-1, keepdim=True).clamp(min=torch.finfo(mass.dtype).tiny ** 0.25)
    return Paths.of((member * gain[:, None]).sum(-1), *position.unbind(-1)).strongest_first()
