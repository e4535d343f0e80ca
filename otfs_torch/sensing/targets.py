"""Moving targets off the grid: their echoes, and Gauss-Newton steps on all of them at once."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.sensing.interval import Interval
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import abs2, pad_to, phasor

# Precisions of weak priors on the motion. The chirp's allows about a radian at the interval's ends, and the walk's a
# twentieth of a bin, which covers a carrier frequency that was stated wrongly.
_PRIORS = (0.25, 0.25, 0.03, 200.0)
_LONGEST_STEPS = (0.3, 0.3, 2.0, 0.3)  # The quadratic model of a lobe holds about this far.
_KINDS = len(_PRIORS)
_RIDGE = 1e-9  # Keeps two targets in one place solvable.


@dataclass(frozen=True, eq=False)
class Targets(Bundle):
    """L targets, each with the echo g s(t - delay) exp(j (2 pi doppler t + chirp t^2)) for t from -1/2 to 1/2.

    Attributes:
        motion: [L, 4]: delay in bins, Doppler in turns an interval, the chirp of an acceleration, and by how much the
            delay walks in the interval beyond what the Doppler implies.
        gains: g [L, A], in units of the noise's deviation.
        motion_std, gain_std: their deviations [L, 4] and [L].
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

    def shapes(self, interval: Interval) -> Tensor:
        """Each target's echo at unit gain, and its derivative by the delay: [2, L, T]."""
        (delay, doppler, chirp, walk), times, frame = self.motion.T, interval.times, interval.frame
        shapes = interval.reference.coordinates(delay) @ interval.reference.bank
        # The range changes with the Doppler, by a small part of a bin.
        migration = walk - frame.sample_rate / (frame.carrier_frequency * interval.retuned) * doppler
        shapes[0] += shapes[1] * (migration[:, None] * times)
        return shapes.mul_(phasor((2 * math.pi * doppler[:, None] + chirp[:, None] * times) * times))

    def refined(self, interval: Interval, shapes: Tensor, residual: Tensor) -> tuple["Targets", float]:
        """After one step, for a `residual` [A, T] that is free of clutter. Also the energy that the step explains."""
        count, times, echoes = len(self), interval.times, shapes[0]
        by_time = echoes * (2j * math.pi * times), echoes * (1j * times.square()), shapes[1] * times
        rows = torch.cat([echoes, shapes[1], *by_time])
        products, matched = interval.moving_products(rows), (rows @ (residual * interval.weight).mH).conj()
        own = products[:count, :count]
        inverse = torch.linalg.inv(own + _RIDGE * torch.diag(own.diagonal().real + 1))
        change, coupling = inverse @ matched[:count], inverse @ products[:count, count:]

        # With the gains eliminated, only the real coordinates are left.
        gains, prior = (self.gains + change).repeat(_KINDS, 1), times.new_tensor(_PRIORS).repeat_interleave(count)
        curvature = products[count:, count:] - products[count:, :count] @ coupling
        covariance = torch.linalg.inv((curvature * (gains.conj() @ gains.T)).real + torch.diag(prior))
        pull = (gains.conj() * (matched[count:] - products[count:, :count] @ change)).real.sum(1)
        pull[2 * count :] -= (prior * self.motion.T.flatten())[2 * count :]
        step = (covariance @ pull).view(_KINDS, count).T
        step = step / (step.abs() / times.new_tensor(_LONGEST_STEPS)).amax(1, keepdim=True).clamp(min=1)
        step[:, 0] = (self.motion[:, 0] + step[:, 0]).clamp(*interval.frame.delay_window) - self.motion[:, 0]

        explained = float((matched[:count].conj() * change).real.sum() + pull @ step.T.flatten())
        gains = self.gains + change - coupling @ (gains * step.T.reshape(-1, 1))
        deviations = (covariance.diagonal().clamp(min=0) / 2).sqrt().view(_KINDS, count).T
        return Targets(self.motion + step, gains, deviations, inverse.diagonal().real.abs().sqrt()), explained
