"""The receiver's gain through an interval. Left in, its steps and ripple give the clutter sidebands, like targets."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from otfs_torch.sensing.clutter import ClutterFilter
from otfs_torch.sensing.interval import Interval
from otfs_torch.support.tensors import abs2, indices, phasor

_SLOWEST = 1.5  # The clutter filter takes out a ripple with fewer cycles in an interval.
_PADDING = 8  # The spectrum in which a ripple is looked for is oversampled this many times.
_STANDS_OUT = 10.0  # A ripple has to be this many times the median amplitude of that spectrum.
_OVER_PHASE = 1.6  # A target moves the phase as much as the gain, and a ripple only the gain.
_MOST_OF_IT = 0.5  # It also has to explain this share of the changes in gain, and of the echoes at its frequency.
_HARMONICS = 3
_SIDE = 3  # A step shows between the medians of so many frames to each side, which one bad frame does not move.
_ABRUPT = 12.0  # It is this many times the median change over such a span. An echo changes the gain evenly.
_MOST_STEPS = 8


def _pull(interval: Interval, model: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The residual along the `model` [T], and the model's power [T]; both weighted."""
    return (residual * model.conj()).sum(0) * interval.weight, abs2(model).sum(0) * interval.weight


def _sideband_energy(interval: Interval, residual: Tensor, cycles: float) -> Tensor:
    """Of the echoes at all delays that have this Doppler, with either sign."""
    shifted = (residual * phasor(sign * 2 * math.pi * cycles * interval.times) for sign in (1, -1))
    return torch.stack([abs2(one - ClutterFilter()(interval, one)).sum(0) @ interval.weight for one in shifted]).sum()


def _ripple(interval: Interval, model: Tensor, residual: Tensor, phase: Tensor) -> float | None:
    """Its cycles in the interval, if the `residual` [A, T] shows one. `phase` [T] is the oscillator's walk."""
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
    if explained < _MOST_OF_IT * _sideband_energy(interval, residual, peak / _PADDING):  # A target at another delay.
        return None
    return peak / _PADDING


def _step(interval: Interval, model: Tensor, residual: Tensor) -> int | None:
    """The sample at which the gain steps most, if it does anywhere."""
    pull, power = _pull(interval, model, residual)
    pulls, powers = (interval.by_frame(values).sum(1) for values in (pull.real, power))
    if len(used := indices(powers > 0)) < 4 * _SIDE:
        return None
    levels = (pulls / powers)[used].unfold(0, _SIDE, 1).median(1).values
    changes = (levels[_SIDE:] - levels[:-_SIDE]).abs()
    if changes.max() <= _ABRUPT * changes.median():
        return None
    first = int(changes.argmax())
    near = slice(int(interval.starts[used[first]]), int(interval.starts[used[first + 2 * _SIDE - 1]]) + interval.length)
    pulls, powers = pull.real[near].cumsum(0), power[near].cumsum(0)
    explained = (pulls - powers * pulls[-1] / powers[-1]).square() / (powers * (powers[-1] - powers))
    return near.start + 1 + int(explained.nan_to_num(0, 0).argmax())


@dataclass(frozen=True, eq=False)
class Gain:
    """The `gain` [T], as the clutter shows it: with `steps` at these samples, and a ripple of so many `cycles`."""

    gain: Tensor
    steps: tuple[int, ...] = ()
    cycles: float | None = None

    def with_more(self, interval: Interval, model: Tensor, residual: Tensor, phase: Tensor) -> Self | None:
        """With the next step, or else the ripple, that the `residual` [A, T] shows. None if there is neither."""
        if len(self.steps) < _MOST_STEPS and (step := _step(interval, model, residual)) not in (None, *self.steps):
            return replace(self, steps=(*self.steps, step or 0))
        cycles = None if self.cycles else _ripple(interval, model, residual, phase)
        return replace(self, cycles=cycles) if cycles else None

    def _shapes(self, interval: Interval) -> Tensor:
        """[K, T]. Each harmonic may change linearly in time, which also mends its frequency."""
        times = interval.times
        steps = (times >= times[list(self.steps), None]).to(times)
        if not self.cycles:
            return steps
        angles = 2 * math.pi * self.cycles * torch.arange(1, _HARMONICS + 1).to(times)[:, None] * times
        waves = torch.cat([angles.cos(), angles.sin()])
        return torch.cat([steps, waves, waves * times, waves[::_HARMONICS] * times.square()])

    def improved(self, interval: Interval, model: Tensor, residual: Tensor) -> Self:
        """After a least-squares step. The clutter filter takes up a line in time, so that is fitted with the shapes."""
        if not len(shapes := self._shapes(interval)):
            return self
        pull, power = _pull(interval, model, residual)
        basis = torch.cat([shapes, torch.stack([torch.ones_like(power), interval.times])])
        weights = torch.linalg.pinv((basis * power) @ basis.T, hermitian=True) @ (basis @ pull.real)
        return replace(self, gain=self.gain * (weights[:-2] @ shapes).exp())
