"""Settling a burst's start and carrier by decoding its first frame at each place that the pilot leaves open.

A train of pilot pulses looks the same a subcarrier spacing higher and, with a prefix for each block, a block later.
The data do not. The decoded paths also show the first arrival better than the pilot's own peak does.
"""

import functools
import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import Array
from otfs_torch.channel.spans import window_spans
from otfs_torch.errors import InputError
from otfs_torch.frontend.filters import LEAST_OVERSAMPLING, MatchedFilter, mixed
from otfs_torch.frontend.pilots import PilotDetector
from otfs_torch.frontend.signal import Signal
from otfs_torch.receivers import Estimate, Receiver, load_receiver
from otfs_torch.waveform import Frame
from otfs_torch.waveform.axes import Axis

_CARRIERS = 4  # Spans of the pilot that are tried to each side.
# Another candidate has to gain this much log-likelihood. On the paper's frame it then leaves 0.75 of the noise.
_LIKELIER = 37.0
_BETTER = (0.75, 0.9)  # On other frames, that share is held between these two.
_BROKEN = 0.3  # A frame has lost samples if the next one leaves less than this share of its noise.
_AS_BEFORE = 2.0  # A burst that leaves at most so many times the last one's noise needs no trial.
_FIRST_ARRIVAL = 0.15  # A path with this share of the strongest one's power counts as the start.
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


class Trials:
    """For `signals` of `step` samples a bin, the best antenna first. Starts and offsets are in bins.

    Attributes:
        noise: the share of its power that the last burst left as noise.
    """

    def __init__(
        self, signals: Sequence[Signal], axis: Axis, step: float, detector: PilotDetector, noise: float = 0.0
    ) -> None:
        self.signals = signals[:_MOST_ANTENNAS]
        self.axis = axis
        self.step = step
        self.detector = detector
        self.noise = noise
        self.together = len(self.signals) > 1 and detector.frame.transmitters > 1

    @property
    def receiver(self) -> Receiver | None:
        return _trial_receiver(self.detector.frame, Array(len(self.signals)) if self.together else None)

    def _decode(self, receiver: Receiver, places: list[tuple[float, float]]) -> tuple[Estimate, np.ndarray]:
        """The frame at each start and offset, and the share of its power that is left as noise."""
        air = self.detector.air
        rows = []
        for (start, offset), signal in product(places, self.signals if receiver.array else self.signals[:1]):
            source = MatchedFilter(mixed(signal, offset / (self.step * self.detector.period)), self.axis, self.step)
            rows.append(source.at((start + np.arange(air.length)) * (1 if source.aliased else self.step)))
        samples = torch.from_numpy(air.receive(np.stack(rows))).unflatten(0, (len(places), -1))
        estimate = receiver(samples.squeeze(1))
        share = (estimate.noise_var / samples.abs().square().mean((1, 2))).nan_to_num(1.0)
        return estimate, torch.where(estimate.channel.count > 0, share.clamp(min=1e-4), 1.0).numpy()

    def noise_in(self, samples: np.ndarray) -> float:
        """The power that decoding leaves of these frames [F, MN]."""
        return float(self.receiver(torch.from_numpy(samples)).noise_var.mean()) if self.receiver else math.nan

    def is_broken(self, start: float, offset: float) -> bool:
        """Whether the frame at `start` leaves far more noise than the one behind it."""
        if (receiver := self.receiver) is None:
            return False
        estimate, noise = self._decode(receiver, [(start, offset), (start + self.detector.air.length, offset)])
        return bool(estimate.fits[1] and noise[1] < _BROKEN * noise[0])

    def _other_offsets(self, offset: float, suspect: float) -> list[float]:
        """Those that the pilot cannot tell from `offset`: near it, and near another that is `suspect`."""
        far = round((suspect - offset) / self.detector.span)
        spans = {*range(-_CARRIERS, _CARRIERS + 1), far - 1, far, far + 1} - {0}
        return [offset + count * self.detector.span for count in sorted(spans)]

    def settled(self, start: float, offset: float, other_starts: list[int], suspect: float) -> tuple[float, float]:
        """The start and offset that best explain a frame, among these and the offsets that the pilot cannot tell."""
        if (receiver := self.receiver) is None:
            return start, offset
        estimate, noise = self._decode(receiver, [(start, offset)])
        best = 0
        if noise[0] > _TOO_NOISY and len(self.signals) > 1 and not receiver.array:
            self.together = True
            return self.settled(start, offset, other_starts, suspect)
        oversampled = self.step >= LEAST_OVERSAMPLING
        better = min(max(math.exp(-_LIKELIER / self.detector.frame.cells), _BETTER[0]), _BETTER[1])
        for vary_carrier in (False, True):
            carriers = self._other_offsets(offset, suspect) if oversampled else []
            others = (
                [(start, other) for other in carriers] if vary_carrier else [(float(at), offset) for at in other_starts]
            )
            if others and not (estimate.fits[best] and noise[best] < _AS_BEFORE * self.noise):
                rivals, left = self._decode(receiver, others)
                # Some wrong carriers turn the symbols into others, and then leave little noise without fitting.
                left = np.where(rivals.fits.numpy() | (left < _DECODED * (not estimate.fits[best])), left, np.inf)
                if left.min() < better * noise[best]:
                    estimate = rivals
                    noise = left
                    best = int(left.argmin())
                    start, offset = others[best]
        if not (estimate.fits[best] or noise[best] < _DECODED):
            return start, offset
        self.noise = float(noise[best])
        delay, power = _delay_profile(receiver.frame, estimate[best])
        # Paths that cancel each other may be stronger than the whole frame.
        strongest = min(power.max(), estimate.noise_var[best] / self.noise)
        first, earliest = (float(delay[power >= share * strongest].min()) for share in (_FIRST_ARRIVAL, _WEAK_ARRIVAL))
        low, high = self.detector.frame.delay_window
        last = delay[power >= _WEAK_ARRIVAL * strongest].max() if estimate.power_map is not None else delay.max()
        first = earliest if first - high <= earliest < first + low else first  # It would fall outside the window.
        if oversampled:
            return start + first * (abs(first) > _LEAST_MOVE), offset
        # Only whole samples can be skipped, and the burst's other frames may have earlier paths.
        return start + round(first) * bool(first < low or last > high), offset
