"""Moving targets off the grid: their echoes as atoms of the fit."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.sensing.interval import Interval
from otfs_torch.solvers.covariance import Covariance
from otfs_torch.solvers.fit import Atoms, Coordinate, Problem, Sources, assessed
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import abs2, energy, pad_to, phasor

# Precisions of weak priors on the motion. The chirp's allows about a radian at the interval's ends, the walk's a
# twentieth of a bin, which covers a carrier frequency that was stated wrongly, and the swell's 9 dB.
_FREE = -math.inf, math.inf
_MOTION = (
    Coordinate(*_FREE, 0.3, 0.25),
    *(Coordinate(*_FREE, *prior, anchored=True) for prior in ((2.0, 0.03), (0.3, 200.0), (1.0, 1.0))),
)
_KINDS = 1 + len(_MOTION)
# The clutter takes nearly all of an echo with fewer cycles in an interval, whose gain then has no bound.
_SLOWEST = 0.4


@dataclass(frozen=True, eq=False)
class EchoAtoms(Atoms):
    """The echoes of `Targets` in an interval, times a `root` [1, T] of the samples' weights."""

    gain_precision = 1e-9  # Keeps two targets in one place solvable.

    interval: Interval
    root: Tensor

    @property
    def coordinates(self) -> tuple[Coordinate, ...]:
        return (Coordinate(*self.interval.delay_window, 0.3, 0.25), *_MOTION)

    def at(self, theta: Tensor, slopes: bool = False) -> Tensor:
        interval = self.interval
        delay, doppler, chirp, walk, swell = theta[0]
        times, frame = interval.times, interval.frame
        shapes = interval.reference.coordinates(delay) @ interval.reference.bank
        # The range changes with the Doppler, by a small part of a bin.
        migration = walk - frame.sample_rate / (frame.carrier_frequency * interval.retuned) * doppler
        shapes[0] += shapes[1] * (migration[:, None] * times)
        turning = phasor((2 * math.pi * doppler[:, None] + chirp[:, None] * times) * times)
        echoes, by_delay = shapes.mul_(turning * ((swell[:, None] * times).exp() * self.root))
        if not slopes:
            return echoes[None]
        by_time = echoes * (2j * math.pi * times), echoes * (1j * times.square()), by_delay * times, echoes * times
        return torch.cat([echoes, by_delay, *by_time])[None]


@dataclass(frozen=True, eq=False)
class _Movers(Problem):
    """Targets that are each `approaching` [1, L] or not, and cannot slow down into the clutter."""

    approaching: Tensor

    def _limits(self, slots: int) -> Tensor:
        limits = super()._limits(slots)
        low, high = limits[:2, slots : 2 * slots]
        low[self.approaching[0]], high[~self.approaching[0]] = _SLOWEST, -_SLOWEST
        return limits


@dataclass(frozen=True, eq=False)
class Targets(Bundle):
    """L targets, each with the echo g s(t - delay) exp(swell t + j (2 pi doppler t + chirp t^2)), |t| < 1/2.

    Attributes:
        motion: [L, 5]: delay in bins, Doppler in cycles an interval, the chirp of an acceleration, by how much the
            delay walks in the interval beyond what the Doppler implies, and the swell.
        gains: g [L, A], in units of the noise's deviation.
        motion_std, gain_std: their deviations [L, 5] and [L].
    """

    motion: Tensor
    gains: Tensor
    motion_std: Tensor
    gain_std: Tensor

    @classmethod
    def at(cls, places: Tensor, antennas: int) -> Self:
        """Targets at the delays and Dopplers `places` [L, 2], which have no gain yet."""
        motion = pad_to(places, _KINDS)
        gains = motion.new_zeros(len(motion), antennas, dtype=motion.dtype.to_complex())
        return cls(motion, gains, torch.ones_like(motion), torch.ones_like(motion[:, 0]))

    @property
    def snr(self) -> Tensor:
        """Each target's integrated power over the noise [L], summed over the antennas."""
        return abs2(self.gains).sum(1) / self.gain_std.square()

    def echo(self, interval: Interval) -> Tensor:
        """Of them all [A, T]."""
        return self.gains.T @ EchoAtoms(interval, interval.weight.new_ones(1, 1)).at(self.motion.T[None])[0]

    def refined(self, interval: Interval, samples: Tensor) -> tuple["Targets", float]:
        """After one step on `samples` [A, T], whose static part is unknown. Also the energy that the step explains."""
        root = interval.weight.sqrt()[None]
        covariance = Covariance(root.new_ones(1), low_rank=interval.static_basis[None])
        atoms = EchoAtoms(interval, root)
        approaching = self.motion[None, :, 1] > 0
        problem = _Movers((samples * root)[None], atoms, covariance, samples.numel(), approaching)
        active = torch.ones(1, len(self), dtype=torch.bool, device=root.device)
        local = problem.linearise(Sources(self.motion.T[None], self.gains.T[None], active))
        step = problem.newton_step(local)
        moved = problem.moved(local, step)
        deviations = assessed(local).theta_std[0].T
        explained = float(local.fall + (step * local.descent).sum())
        return Targets(moved.theta[0].T, moved.gains[0].T, deviations, energy(local.root[0].T).sqrt()), explained
