"""Choosing among a burst's candidates of start and carrier, by decoding a frame at each.

One score holds all the evidence: the nats by which the decoded frame describes its samples more briefly than their
spectrum does. A wrong carrier can turn the symbols into other valid ones, but it loses a part of the band, and its
channel needs more paths.
"""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import Array, EffectiveChannel
from otfs_torch.channel.spans import window_spans
from otfs_torch.errors import InputError
from otfs_torch.frontend.candidates import MARGIN, Candidate
from otfs_torch.frontend.excision import excised
from otfs_torch.frontend.filters import LEAST_OVERSAMPLING, MatchedFilter, mixed
from otfs_torch.frontend.pilots import FIRST_ARRIVAL, PilotDetector
from otfs_torch.frontend.signal import Signal
from otfs_torch.receivers import Estimate, Receiver, load_receiver
from otfs_torch.support.tensors import abs2
from otfs_torch.waveform import Frame
from otfs_torch.waveform.axes import Axis

_BROKEN = 0.3  # A frame has lost samples if the next one leaves less than this share of its noise.
_SURE_BER = 0.01  # A frame that fits, and expects less, rules out all candidates but those that could be its twins.
_NEAREST_TWIN = 1 / 8  # Of the band. A smaller shift of the carrier turns no alphabet into itself.
_FIRST_TRIED = 3  # So many candidates decode in about the time of one.
_MOST_TRIED = 12, 60  # Past the first number, only the best so far is varied, in start or in carrier.
# A band that is partly empty is rarely the right one, although a notch in the channel would explain it at little cost.
_BAND_WEIGHT = 4
_MORE_FRAMES = 5  # Those that stay close are tried on up to so many frames of the burst.
_WEAK_ARRIVAL = 0.005  # Under this share, it could be the ripple of a filter.
_DECODED = 0.1  # A frame that leaves this share of its power has true paths, even if a drifting clock makes it misfit.
_TOO_NOISY = 0.15  # With this share of noise, one antenna reads symbols into any carrier, so the others have to help.
_MOST_ANTENNAS = 8  # That bounds the time of a trial.
_LEAST_MOVE = 0.15  # A start is moved only by more than this many bins.


@functools.lru_cache(maxsize=8)
def _trial_receiver(frame: Frame, array: Array | None) -> Receiver | None:
    """A short one with a wider window. None past the limits of its search, where the pilot has to do."""
    # A weak first arrival lies before the pilot's peak, by as much as the window or the guard allows.
    has_guard = frame.layout == "embedded" and not frame.block_prefix
    early = max(min(frame.delay_window[1], frame.guard_reach[0] - 2), 0) * has_guard
    low, high = frame.delay_window
    with warnings.catch_warnings(), suppress(InputError), torch.inference_mode(False):
        warnings.simplefilter("ignore")
        if frame.transmitters > 1:  # A wider window might not part their pilots.
            return load_receiver("diffuse", frame, array, layers=6)
        wider = replace(frame, delay_window=(low - 1 - early, min(high + 1, (frame.block_prefix or frame.cells) + 0.5)))
        return load_receiver("turbo", wider, array, finish=None, layers=6, max_paths=6, learn=[])
    return None


def _delay_profile(frame: Frame, estimate: Estimate) -> tuple[Tensor, Tensor]:
    """The delays of one frame's paths, or of its field, and their powers."""
    if estimate.power_map is None:
        active = estimate.paths.active
        return estimate.paths.delay[active], estimate.paths.gain[active].abs().square()
    return torch.tensor(window_spans(frame)[0].shifts), estimate.power_map.sum(1)


def _log_volume(frame: Frame, values: Tensor, floor: Tensor) -> Tensor:
    """log det [B] of a covariance for `values` [B, A, Q] plus white noise of the power `floor` [B].

    It has a level for each subcarrier, times one for each block.
    """
    spectra = abs2(torch.fft.fft(values.unflatten(2, (-1, frame.block)), norm="ortho"))
    by_carrier = spectra.unflatten(3, (frame.M, -1)).mean((1, 2, 4)) + floor[:, None]
    by_block = abs2(values).unflatten(2, (frame.N, -1)).mean((1, 3)) + floor[:, None]
    uneven = (by_block / by_block.mean(1, keepdim=True)).log().mean(1)
    return values.shape[1] * frame.cells * (by_carrier.log().mean(1) + uneven)


def _evidence(frame: Frame, samples: Tensor, estimate: Estimate) -> np.ndarray:
    """The log-likelihood [B] of decoded `samples` [B, A, Q] over that of a Gaussian signal with their spectrum.

    It is the variational bound, with one draw of the bits from their LLRs.
    """
    one = torch.sigmoid(estimate.llr)
    drawn = frame.constellation.map(
        one > torch.from_numpy(np.random.default_rng(0).random(one.shape[1])), samples.dtype
    )
    error = samples - EffectiveChannel(frame, estimate.channel).send(drawn).view(samples.shape)
    floor = 1e-4 * abs2(samples).mean((1, 2))
    data = (math.log(2) - torch.special.entr(one) - torch.special.entr(1 - one)).sum(1)
    gained = _log_volume(frame, samples, floor) - _log_volume(frame, error, floor)
    return (gained - data - _nats_of_paths(frame, estimate)).nan_to_num(0).clamp(min=0).numpy()


def _nats_of_paths(frame: Frame, estimate: Estimate) -> Tensor:
    """Schwarz's price [B] of their gains and places."""
    return 2 * math.log(frame.cells) * estimate.paths.count


@dataclass(frozen=True)
class Trial:
    """The `evidence` of the frames at a `place`. The best has this `estimate`, and this share of `noise`."""

    place: Candidate
    evidence: float
    estimate: Estimate
    noise: float

    @property
    def score(self) -> float:
        """Where nothing decodes, the evidence that takes no decoding still orders the places."""
        return self.evidence + self.place.favour + _BAND_WEIGHT * self.place.band + 1e-3 * self.place.evidence

    @property
    def is_sure(self) -> bool:
        return bool((self.estimate.fits or self.noise < _DECODED / 4) and self.estimate.expected_ber < _SURE_BER)

    def joined(self, other: "Trial") -> "Trial":
        """With the trial of another frame."""
        return replace(min(self, other, key=lambda trial: trial.noise), evidence=self.evidence + other.evidence)


@dataclass(frozen=True)
class Choice:
    """A burst's `place`, whether no other explains it about as well, and whether a frame `decodes` there.

    Behind a weak first arrival, the pilot shows so many bins `late`.
    """

    place: Candidate
    is_sure: bool = True
    decodes: bool = False
    late: int = 0


def _ranked(trials: list[Trial]) -> list[Trial]:
    return sorted(trials, key=lambda trial: -trial.score)


def _contenders(trials: list[Trial]) -> list[Trial]:
    """Those close to the first. While that has not decoded, it may have been spoilt, and the better half stay."""
    close = sum(trial.score > trials[0].score - MARGIN for trial in trials)
    return trials[: close if trials[0].noise < _DECODED or trials[0].is_sure else (len(trials) + 1) // 2]


class Trials:
    """For `signals` of `step` samples a bin, the best antenna first. Starts and offsets are in bins."""

    def __init__(self, signals: Sequence[Signal], axis: Axis, step: float, detector: PilotDetector) -> None:
        self.signals = signals[:_MOST_ANTENNAS]
        self.axis = axis
        self.step = step
        self.detector = detector
        self.together = len(self.signals) > 1 and detector.frame.transmitters > 1

    @property
    def receiver(self) -> Receiver | None:
        return _trial_receiver(self.detector.frame, Array(len(self.signals)) if self.together else None)

    def _views(self, place: Candidate, later: int) -> list[np.ndarray]:
        """The frame [A, Q] so many `later`, and the same without narrow signals, which may be unscrambled data."""
        air = self.detector.air
        cycles, ticks = (
            place.offset / (self.step * self.detector.period),
            place.start + later * air.length + np.arange(air.length),
        )
        sources = (
            MatchedFilter(mixed(signal, cycles), self.axis, self.step)
            for signal in self.signals[: None if self.together else 1]
        )
        whole = np.stack([source.at(ticks * (1 if source.aliased else self.step)) for source in sources])
        cleaned = np.stack([excised(Signal.of(row)).read(0, len(row)) for row in whole])
        matters = np.linalg.norm(whole - cleaned) > _DECODED * np.linalg.norm(whole)
        return [air.receive(view) for view in (whole, cleaned)[: 1 + matters]]

    def _tried(self, places: Sequence[Candidate], later: int = 0) -> list[Trial]:
        """For each place, with the better view of its frame."""
        if not places or (receiver := self.receiver) is None:
            return []
        views = [self._views(place, later) for place in places]
        samples = torch.from_numpy(np.concatenate(views))
        estimate = receiver(samples.squeeze(1))
        share = (estimate.noise_var / abs2(samples).mean((1, 2))).nan_to_num(1.0).clamp(min=1e-4)
        share = share.where(estimate.channel.count > 0, 1.0).tolist()
        evidence = _evidence(receiver.frame, samples, estimate)
        groups = np.split(np.arange(len(samples)), np.cumsum(list(map(len, views)))[:-1])
        rows = (int(group[evidence[group].argmax()]) for group in groups)
        return [Trial(place, evidence[row], estimate[row], share[row]) for place, row in zip(places, rows, strict=True)]

    def noise_in(self, samples: np.ndarray) -> float:
        """The power that decoding leaves of these frames [F, MN]."""
        return float(self.receiver(torch.from_numpy(samples)).noise_var.mean()) if self.receiver else math.nan

    def is_broken(self, place: Candidate) -> bool:
        """Whether the frame at this place leaves far more noise than the one behind it."""
        both = self._tried([place, replace(place, start=place.start + self.detector.air.length)])
        return bool(both and both[1].estimate.fits and both[1].noise < _BROKEN * both[0].noise)

    def _may_be_twins(self, one: Candidate, other: Candidate) -> bool:
        """Whether both could decode without a fault, each to other bits."""
        frame = self.detector.frame
        if frame.transform.has_subcarriers:
            return one is not other
        return (
            abs(one.start - other.start) < 2 and abs(one.offset - other.offset) >= _NEAREST_TWIN * self.detector.period
        )

    def _rivals(self, trials: list[Trial], places: list[Candidate]) -> list[Candidate]:
        """The `places` to try next. A twin leaves the same noise, so to win it needs other evidence, or fewer paths."""
        frame, leader = self.detector.frame, trials[0].place
        if trials[0].is_sure and frame.num_symbols:
            least = leader.prior - MARGIN - float(_nats_of_paths(frame, trials[0].estimate))
            places = [place for place in places if self._may_be_twins(leader, place) and place.prior > least]
        if len(trials) < _MOST_TRIED[0]:
            return places[: _MOST_TRIED[0]]
        crossing = [one for one in places if abs(one.start - leader.start) < 2 or abs(one.offset - leader.offset) < 2]
        return crossing[: max(_MOST_TRIED[1] - len(trials), 0) * (trials[0].evidence > MARGIN)]

    def chosen(self, places: list[Candidate], frames: Callable[[Candidate], int]) -> Choice:
        """The one of these `places` that explains a burst best.

        The most promising come first. `frames` tells how many the burst has at a place.
        """
        if self.receiver is None:
            return Choice(places[0])
        trials = _ranked(self._tried(places[:_FIRST_TRIED]))
        if trials[0].noise > _TOO_NOISY and len(self.signals) > 1 and not self.together:
            self.together = True
            return self.chosen(places, frames)
        untried = places[_FIRST_TRIED:]
        while rivals := self._rivals(trials, untried):
            trials = _ranked(trials + self._tried(rivals))
            untried = [place for place in untried if place not in rivals]
        if len(trials := _contenders(trials)) > 1:
            for later in np.unique(np.linspace(0, frames(trials[0].place) - 1, _MORE_FRAMES).astype(int))[1:]:
                again = self._tried([trial.place for trial in trials], later)
                trials = _contenders(_ranked(list(map(Trial.joined, trials, again))))
                if len(trials) == 1:
                    break
        best, *others = trials
        close = (other for other in others if other.score > best.score - MARGIN)
        is_sure = not any(self._may_be_twins(best.place, other.place) for other in close)
        place = self._at_first_arrival(best)
        decodes = bool(best.estimate.fits) or best.evidence > self.detector.frame.cells
        return Choice(place, is_sure, decodes, max(int(best.place.start - place.start), 0))

    def _at_first_arrival(self, trial: Trial) -> Candidate:
        """The decoded paths show it better than the pilot's own peak does."""
        place, estimate, noise = trial.place, trial.estimate, trial.noise
        if self.receiver is None or not (estimate.fits or noise < _DECODED):
            return place
        delay, power = _delay_profile(self.receiver.frame, estimate)
        # Paths that cancel each other may be stronger than the whole frame.
        strongest = min(power.max(), estimate.noise_var / noise)
        shares = FIRST_ARRIVAL, min(max(_WEAK_ARRIVAL, noise), FIRST_ARRIVAL)
        first, earliest = (float(delay[power >= share * strongest].min()) for share in shares)
        low, high = self.detector.frame.delay_window
        last = delay[power >= _WEAK_ARRIVAL * strongest].max() if estimate.power_map is not None else delay.max()
        first = earliest if first - high <= earliest < first + low else first  # It would fall outside the window.
        if self.step >= LEAST_OVERSAMPLING:
            return replace(place, start=place.start + first * (abs(first) > _LEAST_MOVE))
        # Only whole samples can be skipped, and the burst's other frames may have earlier paths.
        return replace(place, start=place.start + round(first) * bool(first < low or last > high))
