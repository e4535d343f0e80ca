"""One look at a window of the stream: the blind estimates, checked against the frame."""

import math
import warnings
from dataclasses import replace

import numpy as np

from otfs_torch.errors import number
from otfs_torch.frontend import survey
from otfs_torch.frontend.filters import MatchedFilter, mixed
from otfs_torch.frontend.finder import BurstFinder, Survey, search_of, shows_edges
from otfs_torch.frontend.pilots import PilotDetector
from otfs_torch.frontend.settings import Blocks
from otfs_torch.frontend.signal import ENDLESS, Signal
from otfs_torch.frontend.tones import find_tones, subtracted
from otfs_torch.receivers.results.verdict import CLEARLY_LESS

_ABOUT = 10.0  # Two noise powers within this factor are of the same order.
# Among the bands with this share of the best one's likeness to the pilot, the nearest to 0 Hz is ours.
_AS_LIKELY = 0.75
_HINT_AS_GOOD = 0.9  # The user's carrier stands if it has this share of the likeness at the band that was found.


class Surveyor:
    """The blind estimates, with the checks on them that need the frame."""

    def __init__(self, settings: Blocks, detector: PilotDetector, step: float, real: bool) -> None:
        self.settings = settings
        self.detector = detector
        self.step = step
        self.real = real
        self.frame = detector.frame
        self.rate = step * detector.frame.sample_rate
        hint = settings.carrier_offset_hz
        self.hint = (
            None if hint is None else number("carrier_offset_hz", hint, -self.rate / 2, self.rate / 2) / self.rate
        )

    def likeness(self, segments: np.ndarray, cycles: float) -> float:
        stream = MatchedFilter(mixed(Signal.of(segments.ravel()), cycles), self.frame.delay_axis, self.step).sampled()
        return search_of(self.settings, stream, self.detector).likeness()

    def _our_band(self, segments: np.ndarray) -> tuple[float, float]:
        """Among the signals in the capture's band, the one that looks like ours, and a second guess of it."""
        bands = survey.bands(segments, self.frame.delay_axis, survey.occupancy(self.frame), self.step, self.hint)
        if self.hint is not None:
            hinted, found = (self.likeness(segments[:2], cycles) for cycles in (self.hint, bands[0]))
            return (self.hint, bands[0]) if hinted >= _HINT_AS_GOOD * found else (bands[0], self.hint)
        if len(bands) > 1:
            likeness = [self.likeness(segments, band) for band in bands]
            bands = [band for band, own in zip(bands, likeness, strict=True) if own >= _AS_LIKELY * max(likeness)]
        return (nearest := min(bands, key=abs)), nearest

    def __call__(self, segments: np.ndarray) -> Survey:
        settings = self.settings
        frame = self.frame
        pilot = self.detector.pilot
        centred = segments - segments.mean()
        period = self.step * self.detector.air.length
        own_line = (abs(np.fft.fft(pilot, 4 * len(pilot))).max() / len(pilot)) ** 2 / frame.mean_power
        tones = find_tones(centred, period, own_line) if settings.tones else []
        centred = subtracted(centred, tones)
        image, chance = survey.iq_image(centred, period) if settings.iq and not self.real else (0j, 0.0)
        searched = settings.carrier and shows_edges(frame, self.step) and not self.real
        cycles, other = self._our_band(centred - image * centred.conj()) if searched else [self.hint or 0.0] * 2
        # A frame may have a mean and an image of its own, which pass for the radio's only if the carrier is near 0 Hz.
        near = abs(cycles) * self.rate < frame.subcarrier_spacing / 2
        own_dc = near * abs(pilot.mean()) ** 2 / frame.mean_power
        dc = survey.dc_offset(segments, own_dc) if settings.dc and not self.real else 0j
        if image and near:
            own_image = survey.own_image(frame, None if survey.resolves_lines(centred, period) else pilot)
            image = image if abs(image) > own_image + chance else 0j
        result = self._confirmed(Signal.of(segments[0]), Survey(dc, image, tones, cycles, other, {}, centred))
        found = {
            "dc": [result.dc.real, result.dc.imag] if settings.dc else None,
            "iq_image": [image.real, image.imag] if settings.iq else None,
            "tones": [{"hz": tone.cycles * self.rate, "db": 10 * math.log10(tone.share)} for tone in result.tones],
            "clipped": survey.clipped_share(segments),
            "band_centre_hz": cycles * self.rate if searched else None,
            "samples_per_bin": self.step,
        }
        return replace(result, found=found)

    def _noise_left(self, signal: Signal, choice: Survey) -> float:
        """By the first frames of a `signal` that is cleaned in this way."""
        finder = BurstFinder(self.settings, self.detector, self.step, [signal], [choice], 0)
        count = self.detector.air.count
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            burst = finder.next_burst(-max(self.frame.prefix, 2), 0, ENDLESS)
            frames = next(iter(burst), None) if burst else None
        return math.inf if frames is None else finder.trials.noise_in(frames.samples[: 2 * count : count])

    def _confirmed(self, signal: Signal, blind: Survey) -> Survey:
        """With its DC and tones, unless frames decode better with them left in. Unscrambled data have both."""
        power = float(np.mean(abs(signal.read(0, signal.length)) ** 2))
        if not (removed := abs(blind.dc) ** 2 + power * sum(tone.share for tone in blind.tones)):
            return blind
        # Taking out what was never there leaves about as much behind.
        if not removed / _ABOUT < (left := self._noise_left(signal, blind)) < removed * _ABOUT:
            return blind
        others = [replace(blind, dc=0j, tones=[])]
        others += [replace(blind, tones=[]), replace(blind, dc=0j)] if blind.dc and blind.tones else []
        noises = [self._noise_left(signal, choice) for choice in others]
        return others[int(np.argmin(noises))] if min(noises) < CLEARLY_LESS * left else blind
