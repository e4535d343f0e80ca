"""Making the parts of an interval alike: the runs in gain and timing, and frames and antennas in noise."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from otfs_torch.sensing.interval import Interval
from otfs_torch.support.tensors import abs2, phasor

_SHORT_RUNS = 0.01  # A ridge on the slope in `_along`. Two long runs show 0.02 of it, and many short ones nothing.
_MOST_SHIFT = 0.3  # The first-order model holds for shifts of up to this many samples,
_MOST_STEP = 0.2  # and for steps of up to this share of the gain.
# No direction counts as quieter than this share of the loudest. Two copies of a channel leave one without noise.
_QUIETEST = 1e-6
_NOISIER = 1.2  # A frame with this many times the median frame's residual counts less.
_SPOILT = 4.0  # One with this many times does not count at all.


def _along(interval: Interval, direction: Tensor, residual: Tensor) -> Tensor:
    """The real factor [T], the same throughout each run, by which `direction` [A, T] best explains `residual`.

    The clutter filter has taken a line in time out of the factors, which their slope within the runs gives back.
    """
    pull, power = (v * interval.weight for v in ((residual * direction.conj()).real.sum(0), abs2(direction).sum(0)))
    totals = interval.by_run(power).clamp(min=1e-300)
    middles = interval.by_run(power * interval.times) / totals
    slope = middles @ pull / (power @ (interval.times - middles).square() + _SHORT_RUNS * power.sum() + 1e-300)
    return interval.by_run(pull) / totals + slope * middles


@dataclass(frozen=True, eq=False)
class Alignment:
    """The `shift` in samples and the `gain` that each run is off by, at each of its samples [T]."""

    shift: Tensor
    gain: Tensor

    @classmethod
    def of(cls, interval: Interval) -> Self:
        """With each run at the mean power of all. A gain control may have stepped between them."""
        power = interval.by_run(abs2(interval.samples).sum(0) * interval.weight) / interval.by_run(interval.weight)
        return cls(torch.zeros_like(power), (power / power.nanmean()).sqrt().nan_to_num(1).clamp(min=1e-30))

    def undone(self, interval: Interval) -> Tensor:
        """The interval's samples [A, T] without these errors."""
        if interval.slopes is None:
            return interval.samples / self.gain
        return (interval.samples - self.shift * interval.slopes) / self.gain

    def improved(self, interval: Interval, model: Tensor, residual: Tensor, phase: Tensor) -> "Alignment":
        """After one step towards the `model`, which the samples miss by `residual` [A, T] at this `phase` [T]."""
        shift = self.shift
        if interval.slopes is not None:
            shift = shift + _along(interval, interval.slopes * phasor(-phase) / self.gain, residual)
        gain = self.gain * _along(interval, model, residual).clamp(-_MOST_STEP, _MOST_STEP).exp()
        return Alignment(shift.clamp(-_MOST_SHIFT, _MOST_SHIFT), gain)


def reweighted(interval: Interval, residual: Tensor) -> Interval:
    """With less weight on frames whose `residual` [A, T] stands out, as that of wrong bits or interference does."""
    weights = interval.by_frame(interval.weight).sum(1)
    power = interval.by_frame(abs2(residual).sum(0) * interval.weight).sum(1) / weights.clamp(min=1e-300)
    ratio = power / power[weights > 0].median().clamp(min=1e-300)
    limit = _NOISIER + 4 * (interval.length * len(residual)) ** -0.5
    factor = torch.where(ratio < limit, 1, (ratio < _SPOILT) / ratio)
    return (
        interval if (factor == 1).all() else replace(interval, weight=interval.weight * factor[interval.frame_numbers])
    )


def noise_levels(interval: Interval, residual: Tensor) -> Tensor:
    """The deviation [A, 1] of each antenna's `residual`. That of a dead antenna is taken as the loudest one's."""
    levels = (abs2(residual) @ interval.weight / (interval.weight > 0).sum()).sqrt()
    return torch.where(levels > 0, levels, levels.max().clamp(min=1e-150))[:, None]


def spatial_whitening(interval: Interval, residual: Tensor) -> Tensor:
    """The matrix [A, A] that makes `residual` white over the antennas. Wrong bits, for one, come from one direction."""
    covariance = (residual * interval.weight) @ residual.mH / (interval.weight > 0).sum()
    powers, directions = torch.linalg.eigh(covariance)
    return directions.mH / powers.clamp(min=_QUIETEST * float(powers[-1]) + 1e-300).sqrt()[:, None]
