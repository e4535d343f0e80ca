"""`PathProblem` for several antennas: paths share delay and Doppler, and have a free complex gain at each antenna.

All antennas see the same responses in the same whitening, so one Gram matrix serves them all. The gains are solved
for and projected out, which leaves the 2L positions as the coordinates of the search.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch.channel import Array, Paths
from otfs_torch.channel.array import array_coordinates
from otfs_torch.kernels import MAX_MOVE
from otfs_torch.solvers.atoms import pinned
from otfs_torch.solvers.path_problem import (
    GAIN_PRECISION,
    POSITION_PRECISION,
    SEARCH_ELEMENTS,
    Local,
    PathProblem,
    Solution,
    regularised,
)
from otfs_torch.solvers.whitening import SampleWhitening, Whitening
from otfs_torch.support.tensors import abs2, energy, gram
from otfs_torch.waveform import Frame
from otfs_torch.waveform.zak import by_antenna

# Free gains start so near that two steps do. The prior only keeps empty slots solvable.
_PLANE_STEPS, _WEAK_PRIOR = 2, 1e-4


@dataclass(frozen=True, eq=False)
class ArrayLocal(Local):
    """With the gains' covariance for fixed positions [B, L, L], and how they would follow each position [B, L, 2L]."""

    covariance: Tensor
    following: Tensor


def _solve(matrix: Tensor, wanted: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, wanted).result


@dataclass(frozen=True, eq=False)
class ArrayProblem(PathProblem):
    """`samples` are [B, A Q], and the whitening must not tie the antennas together but by its real unknowns."""

    def _white(self, vectors: Tensor) -> Tensor:
        """C^-1/2 of one antenna on `vectors` [B, V, Q]."""
        whitening = self.whitening
        if isinstance(whitening, SampleWhitening):
            whitening = whitening.replace(weight=whitening.weight[:, : self.frame.cells])
        return whitening.split(vectors)[0]

    def _parts(self, paths: Paths) -> tuple[Tensor, Tensor]:
        """The whitened responses with their derivatives [B, 3L, Q], and the whitened residual [B, A, Q]."""
        vectors = self._responses(paths.delay, paths.doppler, slopes=True) * paths.active.repeat(1, 3)[..., None]
        error = by_antenna(self.frame, self.samples) - paths.by_antenna().gain @ vectors[:, : paths.gain.shape[1]]
        white = self._white(torch.cat([vectors, error], 1))
        return white[:, : vectors.shape[1]], white[:, vectors.shape[1] :]

    def linearise(self, paths: Paths) -> ArrayLocal:
        (vectors, error), slots, gains = self._parts(paths), paths.gain.shape[1], paths.by_antenna().gain.mT
        products, seen = gram(vectors), vectors.conj() @ error.mT
        covariance = torch.linalg.inv_ex(regularised(products[:, :slots, :slots], GAIN_PRECISION)).inverse
        following, wanted = covariance @ products[:, :slots, slots:], seen[:, :slots] - GAIN_PRECISION * gains
        change = covariance @ wanted
        cost = energy(error.flatten(1)) + (GAIN_PRECISION * abs2(gains) - (wanted.conj() * change).real).sum((1, 2))
        pull = seen[:, slots:] - following.mH @ wanted
        if (turns := getattr(self.whitening, "turns", None)) is not None:
            # The real unknowns are fitted with the gains. Their own information and their prior add up to 1.
            along = (turns.reshape(len(turns), -1, self.frame.cells) @ vectors.mH).unflatten(1, (turns.shape[1], -1)).mT
            taken, new = covariance[:, None] @ along[:, :, :slots], along[:, :, slots:]
            new, flat = new - following.mH[:, None] @ along[:, :, :slots], along[:, :, :slots].flatten(2).conj()
            own = regularised(-(flat @ taken.flatten(2).mT).real, 1.0 + 1e-9)
            left = (turns @ error.flatten(1).conj_physical()[..., None] - flat @ change.flatten(1)[..., None]).real
            size = _solve(own, left)
            cost = cost - (left * size).sum((1, 2))
            change, pull = change - (size[..., None] * taken).sum(1), pull - (size[..., None] * new).sum(1)
        gains = gains + change
        twice = gains.repeat(1, 2, 1).conj()
        information = (twice @ twice.mH * (products[:, slots:, slots:] - products[:, slots:, :slots] @ following)).real
        if turns is not None:
            shared = (twice[:, None] * new).real.sum(3)
            information = information - shared.mT @ _solve(own, shared)
        descent, information = (twice * pull).real.sum(2), regularised(information, POSITION_PRECISION)
        return ArrayLocal(paths.with_gains(gains.mT), cost, descent, information, covariance, following)

    def newton_step(self, local: Local, damping: Tensor) -> Tensor:
        paths, (pull_l, pull_k) = local.paths, local.descent.chunk(2, 1)
        held = (
            pinned(paths.delay, pull_l, self.frame.delay_window),
            pinned(paths.doppler, pull_k, self.frame.doppler_window),
        )
        free, information = ~torch.cat(held, 1), local.information.detach()
        extra = information.diagonal(dim1=1, dim2=2) * damping[:, None] + ~free
        matrix = information * (free[:, :, None] & free[:, None]) + torch.diag_embed(extra)
        return _solve(matrix, (local.descent * free)[..., None])[..., 0]

    def moved(self, paths: Paths, step: Tensor) -> Paths:
        delay, doppler = (step / (step.detach().abs().amax(1, keepdim=True) / MAX_MOVE).clamp(min=1)).chunk(2, 1)
        return paths.replace(
            delay=(paths.delay + delay).clamp(*self.frame.delay_window),
            doppler=(paths.doppler + doppler).clamp(*self.frame.doppler_window),
        )

    def _assess(self, local: Local) -> Solution:
        """A path's significance is the cost of its removal, with the other paths free to first order."""
        assert isinstance(local, ArrayLocal)
        paths, gains = local.paths, local.paths.by_antenna().gain.mT
        spread = torch.linalg.inv_ex(local.information).inverse.diagonal(dim1=1, dim2=2)
        variance, ties = local.covariance.diagonal(dim1=1, dim2=2).real, gains.conj() @ gains.mT
        others = 1 - torch.eye(gains.shape[1], dtype=spread.dtype, device=spread.device).repeat(1, 2)
        following = local.following * others
        pull = (ties.repeat(1, 1, 2) * following).real / variance[..., None]
        freed = (ties.repeat(1, 2, 2)[:, None] * following.conj()[..., None] * following[:, :, None]).real
        information = local.information[:, None] * (others[..., None] * others[:, None]) + torch.diag_embed(1 - others)
        made_up = (pull * _solve(information + freed / variance[..., None, None], pull[..., None])[..., 0]).sum(2)
        delay_std, doppler_std = (spread.clamp(min=0) / 2).sqrt().chunk(2, 1)
        # The other paths' positions are uncertain too, and each moves this path's gains.
        variance_all = variance + (abs2(following) * (spread * abs2(paths.gain).repeat(1, 2))[:, None]).sum(2) / 2
        paths = paths.replace(delay_std=delay_std, doppler_std=doppler_std, gain_std=variance_all.sqrt())
        return Solution(local.cost, paths, energy(gains) / variance - made_up)

    def attach_gradients(self, paths: Paths) -> Paths:
        if not self.tracks_gradients:
            return paths
        local = self.linearise(paths)
        step = self.newton_step(local, torch.zeros_like(local.cost).detach())
        moved = self.moved(paths, step - step.detach())
        gains = self.linearise(moved).paths.by_antenna().gain
        return moved.with_gains(paths.by_antenna().gain + gains - gains.detach())

    def as_plane_waves(self, paths: Paths, array: Array) -> tuple[Paths, Tensor]:
        """The best paths near these that are each one plane wave, and how much [B] the cost rises by that.

        They keep their free gains, which the symbols were detected with.
        """
        assert paths.azimuth is not None
        free, wave = energy(self._parts(paths)[1].flatten(1)), array.steering(self.frame, paths.azimuth)
        gain, found = (paths.by_antenna().gain * wave.conj()).mean(1), paths
        for _ in range(_PLANE_STEPS):
            assert found.azimuth is not None
            found = found.replace(gains=gain[:, None] * array.steering(self.frame, found.azimuth))
            (vectors, error), (rows, factors) = self._parts(found), array_coordinates(self.frame, found, array)
            information = regularised((gram(vectors)[:, rows][..., rows] * gram(factors)).real, _WEAK_PRIOR)
            covariance = torch.linalg.inv_ex(information).inverse
            pull = ((vectors.conj() @ error.mT)[:, rows] * factors.conj()).real.sum(2)
            step = (covariance @ pull[..., None])[..., 0]
            delay, doppler, azimuth, real, imag = step.chunk(5, 1)
            gain, found = gain + torch.complex(real, imag), self.moved(found, torch.cat([delay, doppler], 1))
            found = found.replace(azimuth=(found.azimuth + azimuth + 180).remainder(360) - 180)
        spreads = (covariance.diagonal(dim1=1, dim2=2).clamp(min=0) / 2).sqrt().chunk(5, 1)
        found = found.replace(
            gains=paths.gains, **dict(zip(("delay_std", "doppler_std", "azimuth_std"), spreads, strict=False))
        )
        return found.only(paths.active), energy(error.flatten(1)) - (pull * step).sum(1) - free

    @torch.no_grad()
    def best_candidate(self, paths: Paths, oversampling: int) -> tuple[Tensor, Paths]:
        (vectors, error), grid, scores = self._parts(paths), self._candidates(paths, oversampling), []
        vectors = vectors[:, : paths.gain.shape[1]]
        covariance = torch.linalg.inv_ex(regularised(gram(vectors), GAIN_PRECISION)).inverse
        for block in grid.split(max(8, SEARCH_ELEMENTS // self.spectrum.numel()), 1):
            new = self._white(self._responses(block[..., 0], block[..., 1]))
            overlap = vectors.conj() @ new.mT
            left = energy(new) - (overlap.conj() * (covariance @ overlap)).real.sum(1)
            scores.append(energy(new @ error.mH) / (left.clamp(min=0) + GAIN_PRECISION))
        score, cell = torch.cat(scores, 1).max(1, keepdim=True)
        delay, doppler = grid.take_along_dim(cell[..., None], 1).unbind(-1)
        nothing = torch.zeros_like(error[..., :1])
        return score[:, 0], Paths(nothing[:, 0], delay, doppler, torch.ones_like(cell).bool(), gains=nothing)


def problem_of(frame: Frame, samples: Tensor, spectrum: Tensor, whitening: Whitening) -> PathProblem:
    """The problem for the samples of one antenna, or of several."""
    return (PathProblem if samples.shape[-1] == frame.cells else ArrayProblem)(frame, samples, spectrum, whitening)
