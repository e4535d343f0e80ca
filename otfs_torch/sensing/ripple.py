"""A receiver's gain that ripples, as from a power supply. The clutter then has sidebands that look like targets."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.sensing.clutter import ClutterFilter
from otfs_torch.sensing.interval import Interval
from otfs_torch.support.tensors import abs2, phasor

_SLOWEST = 1.5  # The clutter filter takes out a ripple with fewer cycles in an interval.
_PADDING = 8  # The spectrum in which a ripple is looked for is oversampled this many times.
_STANDS_OUT = 10.0  # A ripple has to be this many times the median amplitude of that spectrum.
_OVER_PHASE = 1.6  # A target moves the phase as much as the gain, and a ripple only the gain.
_MOST_OF_IT = 0.5  # It also has to explain this share of the changes in gain, and of the echoes at its frequency.
_HARMONICS = 3


def _pull(interval: Interval, model: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The residual along the `model` [T], and the model's power [T]; both weighted."""
    return (residual * model.conj()).sum(0) * interval.weight, abs2(model).sum(0) * interval.weight


def _sideband_energy(interval: Interval, residual: Tensor, cycles: float) -> Tensor:
    """Of the echoes at all delays that have this Doppler, with either sign."""
    shifted = (residual * phasor(sign * 2 * math.pi * cycles * interval.times) for sign in (1, -1))
    return torch.stack([abs2(one - ClutterFilter()(interval, one)).sum(0) @ interval.weight for one in shifted]).sum()


@dataclass(frozen=True, eq=False)
class Ripple:
    """The `gain` [T], with so many `cycles` in the interval."""

    cycles: float
    gain: Tensor

    @classmethod
    def found(cls, interval: Interval, model: Tensor, residual: Tensor, phase: Tensor) -> Self | None:
        """One that is still flat, if the `residual` [A, T] shows any. `phase` [T] is the oscillator's walk."""
        pull, power = _pull(interval, model, residual)
        phase_pull = pull.imag + power * (phase - (power @ phase) / power.sum())
        fastest = _PADDING * max(interval.size // interval.length * 2, 4)
        of_gain, of_phase = torch.fft.rfft(torch.stack([pull.real, phase_pull]), _PADDING * interval.size).abs()[
            :, :fastest
        ]
        peak = (first := round(_SLOWEST * _PADDING)) + int(of_gain[first:].argmax())
        is_line = _PADDING * of_gain[peak] ** 2 > _MOST_OF_IT * of_gain.square().sum()  # Bad frames are no line.
        if (
            peak == first
            or not is_line
            or of_gain[peak] <= max(_STANDS_OUT * of_gain.median(), _OVER_PHASE * of_phase[peak])
        ):
            return None
        explained = 2 * of_gain[peak] ** 2 / power.sum()
        if explained < _MOST_OF_IT * _sideband_energy(
            interval, residual, peak / _PADDING
        ):  # A target at another delay.
            return None
        return cls(peak / _PADDING, torch.ones_like(power))

    def improved(self, interval: Interval, model: Tensor, residual: Tensor) -> "Ripple":
        """After a least-squares step. Each harmonic may change linearly in time, which also mends its frequency."""
        pull, power = _pull(interval, model, residual)
        angles = 2 * math.pi * self.cycles * torch.arange(1, _HARMONICS + 1).to(power)[:, None] * interval.times
        waves = torch.cat([angles.cos(), angles.sin()])
        basis = torch.cat([waves, waves * interval.times, waves[::_HARMONICS] * interval.times.square()])
        weights = torch.linalg.lstsq((basis * power) @ basis.T, (basis @ pull.real)[:, None]).solution[:, 0]
        return Ripple(self.cycles, self.gain * (weights @ basis).exp())
