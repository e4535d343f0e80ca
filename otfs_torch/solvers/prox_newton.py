"""The prox by joint Newton steps on all atoms, from a warm start, until Algorithm 1's two tests pass.

An atom c = rho u, |u| = 1, moves in four coordinates: along u, across u, and rho times delay and Doppler.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.kernels import MAX_MOVE, kernels_for
from otfs_torch.solvers.atoms import (
    Problem,
    climb,
    correlations,
    factors,
    grid_peak,
    grid_power,
    lowest_eigenvalue,
    packed,
    pinned,
    shrink,
    solved_by,
    subtract,
)
from otfs_torch.solvers.basis import Basis
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import abs2, indices

_COVER = 0.5  # The share of an atom's Gauss-Newton curvature that close neighbours are assumed to leave it.
_RETRY_DAMPING = 1e-3  # After a failed step, the damping is at least this.
_CALL_COST = 600  # The overhead of one batched step equals the work on this many slots.
_GRID_LOSS = 0.85  # A peak between grid points shows at least this much of its power on the grid.


@dataclass(frozen=True, eq=False)
class _Local(Bundle):
    """The problem around a set of atoms. `turned` is conj(u) times their `correlations`."""

    by_delay: Tensor
    by_doppler: Tensor
    residual: Tensor
    size: Tensor
    phase: Tensor
    turned: Tensor


def _linearise(problem: Problem, atoms: Paths) -> _Local:
    by_delay, by_doppler = factors(problem.basis, atoms.delay, atoms.doppler, 3)
    residual = subtract(problem.target, atoms.gain, by_delay, by_doppler)
    size = abs2(atoms.gain).sqrt()
    phase = atoms.gain / torch.where(atoms.active, size, 1)
    turned = correlations(residual, by_delay, by_doppler) * phase.conj()[..., None, None]
    return _Local(by_delay, by_doppler, residual, size, phase, turned)


def _descent(problem: Problem, atoms: Paths, local: _Local, threshold: Tensor) -> tuple[Tensor, Tensor]:
    """Minus the gradient [B, 4, L], and which coordinates are free to move."""
    value = local.turned[..., 0, 0]
    pull_l, pull_k = local.turned[..., 0, 1].real, local.turned[..., 1, 0].real
    free_l = atoms.active & ~pinned(atoms.delay, pull_l, problem.basis.delay.window)
    free_k = atoms.active & ~pinned(atoms.doppler, pull_k, problem.basis.doppler.window)
    free = torch.stack([atoms.active, atoms.active, free_l, free_k], 1)
    return torch.stack([value.real - threshold[:, None], value.imag, pull_l, pull_k], 1) * free, free


def _hessian(local: _Local, free: Tensor, threshold: Tensor, damping: Tensor) -> Tensor:
    """[B, 4L, 4L]: Gauss-Newton plus each atom's own curvature, made convex. Exact at the solution."""
    count, _, slots = free.shape
    phase = torch.view_as_real(torch.stack([local.phase, 1j * local.phase, local.phase, local.phase], 1))
    sides = (phase * free[..., None], local.by_delay[:, [0, 0, 1, 0]], local.by_doppler[:, [0, 0, 0, 1]])
    first, second, third = (side.flatten(1, 2) @ side.flatten(1, 2).mT for side in sides)
    hessian = first.mul_(second).mul_(third)

    turned = local.turned
    free_l = free[:, 2]
    free_k = free[:, 3]
    yy = torch.maximum(abs2(turned[..., 0, 0]).sqrt(), threshold[:, None])
    yl, yk = -turned[..., 0, 1].imag * free_l, -turned[..., 1, 0].imag * free_k
    ll, kk = -turned[..., 0, 2].real * free_l, -turned[..., 2, 0].real * free_k
    lk = -turned[..., 1, 1].real * (free_l & free_k)
    # A strong atom's Gauss-Newton curvature covers some negative curvature; after a failed step, rely on none.
    cover = _COVER * local.size * (damping < _RETRY_DAMPING)[:, None]
    pivot = yy + cover
    lowest = lowest_eigenvalue(ll - yl * yl / pivot, lk - yl * yk / pivot, kk - yk * yk / pivot)
    shift = (lowest + 3 * cover).clamp(max=0)
    own = torch.stack([yy, yl, yk, yl, ll - shift, lk, yk, lk, kk - shift], 1).view(count, 3, 3, slots)
    own = own / torch.where(free[:, 0], local.size, 1)[:, None, None]
    hessian.view(count, 4, slots, 4, slots).diagonal(dim1=2, dim2=4)[:, 1:, 1:] += own
    hessian.diagonal(dim1=1, dim2=2).add_(damping[:, None] + ~free.flatten(1))
    return hessian


def _solve(hessian: Tensor, descent: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(hessian)
    if failed.any():  # No step for those frames; their damping then rises.
        factor[failed > 0] = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
        descent = descent * (failed == 0)[:, None, None]
    half = torch.linalg.solve_triangular(factor, descent.flatten(1)[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True).view(descent.shape)


def _inside_window(problem: Problem, atoms: Paths, local: _Local, hessian: Tensor, descent: Tensor) -> Tensor:
    """The Newton step, solved again with coordinates held at the edge that it would take out of the window.

    Merely cutting them short can turn the rest of the step uphill.
    """
    step = _solve(hessian, descent)
    room = []
    for position, window in zip((atoms.delay, atoms.doppler), problem.basis.frame.window, strict=True):
        room.append([(edge - position) * local.size for edge in window])
    low, high = (torch.stack(side, 1) for side in zip(*room, strict=True))
    allowed = torch.cat([step[:, :2], step[:, 2:].clamp(low, high)], 1)
    held = allowed != step
    if len(rows := indices(held.flatten(1).any(1))):
        held, hessian = held[rows], hessian[rows]
        fixed = allowed[rows] * held
        loose = ~held.flatten(1)
        rest = descent[rows] - (hessian @ fixed.flatten(1)[..., None]).view_as(fixed)
        reduced = hessian * (loose[:, :, None] & loose[:, None]) + torch.diag_embed(~loose)
        step[rows] = _solve(reduced, torch.where(held, fixed, rest))
    return step


def _advance(problem: Problem, atoms: Paths, local: _Local, step: Tensor) -> Paths:
    """Follow `step` [B, 4, L] until it ends, or an atom vanishes or has moved by MAX_MOVE."""
    relative = step / torch.where(atoms.active, local.size, 1)[:, None]
    reach = torch.maximum(-relative[:, 0], relative[:, 2:].abs().amax(1) / MAX_MOVE)
    limit = reach.amax(1, keepdim=True).clamp(min=1)
    along, across, delay, doppler = (relative / limit[:, None]).unbind(1)
    return Paths.of(
        atoms.gain * torch.complex(1 + along, across) * (along > -1 + 1e-6),
        (atoms.delay + delay).clamp(*problem.basis.delay.window),
        (atoms.doppler + doppler).clamp(*problem.basis.doppler.window),
    )


def _candidate(basis: Basis, threshold: Tensor, atoms: Paths, residual: Tensor, settled: Tensor) -> tuple[Tensor, ...]:
    """The largest correlation [B] that the present atoms do not account for, and its position [B, 1]."""
    level = threshold.square()
    power = grid_power(basis, residual)
    peak, delay, doppler = grid_peak(basis, power)
    unsure = indices(settled & (peak <= level) & (peak > _GRID_LOSS * level))
    if len(unsure):
        # Each atom is itself a peak, just under the threshold, so look between grid points elsewhere.
        near_l, near_k = (
            ((axis.grid(power) - position[unsure, :, None]).abs() < 1 / basis.oversampling).to(power.dtype)
            for axis, position in ((basis.delay, atoms.delay), (basis.doppler, atoms.doppler))
        )
        taken = (near_l * atoms.active[unsure, :, None]).mT @ near_k
        other, other_delay, other_doppler = grid_peak(basis, power[unsure] * (taken == 0))
        close = indices(other > _GRID_LOSS * level[unsure])
        if len(close):
            unsure = unsure[close]
            best = climb(basis, residual[unsure], other_delay[close], other_doppler[close], 2)
            peak[unsure] = abs2(best.gain[:, 0])
            delay[unsure] = best.delay
            doppler[unsure] = best.doppler
    return peak.sqrt(), delay, doppler


@dataclass(frozen=True, eq=False)
class _Work(Bundle):
    """Frames still being solved, with their `number` in the batch and their Levenberg `damping`."""

    number: Tensor
    problem: Problem
    atoms: Paths
    damping: Tensor


def _births(work: _Work, local: _Local, descent: Tensor, gap_closed: Tensor) -> tuple[Tensor, Paths]:
    """Algorithm 1's second test, where its first has passed: whether the atoms pass both, and new atoms [B, 1]."""
    problem = work.problem
    basis = work.problem.basis
    # Each atom's own peak, by the curvature of a lobe.
    own = abs2(local.turned[..., 0, 0]) + descent[:, 2:].square().sum(1)
    settled = gap_closed & (own.amax(1) <= problem.threshold.square())
    # An excess smaller than the gradient may be only the present atoms out of place.
    level = problem.threshold + 2 * descent.abs().amax((1, 2)) * ~settled
    gain = torch.zeros_like(local.phase[:, :1])
    delay, doppler = (torch.zeros_like(gain.real) for _ in range(2))
    if len(rows := indices(gap_closed)):
        part = (problem.threshold, work.atoms, local.residual, settled)
        peak, *position = _candidate(basis, *(part if len(rows) == len(gain) else (v[rows] for v in part)))
        if len(found := indices(peak > level[rows])):
            rows = rows[found]
            delay[rows], doppler[rows] = position[0][found], position[1][found]
            value = correlations(local.residual[rows], *factors(basis, delay[rows], doppler[rows], 1))
            gain[rows] = shrink(value[..., 0, 0], problem.threshold[rows])
    return settled, Paths.of(gain, delay, doppler)


def _iterate(work: _Work, max_atoms: int) -> tuple[_Work, _Work]:
    """Test, then take one step: the frames that are done, and the others after their step."""
    problem = work.problem
    atoms = work.atoms.strongest_first(max(int(work.atoms.count.max()), 1))
    work = work.replace(atoms=atoms)
    local = _linearise(problem, atoms)
    mass = local.size.sum(1)
    # Aim just under the threshold, as Algorithm 1 does, so that both tests can pass.
    lowered = problem.threshold - problem.tolerance / (2 * mass + 100 * problem.tolerance / problem.threshold)
    descent, free = _descent(problem, atoms, local, lowered)
    gap = problem.threshold * mass - (local.size * local.turned[..., 0, 0].real).sum(1)
    settled, new = _births(work, local, descent, gap.abs() < problem.tolerance)
    solved = settled & ~new.active[:, 0]
    born = new.active[:, 0] & (atoms.count < max_atoms)
    done = work[indices(solved)]

    stepped = []
    if len(rows := indices(born)):
        grown = work[rows].replace(atoms=atoms[rows].join(new[rows]).strongest_first())
        around = _linearise(grown.problem, grown.atoms)
        pull = _descent(grown.problem, grown.atoms, around, lowered[rows])
        stepped.append(_step(grown, around, *pull, lowered[rows]))
    if len(rows := indices(~solved & ~born)) == len(born):
        stepped.append(_step(work, local, descent, free, lowered))
    elif len(rows):
        stepped.append(_step(work[rows], local[rows], descent[rows], free[rows], lowered[rows]))
    return done, _Work.concat(stepped or [work[:0]])


def _step(work: _Work, local: _Local, descent: Tensor, free: Tensor, threshold: Tensor) -> _Work:
    """One damped Newton step, kept where it lowers the objective."""
    problem, atoms, damping = work.problem, work.atoms, work.damping
    hessian = _hessian(local, free, threshold, damping)
    step = _inside_window(problem, atoms, local, hessian, descent)
    trial = _advance(problem, atoms, local, step)
    moved = step.flatten(1).any(1)
    left = subtract(problem.target, trial.gain, *factors(problem.basis, trial.delay, trial.doppler, 1))
    before, after = (torch.linalg.vector_norm(v, dim=(1, 2)).square() for v in (local.residual, left))
    change = (after - before) / 2 + threshold * (abs2(trial.gain).sqrt() - local.size).sum(1)
    better = moved & (change < 64 * torch.finfo(change.dtype).eps * (before + threshold * local.size.sum(1)))
    damping = torch.where(better, (damping / 10).clamp(min=1e-9), (damping * 10).clamp(min=_RETRY_DAMPING))
    return work.replace(atoms=trial.where(better, atoms), damping=damping)


def _groups(work: _Work) -> list[_Work]:
    """Set the fullest frames apart where padding all others to their size would cost more than another call."""
    count = work.atoms.count
    sizes = torch.arange(int(count.max()) + 1, device=count.device)
    saving = (count[:, None] <= sizes).sum(0) * (sizes[-1] - sizes)
    if saving.max() < _CALL_COST:
        return [work]
    small = count <= saving.argmax()
    return [*_groups(work[indices(small)]), *_groups(work[indices(~small)])]


def joint_newton(problem: Problem, atoms: Paths, max_steps: int, max_atoms: int) -> tuple[Paths, Tensor]:
    """The atoms [B, L] and the steps taken [B], starting from `atoms`."""
    if newton := kernels_for("newton", problem.target):
        rounding = 64 * torch.finfo(problem.target.dtype).eps
        tuning = newton.Tuning(_COVER, _RETRY_DAMPING, _GRID_LOSS, 1 / problem.basis.oversampling, rounding)
        start = packed(atoms, max(max_atoms, atoms.gain.shape[1]))
        return solved_by(newton.joint_newton, problem, start, max_steps, max_atoms, tuning)
    number = torch.arange(len(problem.target), device=problem.target.device)
    work = _Work(number, problem, atoms, torch.full_like(problem.threshold, 1e-6))
    steps = torch.full_like(number, max_steps)
    finished: list[_Work] = []
    for step in range(max_steps):
        done, rest = zip(*(_iterate(group, max_atoms) for group in _groups(work)), strict=True)
        for part in done:
            steps[part.number] = step
        finished += done
        work = _Work.concat(rest)
        if not len(work.number):
            break
    order = torch.cat([part.number for part in (*finished, work)]).argsort()
    return Paths.concat([part.atoms for part in (*finished, work)])[order].strongest_first(), steps


def attach_gradients(problem: Problem, atoms: Paths) -> Paths:
    """The same `atoms`, with the derivatives that the optimality conditions give them.

    One Newton step from the solution is zero, but its derivative is the implicit function's.
    """
    atoms = atoms.strongest_first(max(atoms.gain.shape[1], 1))
    local = _linearise(problem, atoms)
    descent, free = _descent(problem, atoms, local, problem.threshold)
    with torch.no_grad():
        damping = torch.full_like(problem.threshold, 1e4 * torch.finfo(descent.dtype).eps)
        hessian = _hessian(local, free, problem.threshold, damping)
    step = _solve(hessian, descent - descent.detach()) / torch.where(atoms.active, local.size, 1)[:, None]
    along, across, delay, doppler = step.unbind(1)
    gain = atoms.gain * torch.complex(1 + along, across)
    return Paths(gain, atoms.delay + delay, atoms.doppler + doppler, atoms.active)
