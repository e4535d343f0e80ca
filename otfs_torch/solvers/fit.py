"""The one fit: Levenberg-Marquardt on e^H C^-1 e + |g|^2 / prior, with e_a = r_a - sum_i g_ai atom(theta_i).

The atoms say what is fitted: paths on samples or on an image, plane waves, or moving targets. Each source has a free
complex gain at each of A antennas. The gains are solved for and projected out. That leaves J = P L real coordinates, P
for each of L sources, and the K real unknowns of the covariance. `kernels.fit` is the compiled twin.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import torch
from torch import Tensor

from otfs_torch.solvers.covariance import Covariance
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import BLOCK_ELEMENTS, abs2, energy, gram, indices, pad_to

if TYPE_CHECKING:
    from otfs_torch.kernels.fit import Columns

# A fit ends when its cost could fall by less than this. One standard deviation of one coordinate is 0.5.
CONVERGED = 0.02


@dataclass(frozen=True)
class Coordinate:
    """One of a source's P real coordinates.

    Attributes:
        low, high: its range.
        reach: the longest step. The quadratic model of a lobe holds about so far.
        precision: of a weak prior, which is centred on zero if it is `anchored`, and otherwise only steadies the steps.
    """

    low: float
    high: float
    reach: float
    precision: float
    anchored: bool = False


@dataclass(frozen=True, eq=False)
class Sources(Bundle):
    """`theta` [B, P, L], `gains` [B, A, L], and which of the L slots are `active` [B, L]."""

    ragged = True

    theta: Tensor
    gains: Tensor
    active: Tensor

    @property
    def count(self) -> Tensor:
        return self.active.sum(1)

    def only(self, keep: Tensor) -> Self:
        return self.replace(gains=self.gains * keep[:, None], active=self.active & keep)

    def with_new(self, theta: Tensor) -> "Sources":
        """With more sources at `theta` [B, P, L'], which have no gain yet."""
        slots = self.theta.shape[2] + theta.shape[2]
        return Sources(torch.cat([self.theta, theta], 2), pad_to(self.gains, slots), ~pad_to(~self.active, slots))

    def strongest_first(self) -> "Sources":
        """In as few slots as the fullest frame needs, and one at least."""
        order = torch.where(self.active, energy(self.gains.mT), -1.0).argsort(dim=1, descending=True, stable=True)
        slots = max(int(self.count.max()), 1)
        order = order[:, :slots]
        theta, gains = (pad_to(values.take_along_dim(order[:, None], 2), slots) for values in (self.theta, self.gains))
        active = pad_to(self.active.gather(1, order), slots)
        return Sources(theta * active[:, None], gains * active[:, None], active)


@dataclass(frozen=True, eq=False)
class Atoms(Bundle):
    """What one source of unit gain makes of n samples."""

    gain_precision: ClassVar[float]  # A weak prior, which keeps two nearly equal sources from cancelling at huge gains.

    @property
    def coordinates(self) -> tuple[Coordinate, ...]:
        raise NotImplementedError

    def at(self, theta: Tensor, slopes: bool = False) -> Tensor:
        """The atoms [B, L, n] at `theta` [B or 1, P, L]. With `slopes`, [B, (1 + P) L, n]: then each derivative too."""
        raise NotImplementedError

    def candidates(self, oversampling: int) -> list[Tensor] | None:
        """Along each coordinate, the points to try for a new source; None if they are too many to try them all."""
        raise NotImplementedError

    def shortlist(self, error: Tensor, sources: Sources, oversampling: int) -> Tensor:
        """In that case, the few [B, P, G] that are worth it, for the weighted `error` [B, A, n] of the `sources`."""
        raise NotImplementedError

    def for_kernels(self) -> "Columns | None":
        """The atoms as the compiled twin takes them, if it does and is the faster."""
        return None


@dataclass(frozen=True, eq=False)
class Local(Bundle):
    """Sources with their best gains, the `cost` [B], and half its Gauss-Newton model in the J + K real coordinates.

    Attributes:
        descent, information: [B, J + K] and [B, J + K, J + K], with the gains following the coordinates.
        curvature: the information's diagonal [B, J] with the gains held, which scales the damping.
        root: R [B, L, L], with R^H R the gains' covariance while the coordinates are held.
        coupling: [B, J + K, L, A]. A unit step of a coordinate changes the gains by -R^H coupling.
        change, unknowns: by how much the gains were moved [B, L, A], and the real unknowns [B, K].
    """

    cost: Tensor
    sources: Sources
    descent: Tensor
    information: Tensor
    curvature: Tensor
    root: Tensor
    coupling: Tensor
    change: Tensor
    unknowns: Tensor

    @property
    def fall(self) -> Tensor:
        """By how much [B] the `change` of the gains has lowered the cost."""
        return energy(torch.linalg.solve_triangular(self.root.mH, self.change, upper=True).flatten(1))


@dataclass(frozen=True, eq=False)
class Fit(Bundle):
    """Fitted `sources`, their `cost` [B], and for each the rise in cost without it, its `significance` [B, L].

    Attributes:
        theta_std, gain_std: standard deviations [B, P, L] and [B, L].
    """

    ragged = True

    cost: Tensor
    sources: Sources
    theta_std: Tensor
    gain_std: Tensor
    significance: Tensor


def regularised(matrix: Tensor, prior: Tensor | float) -> Tensor:
    """`matrix` with `prior` on its diagonal, and enough more to outweigh rounding."""
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1).real
    return matrix + torch.diag_embed(prior + 16 * torch.finfo(diagonal.dtype).eps * diagonal)


def _solve(matrix: Tensor, wanted: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, wanted[..., None]).result[..., 0]


def _real_products(first: Tensor, second: Tensor) -> Tensor:
    """Re <first[i], second[j]> [B, I, J], of complex [B, I, ...] and [B, J, ...]."""
    one, other = (torch.view_as_real(values.resolve_conj()).flatten(2) for values in (first, second))
    return one @ other.mT


@dataclass(frozen=True, eq=False)
class Problem(Bundle):
    """`samples` [B, A, n] that hold some `atoms`, in noise of this `covariance`. The cost sums over `size` samples."""

    samples: Tensor
    atoms: Atoms
    covariance: Covariance
    size: int

    def _limits(self, slots: int) -> Tensor:
        """The fields of `Coordinate` [5, J]."""
        table = [list(vars(coordinate).values()) for coordinate in self.atoms.coordinates]
        return self.covariance.noise.new_tensor(table).T.repeat_interleave(slots, 1)

    def _split(self, sources: Sources) -> tuple[Tensor, Tensor]:
        """Of the atoms, their derivatives and each antenna's residual: [B, L + J + A, ...]."""
        vectors = self.atoms.at(sources.theta, slopes=True)
        slots = sources.active.shape[1]
        error = self.samples - sources.gains @ vectors[:, :slots]
        if not sources.active.all():
            vectors = vectors * sources.active.repeat(1, vectors.shape[1] // slots)[..., None]
        return self.covariance.split(torch.cat([vectors, error], 1))

    def linearise(self, sources: Sources) -> Local:
        """Solve for the gains at these coordinates. Solving for their change avoids cancellation at high SNR."""
        return self._linearise(sources, *self._split(sources))

    def _linearise(self, sources: Sources, white: Tensor, removed: Tensor) -> Local:
        _, kinds, slots = sources.theta.shape
        gains = sources.gains.mT
        prior = self.atoms.gain_precision
        own = slice(slots)
        slopes = slice(slots, (1 + kinds) * slots)
        errors = slice((1 + kinds) * slots, None)
        products = gram(white) - gram(removed)
        along_real = self.covariance.along_real(white)
        unit = torch.eye(slots, dtype=gains.dtype, device=gains.device)
        factor = torch.linalg.cholesky_ex(regularised(products[:, own, own], prior)).L
        root = torch.linalg.solve_triangular(factor, unit, upper=False)
        wanted = root @ (products[:, own, errors] - prior * gains)
        cost = products[:, errors, errors].diagonal(dim1=1, dim2=2).real.sum(1) + prior * energy(gains.flatten(1))
        cost, unknowns = cost - energy(wanted.flatten(1)), cost[:, None][:, :0]
        if count := along_real.shape[1]:  # The real unknowns are fitted with the gains.
            real_rows = root[:, None] @ along_real[..., own].mH
            itself = torch.eye(count, device=gains.device)
            pull = along_real[..., errors].diagonal(dim1=2, dim2=3).real.sum(2)
            pull = pull - _real_products(real_rows, wanted[:, None])[..., 0]
            unknowns = _solve(regularised(itself - _real_products(real_rows, real_rows), 1e-9), pull)
            cost = cost - (pull * unknowns).sum(1)
            wanted = wanted - (unknowns[..., None, None] * real_rows).sum(1)
        change = root.mH @ wanted
        gains = gains + change

        each = gains.repeat(1, kinds, 1)
        *_, precision, anchored = self._limits(slots)
        coupling = (root @ products[:, own, slopes]).mT[..., None] * each[:, :, None]
        direct = regularised((products[:, slopes, slopes] * (each.conj() @ each.mT)).real, precision)
        descent = (each.conj() * (products[:, slopes, errors] - products[:, slopes, own] @ change)).real.sum(2)
        descent = descent - anchored * precision * sources.theta.flatten(1)
        curvature = direct.diagonal(dim1=1, dim2=2)
        if count:
            along = (along_real[..., slopes] * each.mT[:, None]).real.sum(2)
            descent = pad_to(descent - (unknowns[..., None] * along).sum(1), len(precision) + count)
            lower = torch.cat([along, (1 + 1e-9) * itself.to(along).expand(len(along), -1, -1)], 2)
            direct = torch.cat([torch.cat([direct, along.mT], 2), lower], 1)
            coupling = torch.cat([coupling, real_rows], 1)
            curvature = curvature - along.square().sum(1)
        information = direct - _real_products(coupling, coupling)
        sources = sources.replace(gains=gains.mT)
        return Local(cost, sources, descent, information, curvature, root, coupling, change, unknowns)

    def newton_step(self, local: Local, damping: Tensor | float = 0.0) -> Tensor:
        """The damped Gauss-Newton step [B, J + K], with coordinates on the edge of their range held."""
        theta = local.sources.theta.flatten(1)
        size = local.descent.shape[1]
        low, high, *_ = self._limits(local.root.shape[1])
        pull = local.descent[:, : theta.shape[1]]
        free = ~pad_to((theta <= low) & (pull < 0) | (theta >= high) & (pull > 0), size)
        extra = torch.diag_embed(pad_to(local.curvature.detach() * damping, size) + ~free)
        return _solve(local.information.detach() * (free[:, :, None] & free[:, None]) + extra, local.descent * free)

    def moved(self, local: Local, step: Tensor) -> Sources:
        """The sources after `step`, which is shortened to each coordinate's reach and kept within its range."""
        sources = local.sources
        low, high, reach, *_ = self._limits(local.root.shape[1])
        step = step / (step.detach()[:, : len(reach)].abs() / reach).amax(1, keepdim=True).clamp(min=1)
        theta = (sources.theta.flatten(1) + step[:, : len(reach)]).clamp(low, high).view(sources.theta.shape)
        following = local.root.detach().mH @ (step[..., None, None] * local.coupling.detach()).sum(1)
        return sources.replace(theta=theta, gains=sources.gains - following.mT)

    @torch.no_grad()
    def fit(self, start: Sources, steps: int) -> Fit:
        """Move all sources at once, by so many `steps` at most. Each frame stops when it has converged."""
        local = self.linearise(start)
        problem = self
        live = torch.arange(len(local.cost), device=local.cost.device)
        damping = torch.zeros_like(local.cost)
        for _ in range(steps):
            now = local[live]
            step = problem.newton_step(now, damping[:, None])
            rows = indices((step * now.descent).sum(1) > CONVERGED)
            if not len(rows):
                break
            if len(rows) < len(live):
                problem = problem[rows]
                now = now[rows]
                live = live[rows]
                step = step[rows]
                damping = damping[rows]
            trial = problem.linearise(problem.moved(now, step))
            better = trial.cost < now.cost
            local = local.put(live[better], trial[better])
            damping = torch.where(better, damping / 5, (damping * 10).clamp(min=1e-2))
        return assessed(local)

    def attach_gradients(self, sources: Sources) -> Sources:
        """The same `sources`, with the derivatives of one Gauss-Newton step, if the problem's inputs have any."""
        if not (torch.is_grad_enabled() and any(values.requires_grad for values in self.tensors())):
            return sources
        local = self.linearise(sources)
        step = self.newton_step(local)
        gains = sources.gains + (local.change - local.change.detach()).mT
        return self.moved(local.replace(sources=sources.replace(gains=gains)), step - step.detach())

    def _candidates(self, sources: Sources, oversampling: int) -> Tensor:
        if (axes := self.atoms.candidates(oversampling)) is not None:
            return torch.cartesian_prod(*axes).T[None].to(sources.theta)
        error = self.samples - sources.gains @ self.atoms.at(sources.theta)
        return self.atoms.shortlist(self.covariance.solve(error.flatten(1)).view(error.shape), sources, oversampling)

    @torch.no_grad()
    def best_candidate(self, sources: Sources, oversampling: int) -> tuple[Tensor, Tensor]:
        """By how much [B] a new source lowers the cost at most, once the others may shift too, and where [B, P, 1]."""
        white, removed = self._split(sources)
        local = self._linearise(sources, white, removed)
        _, kinds, slots = sources.theta.shape
        inverse = torch.linalg.inv_ex(local.information).inverse.to(white)
        prior = self.atoms.gain_precision
        each = local.sources.gains.mT.repeat(1, kinds, 1).conj()
        step = inverse @ local.descent.to(white)[..., None]
        grid = self._candidates(local.sources, oversampling)
        scores = []
        for block in grid.split(max(8, BLOCK_ELEMENTS // self.samples[:, 0].numel()), 2):
            new, gone = self.covariance.split(self.atoms.at(block))
            cross = white.conj() @ new.mT - removed.conj() @ gone.mT
            own, slopes, errors = cross.split([slots, kinds * slots, each.shape[2]], 1)
            seen = local.root @ own
            along_real = self.covariance.along_real(new).expand(-1, -1, each.shape[2], -1)
            overlap = (
                torch.cat([each[..., None] * slopes[:, :, None], along_real], 1) - local.coupling.mH @ seen[:, None]
            )
            pull = errors - local.change.mH @ own - (local.unknowns[..., None, None] * along_real).sum(1)
            pull = pull - (step[..., None] * overlap).sum(1)
            # Along the pattern of the pull, what is left of the candidate is an ellipse in one complex gain.
            size = energy(pull.mT)
            overlap = (overlap * pull.conj()[:, None]).sum(2) / (size.sqrt()[:, None] + torch.finfo(size.dtype).tiny)
            solved = inverse @ overlap
            mean = energy(new) - energy(gone) - energy(seen.mT) - (overlap.conj() * solved).real.sum(1) / 2 + prior
            skew = (overlap * solved).sum(1) / 2
            scores.append(size * (mean + skew.real) / (mean.square() - abs2(skew)).clamp(min=prior * mean.abs() / 2))
        score, cell = torch.cat(scores, 1).max(1)
        return score, grid.take_along_dim(cell[:, None, None], 2)


def assessed(local: Local) -> Fit:
    """With deviations, and Wald's statistic for each gain being zero: its own place held, and all else free."""
    sources = local.sources
    _, kinds, slots = local.sources.theta.shape
    size = local.descent.shape[1]
    theta_var = torch.linalg.inv_ex(local.information).inverse.diagonal(dim1=1, dim2=2).clamp(min=0) / 2
    others = 1 - pad_to(torch.eye(slots, dtype=theta_var.dtype, device=theta_var.device).repeat(1, kinds), size)
    variance = energy(local.root.mT)
    gains = sources.gains.mT
    following = (local.root.mH[:, None] @ local.coupling).transpose(1, 2) * others[..., None]  # [B, L, J + K, A]
    pull = (following.conj() @ gains[..., None]).real[..., 0] / variance[..., None]
    freed = (following.conj() @ following.mT).real / variance[..., None, None]
    information = local.information[:, None] * (others[..., None] * others[:, None]) + torch.diag_embed(1 - others)
    significance = energy(gains) / variance - (pull * _solve(information + freed, pull)).sum(2)
    gain_std = (variance + (abs2(following).mean(3) * theta_var[:, None]).sum(2)).sqrt()
    theta_std = theta_var[:, : kinds * slots].sqrt().view(sources.theta.shape)
    return Fit(local.cost, sources, theta_std * sources.active[:, None], gain_std * sources.active, significance)
