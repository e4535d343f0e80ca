"""From one look at a window of the stream to the bursts in it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from otfs_torch.errors import warn
from otfs_torch.frontend import survey
from otfs_torch.frontend.bursts import BurstSearch
from otfs_torch.frontend.candidates import MARGIN, Band, Candidate, candidates, is_in_step, pilot_peaks
from otfs_torch.frontend.excision import excised
from otfs_torch.frontend.filters import LEAST_OVERSAMPLING, MatchedFilter, mixed
from otfs_torch.frontend.pilots import PilotDetector
from otfs_torch.frontend.preamble import WordSearch
from otfs_torch.frontend.settings import Blocks
from otfs_torch.frontend.signal import Signal
from otfs_torch.frontend.tones import Tone, without_tone
from otfs_torch.frontend.tracking import Burst
from otfs_torch.frontend.trials import Choice, Trials
from otfs_torch.waveform import Frame

_ROOM_TO_SEARCH = 1.2  # The edges of the band show in a capture that is this many times as wide.
_LOUD = 1.5  # A frame's length with this many times the power of the silence holds a signal.
_BAND_FRAMES = 4  # At most so many frames show a burst's own band.
_LOOK_AHEAD = 48  # The frames of a burst among which more are chosen for a trial.


def shows_edges(frame: Frame, step: float) -> bool:
    return bool(step >= _ROOM_TO_SEARCH * survey.occupancy(frame).mean())


@dataclass(frozen=True)
class Survey:
    """What a window shows at one antenna.

    Attributes:
        cycles, other_cycles: the rough carrier offset a sample, and a second guess of it.
        found: all of this, for the user.
        segments: the loudest ones, without the tones.
    """

    dc: complex
    image: complex
    tones: list[Tone]
    cycles: float
    other_cycles: float
    found: dict[str, Any]
    segments: np.ndarray

    def cleaned(self, signal: Signal) -> Signal:
        return survey.corrected(reduce(without_tone, self.tones, signal), self.dc, self.image)


def search_of(settings: Blocks, stream: Signal, detector: PilotDetector) -> BurstSearch | WordSearch:
    if settings.preamble is None:
        return BurstSearch(stream, detector)
    return WordSearch(stream, detector, settings.preamble, settings.preamble_gap)


class BurstFinder:
    """Finds the bursts in `signals` that are cleaned by one survey each, where antenna `lead` shows them."""

    def __init__(
        self,
        settings: Blocks,
        detector: PilotDetector,
        step: float,
        signals: Sequence[Signal],
        surveys: Sequence[Survey],
        lead: int,
    ) -> None:
        self.settings = settings
        self.detector = detector
        self.step = step
        self.lead = lead
        self.survey = surveys[lead]
        self.signals = [one.cleaned(signal) for one, signal in zip(surveys, signals, strict=True)]
        axis = detector.frame.delay_axis
        self.axis = axis if settings.matched_filter else replace(axis, pulse="sinc")
        self.period = step * detector.period  # Doppler bins in a cycle a sample.
        self.origin = self.offset = self.survey.cycles * self.period  # The survey's carrier, and the last burst's.
        self.search = search_of(settings, self._stream(self.origin, detector.read_ahead), detector)
        self.trials = Trials(
            [self.signals[lead], *self.signals[:lead], *self.signals[lead + 1 :]], self.axis, step, detector
        )
        self.seeks_carrier = step >= LEAST_OVERSAMPLING or shows_edges(detector.frame, step)

    def _filtered(self, offset: float, antenna: int | None = None) -> MatchedFilter:
        signal = self.signals[self.lead if antenna is None else antenna]
        return MatchedFilter(mixed(signal, offset / self.period), self.axis, self.step)

    def _stream(self, offset: float, ahead: int = 0) -> Signal:
        """The copy that is searched: at one sample a bin, with this carrier at 0 Hz."""
        return excised(self._filtered(offset).sampled()).buffered(2 * self.detector.air.length, ahead)

    def _raw(self, start: float, stop: float) -> np.ndarray:
        samples = self.signals[self.lead].read(round(start * self.step), round(stop * self.step))
        return np.nan_to_num(samples, nan=0, posinf=0, neginf=0)

    def _loud_runs(self, first: int, stop: int) -> list[tuple[int, int]]:
        """Where nearly a frame's length, or more, stands out of the window's silence."""
        quarter = max(self.detector.air.length // 4, 1)
        size = round(quarter * self.step)
        samples = self._raw(first, max(stop, first)), self.survey.segments.ravel()
        power, usual = ((abs(part[: len(part) // size * size]) ** 2).reshape(-1, size).mean(1) for part in samples)
        loud = power > _LOUD * np.quantile(usual, 0.05) if len(usual) else []
        edges = first + quarter * np.flatnonzero(np.diff(loud, prepend=False, append=False))
        return [(begin, end) for begin, end in edges.reshape(-1, 2).tolist() if end - begin >= 3 * quarter]

    def _far_off(self, begin: int, end: int) -> tuple[Candidate, float] | None:
        """The pilot's highest peak where a loud run begins, and the carrier of that run, from which it is offset."""
        frame = self.detector.frame
        samples = self._raw(begin, min(end, begin + _BAND_FRAMES * self.detector.air.length))[None]
        origin = self.period * survey.bands(samples, self.axis, survey.occupancy(frame), self.step, None)[0]
        if not BurstSearch(self._filtered(origin).sampled(), self.detector).is_wide(begin):
            return None
        starts, offsets, shares = pilot_peaks(self._stream(origin), self.detector, begin, [0.0])
        if shares.max(initial=0) < self.detector.weak:
            return None
        return Candidate(starts[shares.argmax()], offsets[shares.argmax()]), origin

    def _unclaimed(self, position: int, scan: int, found: int | None, until: int, due: float) -> Choice | None:
        """A burst that shows by its power, before the one that was `found`. Its carrier may lie far off."""
        length = self.detector.air.length
        if self.settings.preamble is not None or self.survey.found.get("band_centre_hz") is None:
            return None
        last = until if found is None else found + length
        for begin, end in self._loud_runs(scan, self.search.stream.available(last + length)):
            if begin > last or (found is not None and abs(begin - found) < length / 3):
                return None
            if (peak := self._far_off(begin, end)) and (choice := self._chosen(*peak, position, due)).decodes:
                if abs(choice.place.offset - self.origin) < self.detector.period:
                    return choice
                hertz = choice.place.offset * self.detector.frame.doppler_resolution
                warn(f"bursts near {hertz:+.2g} Hz lie in another channel: give carrier_offset_hz to decode those")
        return None

    def _chosen(self, found: Candidate, origin: float, position: int, due: float) -> Choice:
        """Among the candidates for a burst that was `found` at an offset from the carrier `origin`."""
        start, length = round(found.start), self.detector.air.length
        stream = self.search.stream if origin == self.origin else self._stream(origin)
        if stream.available(start + length) < start + length / 4:  # It is cut off.
            return Choice(replace(found, offset=found.offset + origin))
        band = None
        if self.seeks_carrier:
            count = 1 + BurstSearch(stream, self.detector).run_length(start + length, found.offset, _BAND_FRAMES - 1)
            band = Band(self._raw(start, start + count * length), self.detector, self.step, origin, found.offset)
        places = candidates(stream, self.detector, found, [self.survey.other_cycles * self.period - origin], band)
        places = [
            replace(one, start=one.start + length * (one.start < position), offset=one.offset + origin)
            for one in places
        ]
        given = (self.settings.carrier_offset_hz or math.nan) / self.detector.frame.doppler_resolution
        goes_on = self.settings.preamble is None and self._hidden(start, due) is not None

        def favoured(one: Candidate) -> Candidate:
            continues = goes_on and is_in_step(one.start, due, length) and self._is_near(one, self.offset)
            return replace(one, favour=one.favour + MARGIN * (2 * self._is_near(one, given) + 6 * continues))

        places = sorted(map(favoured, places), key=lambda one: -one.prior - MARGIN * self._is_near(one, self.offset))
        return self.trials.chosen(places, self._frames_at)

    def _is_near(self, place: Candidate, offset: float) -> bool:
        return abs(place.offset - offset) < self.detector.span / 2

    def _hidden(self, start: float, due: float) -> int | None:
        """The frames from the one that was `due` up to `start`, if no silence lies between. Something hid the pilot."""
        length = self.detector.air.length
        if not start < due + _LOOK_AHEAD * length:
            return None
        count = max(round((start - due) / length), 0)
        starts = [due - length, start, *(due + length * np.arange(count))]
        before, after, *between = (np.mean(abs(self._raw(at, at + length)) ** 2) for at in starts)
        return count if all(power > min(before, after) / 2 for power in between) else None

    def _search_at(self, place: Candidate) -> BurstSearch:
        return BurstSearch(self._stream(place.offset), self.detector)

    def _frames_at(self, place: Candidate) -> int:
        return 1 + self._search_at(place).run_length(round(place.start) + self.detector.air.length, 0, _LOOK_AHEAD)

    def next_burst(self, position: int, scan: int, until: int, due: float = math.nan) -> Burst | None:
        """The first from `position` on that shows from `scan` up to `until`. The last one's next frame was `due`."""
        length, scan = self.detector.air.length, max(scan, position) if scan else position
        has_word = self.settings.preamble is not None
        opening = self.search.opening(position, scan, until)
        if (choice := self._unclaimed(position, scan, opening and opening[0], until, due)) is None:
            if opening is None:
                return None
            start, offset = opening
            # Where samples were lost, the next burst begins at once, and with what is left of a frame.
            at_once = start < due + length and not (has_word or is_in_step(start, due, length))
            if at_once and self.trials.is_broken(Candidate(start, self.origin + offset)):
                position, start = start + length // 2, start + length
            choice = self._chosen(Candidate(start, offset, favour=2 * MARGIN * has_word), self.origin, position, due)
        first, hidden = choice.place.start, None
        if not has_word:
            goes_on = is_in_step(first, due, length) and self._is_near(choice.place, self.offset)
            hidden = self._hidden(first, due) if goes_on else None
            if hidden is None:
                first = self._search_at(choice.place).earliest(first + choice.late, position) - choice.late
            else:
                first -= hidden * length
        self.offset = choice.place.offset
        sources = [self._filtered(self.offset, antenna) for antenna in range(len(self.signals))]
        known = 1 + round((choice.place.start - first) / length)
        return Burst(sources, self.lead, self.search, first * self.step, self.settings.tracking, choice, known)
