"""The front end: DC, IQ imbalance, tones, carrier search, matched filter, burst search and tracking, in that order."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from otfs_torch.errors import InputError, flag, number, warn, whole
from otfs_torch.frontend import survey
from otfs_torch.frontend.bursts import BurstSearch
from otfs_torch.frontend.filters import MatchedFilter, mixed
from otfs_torch.frontend.pilots import PilotDetector
from otfs_torch.frontend.preamble import WordSearch, checked_word
from otfs_torch.frontend.signal import Signal
from otfs_torch.frontend.tones import Tone, find_tones, subtracted, without_tone
from otfs_torch.frontend.tracking import Burst, Frames
from otfs_torch.frontend.trials import Trials
from otfs_torch.waveform import Frame

_ROOM_TO_SEARCH = 1.2  # Samples a bin at which the edges of the band show.
_READ_AHEAD = 1 << 13  # Samples, so that the search's many short reads share one filtering.
_ABOUT, _CLEARLY_LESS = 10.0, 0.7  # Factors on a noise power.
_AS_LIKELY = 0.75  # Of the best band's likeness to the pilot. Among such bands, the one nearest to 0 Hz is ours.


@dataclass(frozen=True)
class _Cleaned:
    """A `signal`, its rough carrier offset in `cycles` a sample, what was `found` in it, and its loudest `segments`."""

    signal: Signal
    cycles: float
    found: dict[str, Any]
    segments: np.ndarray


def _without(signal: Signal, dc: complex, image: complex, tones: list[Tone]) -> Signal:
    return survey.corrected(reduce(without_tone, tones, signal), dc, image)


@dataclass
class Findings:
    """What a front end has `found` in one capture so far, and its antennas' `signals` after the blind corrections."""

    found: dict[str, Any] = field(default_factory=dict)
    signals: list[Signal] = field(default_factory=list)

    def __str__(self) -> str:
        found, words = self.found, list[str]()
        if found["dc"] is not None:
            words.append(f"DC {dc:.3g}" if (dc := np.hypot(*found["dc"])) else "no DC")
        if found["iq_image"] is not None:
            image = np.hypot(*found["iq_image"])
            words.append(f"IQ image {20 * math.log10(image):.0f} dB" if image else "no IQ image")
        words += [f"a tone at {tone['hz']:+.0f} Hz ({tone['db']:.0f} dB) taken out" for tone in found["tones"]]
        words += [f"{found['clipped']:.1%} of the samples clipped"] * bool(found["clipped"])
        return ", ".join([f"{found['bursts']} bursts", *words])


@dataclass
class FrontEnd:
    """Which blocks run.

    Attributes:
        dc, iq: remove a constant, and the image of unequal I and Q branches, where these are significant.
        carrier: search an oversampled capture's whole band for the signal.
        matched_filter: filter with the frame's delay pulse; otherwise only to its band.
        tracking: follow the clock and the carrier through each burst.
        carrier_offset_hz: where to search for the carrier, or where it is if there is no search.
        tones: remove steady tones.
        preamble, preamble_gap: known samples, one a bin, that end so many samples before each burst.
        found: only for callers who bring no `Findings`, as before release 0.4: those of their last capture.
    """

    dc: bool = True
    iq: bool = True
    carrier: bool = True
    matched_filter: bool = True
    tracking: bool = True
    carrier_offset_hz: float | None = None
    tones: bool = True
    preamble: np.ndarray | None = field(default=None, compare=False)
    preamble_gap: int = 0
    found: dict[str, Any] = field(default_factory=dict, init=False, compare=False)

    def __post_init__(self) -> None:
        for name in ("dc", "iq", "carrier", "matched_filter", "tracking", "tones"):
            flag(f"frontend.{name}", getattr(self, name))
        if whole("preamble_gap", self.preamble_gap) and self.preamble is None:
            raise InputError("preamble_gap is the gap behind a preamble: give preamble=")
        self.preamble = None if self.preamble is None else checked_word(np.asarray(self.preamble))

    def _search(self, stream: Signal, detector: PilotDetector) -> BurstSearch | WordSearch:
        if self.preamble is None:
            return BurstSearch(stream, detector)
        return WordSearch(stream, detector, self.preamble, self.preamble_gap)

    def _likeness(self, segments: np.ndarray, detector: PilotDetector, step: float, cycles: float) -> float:
        stream = MatchedFilter(mixed(Signal.of(segments.ravel()), cycles), detector.frame.delay_axis, step).sampled()
        return self._search(stream, detector).likeness()

    def _our_band(self, segments: np.ndarray, detector: PilotDetector, step: float, hint: float | None) -> float:
        """Among the signals in the capture's band, the one that looks like ours, in cycles a sample."""
        axis = detector.frame.delay_axis
        if len(bands := survey.bands(segments, axis, step, hint)) == 1:
            return bands[0]
        likeness = [self._likeness(segments, detector, step, band) for band in bands]
        return min(
            (band for band, own in zip(bands, likeness, strict=True) if own >= _AS_LIKELY * max(likeness)), key=abs
        )

    def _cleaned(self, signal: Signal, detector: PilotDetector, step: float, first: int, real: bool) -> _Cleaned:
        """One antenna after the blind corrections."""
        frame, hint = detector.frame, self.carrier_offset_hz
        rate, segments = step * frame.sample_rate, survey.loudest(signal, first)
        hint = None if hint is None else number("carrier_offset_hz", hint, -rate / 2, rate / 2) / rate
        searched, cycles = self.carrier and step >= _ROOM_TO_SEARCH and not real, hint or 0.0
        centred, period = segments - segments.mean(), step * detector.air.length
        own = (abs(np.fft.fft(detector.pilot, 4 * len(detector.pilot))).max() / len(detector.pilot)) ** 2
        tones = find_tones(centred, period, own / frame.mean_power) if self.tones else []
        centred = subtracted(centred, tones)
        image, chance = survey.iq_image(centred, period) if self.iq and not real else (0j, 0.0)
        if searched:
            cycles = self._our_band(centred - image * centred.conj(), detector, step, hint)
        # A frame may have a mean and an image of its own, which pass for the radio's only if the carrier is near 0 Hz.
        near = abs(cycles) * rate < frame.subcarrier_spacing / 2
        own = near * abs(detector.pilot.mean()) ** 2 / frame.mean_power
        dc = survey.dc_offset(segments, own) if self.dc and not real else 0j
        if image and near:
            pilot = None if survey.resolves_lines(centred, period) else detector.pilot
            if abs(image) <= survey.own_image(frame, pilot) + chance:
                image = 0j
        dc, tones = self._confirmed(Signal.of(segments[0]), detector, step, cycles, dc, image, tones)
        found = {
            "dc": [dc.real, dc.imag] if self.dc else None,
            "iq_image": [image.real, image.imag] if self.iq else None,
            "tones": [{"hz": tone.cycles * rate, "db": 10 * math.log10(tone.share)} for tone in tones],
            "clipped": survey.clipped_share(segments),
            "band_centre_hz": cycles * rate if searched else None,
            "samples_per_bin": step,
            "bursts": 0,
        }
        return _Cleaned(_without(signal, dc, image, tones), cycles, found, centred)

    def _confirmed(
        self,
        signal: Signal,
        detector: PilotDetector,
        step: float,
        cycles: float,
        dc: complex,
        image: complex,
        tones: list[Tone],
    ) -> tuple[complex, list[Tone]]:
        """The `dc` and the `tones`, unless frames decode better with them left in. Unscrambled data have both."""
        power = float(np.mean(abs(signal.read(0, signal.length)) ** 2))
        if not (removed := abs(dc) ** 2 + power * sum(tone.share for tone in tones)):
            return dc, tones

        def noise(choice: tuple[complex, list[Tone]]) -> float:
            cleaned = _without(signal, choice[0], image, choice[1])
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                frames = next(self._bursts([cleaned], cleaned, detector, step, 0, cycles, 0, {"bursts": 0}), None)
            trials = Trials([cleaned], detector.frame.delay_axis, step, detector)
            return (
                math.inf
                if frames is None
                else trials.noise_in(frames.samples[: 2 * detector.air.count : detector.air.count])
            )

        # Taking out what was never there leaves about as much behind.
        if not removed / _ABOUT < (left := noise((dc, tones))) < removed * _ABOUT:
            return dc, tones
        others = [(0j, list[Tone]()), *([(dc, []), (0j, tones)] if dc and tones else [])]
        least, best = min(((noise(choice), choice) for choice in others), key=lambda pair: pair[0])
        return best if least < _CLEARLY_LESS * left else (dc, tones)

    def frames(
        self,
        signal: Signal | Sequence[Signal],
        frame: Frame,
        step: float = 1.0,
        first: int = 0,
        cuts: Sequence[int] = (),
        real: bool = False,
        findings: Findings | None = None,
        pairs: bool = False,
    ) -> Iterator[Frames]:
        """The frames of a capture of `step` samples a bin, from its sample `first` on.

        Args:
            signal: or one for each antenna. The one that shows the pilot best gives all their timing and carrier.
            cuts: the samples before which others were lost. No frame reaches across one.
            real: the capture was mixed down from a real signal, so it has no DC or image and lies near 0 Hz.
            findings: to fill in.
            pairs: each frame is followed by one of another kind, which comes with it.
        """
        detector = PilotDetector(frame, self.preamble is not None, pairs)
        antennas = [
            self._cleaned(one, detector, step, first, real)
            for one in (signal if isinstance(signal, Sequence) else [signal])
        ]
        scores = [self._likeness(a.segments[:1], detector, step, a.cycles) if antennas[1:] else 0 for a in antennas]
        lead = int(np.argmax(scores))
        found, signals, rough = antennas[lead].found, [a.signal for a in antennas], antennas[lead].cycles
        if findings is None:
            self.found = found
        else:
            findings.found, findings.signals = found, signals
        for start, stop in pairwise([0, *cuts, signals[0].length]):
            parts = [whole.part(start, stop) for whole in signals]
            if stop > max(first, start):
                for frames in self._bursts(
                    parts, parts[lead], detector, step, max(first - start, 0), rough, start, found
                ):
                    yield replace(frames, start=frames.start + start)

    def _bursts(
        self,
        signals: list[Signal],
        signal: Signal,
        detector: PilotDetector,
        step: float,
        first: int,
        rough: float,
        origin: int,
        found: dict[str, Any],
    ) -> Iterator[Frames]:
        """The frames of all `signals`, where `signal` shows them."""
        frame = detector.frame
        axis = frame.delay_axis if self.matched_filter else replace(frame.delay_axis, pulse="sinc")
        stream = MatchedFilter(mixed(signal, rough), axis, step).sampled()
        search = self._search(stream.buffered(2 * detector.air.length, _READ_AHEAD), detector)
        trials = Trials([signal, *(other for other in signals if other is not signal)], axis, step, detector)
        position, bins = round(first / step) - max(frame.prefix, 2), step * detector.period
        length, ended = detector.air.length, -math.inf
        while opening := search.opening(position):
            start, offset = opening[0], opening[1] + rough * bins
            # Where samples were lost, the next burst begins at once, and with what is left of a frame.
            if self.preamble is None and start < ended + length and trials.is_broken(start, offset):
                position, start = start + length // 2, start + length
            exact, offset = trials.settled(start, offset, search.other_starts(start, position))
            exact = search.earliest(exact, offset - rough * bins, position)
            sources = [MatchedFilter(mixed(one, offset / bins), axis, step) for one in signals]
            burst = Burst(sources, signals.index(signal), search, exact * step, self.tracking)
            found["bursts"] += 1
            for frames in burst:
                yield replace(frames, carrier=frames.carrier + offset)
            if burst.cut_off:
                warn(f"the frame at sample {origin + round(burst.start)} is cut off, and was left out")
                return
            ended = position = math.floor(burst.start / step) - 2
