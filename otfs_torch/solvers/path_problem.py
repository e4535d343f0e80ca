"""Whitened least squares on paths: minimise e^H C^-1 e + |g|^2 / prior, e = r - sum_i g_i a(l_i, k_i).

Gains are centred here. A path has four real coordinates: Re g, Im g, delay, Doppler.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.channel.paths import coordinates, responses
from otfs_torch.kernels import MAX_MOVE
from otfs_torch.solvers.ambiguity import shortlist
from otfs_torch.solvers.atoms import pinned
from otfs_torch.solvers.basis import search_grid
from otfs_torch.solvers.whitening import Whitening
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import abs2, energy, gram, indices
from otfs_torch.waveform import Frame

# Weak priors, on a frame of unit power. They keep two nearly equal paths from cancelling at huge gains.
GAIN_PRECISION = 0.25
POSITION_PRECISION = 0.25
CONVERGED = 0.02  # The fall in cost still to be had; 0.5 is one standard deviation of one coordinate.
SEARCH_ELEMENTS = 1 << 18  # Values in one block of work, which bounds its memory.
EXHAUSTIVE_POINTS = 64  # Up to so many candidates are all scored. Of more, FFTs choose the `_SHORTLIST`.
_SHORTLIST = 8


@dataclass(frozen=True, eq=False)
class Local(Bundle):
    """Paths with their best gains, the `cost` [B], and half its Gauss-Newton model in [B, 4L] coordinates."""

    paths: Paths
    cost: Tensor
    descent: Tensor
    information: Tensor


@dataclass(frozen=True, eq=False)
class Solution(Bundle):
    """Fitted paths with deviations, the `cost` [B], and how much it would rise without each path [B, L]."""

    ragged = True

    cost: Tensor
    paths: Paths
    significance: Tensor


@dataclass(frozen=True, eq=False)
class PathProblem(Bundle):
    """Samples r and the spectrum [B, Q] of what is known of the frame, in noise described by `whitening`."""

    frame: Frame
    samples: Tensor
    spectrum: Tensor
    whitening: Whitening

    @property
    def size(self) -> int:
        """How many independent samples the cost sums over."""
        return self.samples.shape[-1]

    @property
    def tracks_gradients(self) -> bool:
        return self.samples.requires_grad or self.spectrum.requires_grad or self.whitening.noise.requires_grad

    def _responses(self, delay: Tensor, doppler: Tensor, slopes: bool = False) -> Tensor:
        return responses(self.frame, self.spectrum, delay, doppler, slopes)

    def _whitened(self, paths: Paths) -> tuple[Tensor, Tensor]:
        """The split [B, 3L + 1, ...] of the responses, their derivatives, and the residual."""
        vectors = self._responses(paths.delay, paths.doppler, slopes=True)
        error = self.samples[:, None] - paths.gain[:, None] @ vectors[:, : paths.gain.shape[1]]
        return self.whitening.split(torch.cat([vectors, error], 1))

    def linearise(self, paths: Paths) -> Local:
        """Solve for the gains at these positions. Solving for their change avoids cancellation at high SNR."""
        return self._linearise(paths, *self._whitened(paths))

    def _linearise(self, paths: Paths, kept: Tensor, removed: Tensor) -> Local:
        gains, products, turned = 2 * paths.gain.shape[1], gram(kept) - gram(removed), self.whitening.turned(kept)

        def real_products(source: Tensor, weight: Tensor) -> Tensor:
            """Of the coordinates' directions, and the residual last."""
            source = torch.cat([source, source.new_full((1,), kept.shape[1] - 1)])
            weight = torch.cat([weight, weight.new_ones(len(weight), 1)], 1)
            matrix = (weight.conj()[:, :, None] * products[:, source][:, :, source] * weight[:, None]).real
            if not turned.numel():
                return matrix
            along = (weight[..., None] * turned[:, source]).real
            return matrix - along @ along.mT

        source, weight = coordinates(paths)
        matrix = real_products(source[:gains], weight[:, :gains])
        wanted = matrix[:, :-1, -1] - GAIN_PRECISION * torch.cat([paths.gain.real, paths.gain.imag], 1)
        change = torch.linalg.solve_ex(regularised(matrix[:, :-1, :-1], GAIN_PRECISION), wanted[..., None]).result
        cost = matrix[:, -1, -1] + GAIN_PRECISION * energy(paths.gain) - (wanted * change[..., 0]).sum(1)
        paths = paths.replace(gain=paths.gain + torch.complex(*change[..., 0].chunk(2, 1)))

        matrix = real_products(*coordinates(paths))
        pull = matrix[:, gains:-1, -1] - (matrix[:, gains:-1, :gains] @ change)[..., 0]
        prior = cost.new_tensor([GAIN_PRECISION, POSITION_PRECISION]).repeat_interleave(gains)
        return Local(paths, cost, torch.cat([torch.zeros_like(pull), pull], 1), regularised(matrix[:, :-1, :-1], prior))

    def newton_step(self, local: Local, damping: Tensor) -> Tensor:
        """The damped Gauss-Newton step [B, 4L], with coordinates on the window's edge held."""
        paths, (*_, pull_l, pull_k) = local.paths, local.descent.chunk(4, 1)
        held = [pinned(paths.delay, pull_l, self.frame.delay_window)]
        held += [pinned(paths.doppler, pull_k, self.frame.doppler_window)]
        free = ~torch.cat([~paths.active, ~paths.active, *held], 1)
        information = local.information.detach()
        extra = information.diagonal(dim1=1, dim2=2) * damping[:, None]
        extra[:, : extra.shape[1] // 2] = 0
        matrix = information * (free[:, :, None] & free[:, None]) + torch.diag_embed(extra + ~free)
        return torch.linalg.solve_ex(matrix, (local.descent * free)[..., None]).result[..., 0]

    def moved(self, paths: Paths, step: Tensor) -> Paths:
        """`paths` after `step` [B, 4L], shortened to MAX_MOVE and kept inside the window."""
        reach = (step.detach()[:, step.shape[1] // 2 :].abs().amax(1, keepdim=True) / MAX_MOVE).clamp(min=1)
        real, imag, delay, doppler = (step / reach).chunk(4, 1)
        return Paths(
            paths.gain + torch.complex(real, imag),
            (paths.delay + delay).clamp(*self.frame.delay_window),
            (paths.doppler + doppler).clamp(*self.frame.doppler_window),
            paths.active,
        )

    @torch.no_grad()
    def refine(self, paths: Paths, steps: int) -> Solution:
        """Levenberg-Marquardt on all paths at once. Each frame stops when it has converged."""
        local = self.linearise(paths.strongest_first(max(int(paths.count.max()), 1)))
        problem, live = self, torch.arange(len(local.cost), device=local.cost.device)
        damping = torch.zeros_like(local.cost)
        for _ in range(steps):
            now = local[live]
            step = problem.newton_step(now, damping)
            rows = indices((step * now.descent).sum(1) > CONVERGED)
            if not len(rows):
                break
            if len(rows) < len(live):
                problem, now, live, step, damping = problem[rows], now[rows], live[rows], step[rows], damping[rows]
            trial = problem.linearise(problem.moved(now.paths, step))
            better = trial.cost < now.cost
            local = local.put(live[better], trial[better])
            damping = torch.where(better, damping / 5, (damping * 10).clamp(min=1e-2))
        return self._assess(local)

    def _assess(self, local: Local) -> Solution:
        count, slots = local.paths.gain.shape
        covariance = torch.linalg.inv_ex(local.information).inverse.view(count, 4, slots, 4, slots)
        own = covariance.diagonal(dim1=2, dim2=4).permute(0, 3, 1, 2)
        deviation = (own.diagonal(dim1=2, dim2=3)[..., 2:].clamp(min=0) / 2).sqrt()
        # Wald's statistic for a zero gain, with the path's own position held and all other paths free.
        gain = torch.view_as_real(local.paths.gain)
        precision = torch.linalg.inv_ex(own).inverse[..., :2, :2]
        significance = (gain[..., :, None] * precision * gain[..., None, :]).sum((-2, -1))
        paths = local.paths.replace(delay_std=deviation[..., 0], doppler_std=deviation[..., 1])
        return Solution(local.cost, paths, significance)

    def attach_gradients(self, paths: Paths) -> Paths:
        """The same `paths`, with the derivatives of one Gauss-Newton step, if the problem's inputs have any."""
        if not self.tracks_gradients:
            return paths
        local = self.linearise(paths)
        step = self.newton_step(local, torch.zeros_like(local.cost).detach())
        gain = paths.gain + (local.paths.gain - local.paths.gain.detach())
        result = self.moved(paths.replace(gain=gain), step - step.detach())
        return result.replace(delay_std=paths.delay_std, doppler_std=paths.doppler_std)

    def _candidates(self, paths: Paths, oversampling: int) -> Tensor:
        """[1 or B, G, 2]: every point of a small window's grid, or those of a large one that FFTs single out."""
        axes = [search_grid(window, oversampling) for window in self.frame.window]
        if len(axes[0]) * len(axes[1]) <= EXHAUSTIVE_POINTS:
            return torch.cartesian_prod(*map(paths.delay.new_tensor, axes))[None]
        explained = paths.by_antenna().gain @ self._responses(paths.delay, paths.doppler)
        error = self.whitening.solve(self.samples - explained.flatten(1))
        return shortlist(self.frame, self.spectrum, error, paths, oversampling, _SHORTLIST)

    @torch.no_grad()
    def best_candidate(self, paths: Paths, oversampling: int) -> tuple[Tensor, Paths]:
        """The grid point [B, 1] that lowers the cost most once `paths` may shift too, and by how much [B]."""
        kept, removed = self._whitened(paths)
        local = self._linearise(paths, kept, removed)
        source, weight = coordinates(local.paths)
        inverse = torch.linalg.inv_ex(local.information).inverse
        grid = self._candidates(local.paths, oversampling)
        scores, turned = [], self.whitening.turned(kept)
        along = (weight[..., None] * turned[:, source]).real.to(turned)
        for block in grid.split(max(8, SEARCH_ELEMENTS // self.samples.numel()), 1):
            new, gone = self.whitening.split(self._responses(block[..., 0], block[..., 1]))
            cross = kept.conj() @ new.mT - removed.conj() @ gone.mT
            own = self.whitening.turned(new)
            overlap = weight.conj()[..., None] * cross[:, source] - along @ own.mT
            solved = torch.complex(inverse @ overlap.real, inverse @ overlap.imag)
            # What is left of the candidate is an ellipse in its complex gain, as positions are real.
            pull = cross[:, -1] - (turned[:, -1:].real * own).sum(2) - (solved * local.descent[..., None]).sum(1)
            taken = (overlap.conj() * solved).real.sum(1) + energy(own)
            mean = energy(new) - energy(gone) - taken / 2 + GAIN_PRECISION
            skew = ((overlap * solved).sum(1) + own.square().sum(2)) / 2
            fall = mean * abs2(pull) + (skew.conj() * pull.square()).real
            scores.append(fall / (mean.square() - abs2(skew)).clamp(min=GAIN_PRECISION * mean.abs() / 2))
        score, cell = torch.cat(scores, 1).max(1, keepdim=True)
        delay, doppler = grid.take_along_dim(cell[..., None], 1).unbind(-1)
        return score[:, 0], Paths(torch.zeros_like(self.samples[:, :1]), delay, doppler, torch.ones_like(cell).bool())


def regularised(matrix: Tensor, prior: Tensor | float) -> Tensor:
    """`matrix` with `prior` on its diagonal, and enough more to outweigh rounding."""
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1).real
    return matrix + torch.diag_embed(prior + 16 * torch.finfo(diagonal.dtype).eps * diagonal)
