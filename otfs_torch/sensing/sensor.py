"""From an interval to its targets: phase, clutter, map, detection and refinement, in turns."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from otfs_torch.channel import Array
from otfs_torch.errors import InputError, whole
from otfs_torch.sensing.clutter import ClutterFilter
from otfs_torch.sensing.detection import CfarDetector, map_floor
from otfs_torch.sensing.gain import Gain
from otfs_torch.sensing.interval import Interval
from otfs_torch.sensing.levelling import Alignment, noise_levels, reweighted, spatial_whitening
from otfs_torch.sensing.losses import without_loss
from otfs_torch.sensing.maps import Correlator, RangeDopplerMap
from otfs_torch.sensing.objects import LINKED, objects_of
from otfs_torch.sensing.phase import PhaseTracker
from otfs_torch.sensing.targets import Targets
from otfs_torch.support.precision import called
from otfs_torch.support.tensors import abs2, phasor

_FIRST_ROUNDS = 2  # The frames are weighed in this many first rounds.
_ALIGNING_ROUNDS = 3  # Aligning runs of frames, or fitting the gain, takes this many rounds.
_MOST_ROUNDS = 16  # A new target at the direct path's own delay gains 6 dB a round, so this many cover 90 dB.
_CONVERGED = 1.0  # The energy, over the noise, that a last round may still explain.
_APART = 0.7  # A peak within this many resolution cells of a target is that target's own misfit.
_WEAKEST = 10 ** (-75 / 10)  # The interpolation's own spurs lie under this share of the clutter's power.
_FILTER_RIPPLE = 10 ** (-35 / 10)  # A radio's filters leave about so much of a target at other delays.
_BODY_LEFTOVER = 10 ** (-22 / 10)  # Its points leave this share of a body unexplained, as measured on people.
_MOST_PARTS = 1.5  # The search allows this many parts for each of `max_targets`.
_STILL_NEEDED = 8.0  # With less SNR than this over the antennas' noise, a target stood in for one that came later.


@dataclass(frozen=True, eq=False)
class Scan:
    """What one interval shows.

    Attributes:
        interval: with the weights that were used.
        targets: strongest first, with gains in the samples' own scale.
        picture: the map with the targets in it, under a Hann window and over the noise, for looking at.
        linewidth_hz: of the oscillator's phase noise.
        slowest_mps: the least range rate at which a target is visible.
        residual_var: the power that is left in a sample.
        full: whether the search stopped at its limit.
        ripple_hz: the frequency of a ripple in the receiver's gain that was taken out, if there was one.
    """

    interval: Interval
    targets: Targets
    picture: RangeDopplerMap
    linewidth_hz: float
    slowest_mps: float
    residual_var: float
    full: bool = False
    ripple_hz: float | None = None


class _Explanation:
    """samples = exp(j phase) (clutter + the targets' echo + residual), improved one part at a time."""

    def __init__(self, sensor: "Sensor", interval: Interval) -> None:
        self.sensor = sensor
        self.interval = interval
        self.alignment = Alignment.of(interval)
        self.samples = self.alignment.undone(interval)
        self.gain = Gain(torch.ones_like(interval.weight))
        self.phase = sensor.phase.start(interval)
        self.scale = torch.ones_like(interval.samples.real[:, :1])
        self.set_targets(Targets.at(interval.weight.new_zeros(0, 2), len(interval.samples)))

    def set_targets(self, targets: Targets) -> None:
        self.targets, self.echo = targets, targets.echo(self.interval)
        self._filter()

    def _filter(self) -> None:
        self.turned = self.samples * phasor(-self.phase.total) / self.gain.gain
        self.residual = _checked(
            "clutter filter",
            called(self.sensor.clutter, self.samples, self.interval, self.turned - self.echo),
            self.samples,
        )

    def improve(self, afresh: bool = False, held: int = 0) -> float:
        """One step on the targets but the first `held`, and one on the phase. It returns what the former explained."""
        explained = 0.0
        if len(self.targets):
            own = self.targets[held:].echo(self.interval) if held else self.echo
            targets, explained = self.targets[held:].refined(self.interval, self.residual + own)
            self.targets = Targets.concat([self.targets[:held], targets])
            self.echo = self.echo - own + targets.echo(self.interval)
            self._filter()
        model = self.turned - self.residual
        if self.interval.runs[-1]:
            self.alignment = self.alignment.improved(self.interval, model, self.residual, self.phase.total)
            self.samples = self.alignment.undone(self.interval)
        self.gain = self.gain.improved(self.interval, model, self.residual)
        self.phase = self.sensor.phase(self.interval, model, self.residual, self.phase, afresh)
        self._filter()
        return explained

    def level_the_gain(self) -> None:
        while more := self.gain.with_more(self.interval, self.turned - self.residual, self.residual, self.phase.walk):
            self.gain = more
            for _ in range(_ALIGNING_ROUNDS):
                self.improve(afresh=True)

    def converge(self, rounds: int = _MOST_ROUNDS) -> None:
        for number in range(rounds):
            if self.improve(afresh=number == 0) < _CONVERGED:
                return

    def hold_still(self, doppler: Tensor) -> None:
        """Begin again, with the echoes of this `doppler` as those that stand still."""
        self.phase = replace(self.phase, trend=self.phase.trend + 2 * math.pi * doppler * self.interval.times)
        self.set_targets(self.targets[:0])

    def moving_direct_path(self) -> Tensor | None:
        """The Doppler of a target that is in truth the direct path. The phase has then followed a stronger mover."""
        interval, targets = self.interval, self.targets
        if interval.direct_share is None:
            return None
        power = abs2(self.samples).sum(0) @ interval.weight / interval.weight.sum() / interval.frame.mean_power
        strong = abs2(targets.gains).sum(1) > interval.direct_share * power / 2
        there = (targets.motion[:, 0] - interval.direct).abs() < _APART / 2
        found = targets.motion[strong & there & (targets.motion[:, 1].abs() > _APART), 1]
        return found[0] if len(found) else None

    def without_loss(self) -> Interval | None:
        """Of samples that the newest target shows to be lost."""
        newest = self.targets[-1:]
        steady = Targets.at(newest.motion[:, :2], 1)
        echo = steady.replace(gains=steady.gains + 1).echo(self.interval)[0]
        return without_loss(self.interval, echo, self.whitened(self.residual + newest.echo(self.interval)))

    def whitened(self, values: Tensor) -> Tensor:
        """`values` [A, T] in units in which the residual is white over the antennas."""
        return spatial_whitening(self.interval, self.residual) @ values

    def level(self) -> None:
        """Weigh the frames by their noise, and scale each antenna so that its own is 1."""
        interval = reweighted(self.interval, self.residual)
        levels = noise_levels(interval, self.residual)
        self.interval = interval.times_samples(1 / levels)
        self.samples, self.scale = self.samples / levels, self.scale * levels
        self._filter()


def _checked(part: str, result: object, like: Tensor) -> Tensor:
    """What a part returned, which may be a user's own."""
    if not isinstance(result, Tensor) or result.shape != like.shape or result.is_complex() != like.is_complex():
        kind = f"{'complex' if like.is_complex() else 'real'} tensor {list(like.shape)}"
        raise InputError(f"the {part} must return a {kind}, not {list(getattr(result, 'shape', ())) or result!r}")
    if result.isnan().any():
        raise InputError(f"the {part} returned NaN")
    return result.to(like.dtype)


def _real(targets: Targets, picture: RangeDopplerMap) -> Targets:
    """Without those that only mend the model: a slow change of the clutter, or the ripple of a stronger target."""
    doppler = targets.motion[:, 1:2]
    power = abs2(targets.gains).sum(1, keepdim=True)
    ripple = (((doppler - doppler.T).abs() < _APART) & (power < _FILTER_RIPPLE * power.T)).any(1)
    for parts in objects_of(targets) if len(targets) else ():
        if len(parts) > 2:  # What its points leave of a body spreads along its own Dopplers and its own delay.
            among = (doppler - doppler[parts].T).abs().amin(1, keepdim=True) < LINKED[1]
            among |= (targets.motion[:, :1] - targets.motion[parts[0], 0]).abs() < _APART / 4
            leftover = (among & (targets.snr[:, None] < _BODY_LEFTOVER * targets.snr[parts].sum()))[:, 0]
            ripple |= leftover.index_fill(0, torch.tensor(parts), False)
    return targets[picture.visible[(picture.doppler - doppler).abs().argmin(1)] & ~ripple]


class Sensor(nn.Module):
    """Find the strongest target, add it to the model, fit everything again, and repeat.

    A strong target then leaves neither sidelobes nor a mirror image in the phase. Any part can be a module of your own.

    Args:
        array: the antennas, for their known phase errors.
        clutter: maps an interval and samples [A, T] to what moves in them.
        detector: maps a `RangeDopplerMap` to a score [D, V], which is positive where there is a target.
        max_targets: the most objects in one interval. Each may have a few parts.
    """

    def __init__(
        self,
        array: Array | None = None,
        clutter: nn.Module | None = None,
        detector: nn.Module | None = None,
        correlator: Correlator | None = None,
        phase: PhaseTracker | None = None,
        max_targets: int = 16,
    ) -> None:
        super().__init__()
        self.array = array
        self.max_targets = whole("max_targets", max_targets, 1, 64)
        self.clutter = ClutterFilter() if clutter is None else clutter
        self.detector = CfarDetector() if detector is None else detector
        self.correlator = correlator or Correlator()
        self.phase = phase or PhaseTracker()

    def _next_target(self, picture: RangeDopplerMap, known: Targets, least: float) -> Targets | None:
        score = _checked("detector", called(self.detector, picture.power, picture), picture.power)
        score = torch.where(picture.visible & (picture.power > least), score, 0)
        for delay, doppler in known.motion[:, :2]:
            score[((picture.delay - delay).abs() < _APART)[:, None] & ((picture.doppler - doppler).abs() < _APART)] = 0
        row, column = divmod(int(score.argmax()), score.shape[1])
        if not score[row, column] > 0:
            return None
        return Targets.at(picture.delay.new_tensor([[picture.delay[row], picture.doppler[column]]]), picture.antennas)

    def _is_full(self, targets: Targets) -> bool:
        count = len(targets)
        return count >= self.max_targets and (
            count >= _MOST_PARTS * self.max_targets or len(objects_of(targets)) >= self.max_targets
        )

    @torch.no_grad()
    def forward(self, interval: Interval) -> Scan:
        if self.array:
            interval = interval.times_samples(self.array.errors(interval.samples).conj())
        return self._scan(_Explanation(self, interval))

    def _scan(self, parts: _Explanation) -> Scan:
        for number in range(_FIRST_ROUNDS):
            parts.improve(afresh=True)
            if not number:
                parts.level_the_gain()
            for _ in range(_ALIGNING_ROUNDS * bool(parts.interval.runs[-1])):
                parts.improve()
            parts.level()
        parts.improve()
        interval = parts.interval
        antennas = len(parts.samples)
        map_of = self.correlator(interval)
        least = _WEAKEST * float(abs2(parts.samples).sum(0) @ interval.weight)
        picture = map_of(parts.whitened(parts.residual))
        turned = extended = False
        while not (full := self._is_full(parts.targets)) and (new := self._next_target(picture, parts.targets, least)):
            parts.set_targets(Targets.concat([parts.targets, new]))
            if extended := len(objects_of(parts.targets)) < len(parts.targets) - 2:
                parts.improve(held=len(parts.targets) - 1)  # A body is no set of points, and its parts never settle.
            else:
                parts.converge()
                if shorter := parts.without_loss():
                    return self._scan(_Explanation(self, shorter.times_samples(parts.scale)))
            if not turned and (doppler := parts.moving_direct_path()) is not None:
                parts.hold_still(doppler)
                turned = True
            picture = map_of(parts.whitened(parts.residual))

        # The phase takes up a share of each echo, which is then missing from the evidence.
        floor = max(map_floor(picture), 1e-30)
        noise_std = math.sqrt(floor * float(noise_levels(interval, parts.residual).square().mean())) / (
            1 - parts.phase.absorbed
        )
        if not (needed := parts.targets.snr / noise_std**2 > antennas + _STILL_NEEDED).all():
            parts.set_targets(parts.targets[needed])
            parts.converge(0 if extended else _MOST_ROUNDS)
        targets = _real(parts.targets, picture)
        unit = float(parts.scale.square().mean().sqrt())
        targets = targets[self.correlator.reports(interval, targets.motion[:, 1])]
        targets = Targets(
            targets.motion,
            targets.gains * parts.scale.T,
            targets.motion_std * noise_std,
            targets.gain_std * noise_std * unit,
        )
        hann = math.sqrt(8 / 3 / (floor * antennas)) * (math.pi * interval.times).cos().square()
        slowest = picture.doppler.abs()[picture.visible & self.correlator.reports(interval, picture.doppler)]
        return Scan(
            interval,
            targets[targets.snr.argsort(descending=True)],
            map_of(parts.whitened(parts.residual + parts.echo) * hann),
            parts.phase.linewidth_hz,
            float(slowest.min() if len(slowest) else picture.doppler.abs().max()) * interval.speed_per_cell,
            float((noise_levels(interval, parts.residual) * parts.scale).square().mean()),
            full,
            parts.gain.cycles and parts.gain.cycles / interval.duration_s,
        )
