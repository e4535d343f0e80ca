"""The front end: DC, IQ imbalance, tones, carrier search, matched filter, burst search and tracking, in that order.

It looks only a short way ahead, so a file is just a stream that ends. It surveys a window of the stream, searches the
first half of that for bursts, follows each to its end, and goes on from there.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import Enum
from typing import SupportsIndex

import numpy as np

from otfs_torch.errors import warn
from otfs_torch.frontend import survey
from otfs_torch.frontend.finder import BurstFinder, Survey
from otfs_torch.frontend.pilots import PilotDetector
from otfs_torch.frontend.settings import Blocks, Findings
from otfs_torch.frontend.signal import Signal
from otfs_torch.frontend.surveyor import Surveyor
from otfs_torch.frontend.tracking import Frames
from otfs_torch.waveform import Frame

_WINDOW_S = 0.16  # A window lasts this long,
_MOST_SAMPLES = 1 << 18  # and has at most this many samples.
# If it would hold fewer frames than this, it gets the most samples, or these frames if they take more.
_FEWEST_FRAMES = 8
# A silent window is surveyed again only if the power in some part of the band has changed by this factor.
_UNCHANGED = 1.5
_SURVEYS_KEPT = 256


class FrontEnd(Blocks):
    """Finds the frames in a stream, with the blocks that are switched on."""

    def frames(
        self,
        signal: Signal | Sequence[Signal],
        frame: Frame,
        step: float = 1.0,
        first: int = 0,
        cuts: Sequence[SupportsIndex] = (),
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
        signals = list(signal) if isinstance(signal, Sequence) else [signal]
        found = Listener(self, signals, frame, step, real, findings, pairs).events(first, cuts)
        return (event for event in found if isinstance(event, Frames))


class Pause(Enum):
    """The front end is about to read on. Unless a burst goes on, whatever it has given should be passed on."""

    IN_BURST = 0
    AFTER_BURSTS = 1
    IN_SILENCE = 2


class Listener:
    """A front end at work on one stream. The arguments are those of `FrontEnd.frames`."""

    def __init__(
        self,
        settings: FrontEnd,
        signals: Sequence[Signal],
        frame: Frame,
        step: float,
        real: bool,
        findings: Findings | None,
        pairs: bool,
    ) -> None:
        self.settings = settings
        self.signals = signals
        self.step = step
        self.detector = PilotDetector(frame, settings.preamble is not None, pairs)
        self.surveyor = Surveyor(settings, self.detector, step, real)
        prompt = _WINDOW_S * self.surveyor.rate
        fewest = _FEWEST_FRAMES * self.detector.air.length * step
        self.window = math.ceil(max(min(prompt, _MOST_SAMPLES) if prompt >= fewest else _MOST_SAMPLES, fewest))
        self.findings = Findings() if findings is None else findings
        self.findings.found = {"bursts": 0}
        self.findings.signals = [self._as_cleaned(antenna) for antenna in range(len(signals))]
        self.used: deque[tuple[float, list[Signal]]] = deque(maxlen=_SURVEYS_KEPT)

    def _as_cleaned(self, antenna: int) -> Signal:
        """The whole stream, with the corrections of the burst that each read lies in."""

        def source(start: int, stop: int) -> np.ndarray:
            begun = (signals for first, signals in reversed(self.used) if first <= (start + stop) / 2)
            return next(begun, self.used[0][1])[antenna].read(start, stop)

        return self.signals[antenna].through(source)

    def events(self, first: int = 0, cuts: Sequence[SupportsIndex] = ()) -> Iterator[Frames | Pause]:
        """Each stretch between two `cuts` is searched by itself. The list may grow as the stream is read."""
        number = 0
        while number <= len(cuts):
            origin = int(cuts[number - 1]) if number else 0
            signals = [signal.stretch(origin, cuts, number) for signal in self.signals]
            for event in self._in_stretch(signals, origin, max(first - origin, 0)):
                yield replace(event, start=event.start + origin) if isinstance(event, Frames) else event
            number += 1

    def _surveyed(self, signals: Sequence[Signal], first: int, stop: int) -> tuple[list[Survey], int]:
        """Each antenna's survey of a window, and the antenna that shows the pilot best."""
        surveys = [self.surveyor(survey.loudest(signal, first, stop)) for signal in signals]
        if len(surveys) == 1:
            return surveys, 0
        return surveys, int(np.argmax([self.surveyor.likeness(one.segments[:1], one.cycles) for one in surveys]))

    def _in_stretch(self, signals: Sequence[Signal], origin: int, first: int) -> Iterator[Frames | Pause]:
        found = self.findings.found
        begin = first
        position = round(first / self.step) - max(self.detector.frame.prefix, 2)
        due = math.nan  # The start of the frame that would have followed the last burst.
        quiet: np.ndarray | None = None  # The spectrum of the last window, if no burst was in it.
        while (stop := signals[0].available(first + self.window)) > first:
            is_last = stop < first + self.window
            earliest = max(stop - self.window, begin)
            spectrum = survey.highest_spectrum(signals[0].read(earliest, stop))
            if quiet is None or not (np.maximum(spectrum, quiet) <= _UNCHANGED * np.minimum(spectrum, quiet)).all():
                surveys, lead = self._surveyed(signals, earliest, stop)
                finder = BurstFinder(self.settings, self.detector, self.step, signals, surveys, lead)
                quiet = spectrum
                found |= {} if found["bursts"] else surveys[lead].found
            until = stop if is_last else first + self.window // 2
            scan = round(first / self.step) * (first > begin)
            position = max(position, scan - round(self.window / self.step / 2))
            while burst := finder.next_burst(position, scan, round(until / self.step), due):
                self._note(surveys, lead, origin + burst.start, is_new=quiet is not None)
                quiet = None
                if not burst.choice.is_sure:
                    warn("a burst's start or carrier is in doubt: give carrier_offset_hz, or send a preamble")
                for frames in burst:
                    yield replace(frames, carrier=frames.carrier + finder.offset)
                    if burst.goes_on:
                        yield Pause.IN_BURST
                if burst.cut_off:
                    warn(f"the frame at sample {origin + round(burst.start)} is cut off, and was left out")
                    return
                position = math.floor(burst.start / self.step) - 2
                due = burst.start / self.step
            yield Pause.AFTER_BURSTS if quiet is None else Pause.IN_SILENCE
            if is_last:
                return
            first = max(until, round(position * self.step))
            due = due if quiet is None else math.nan

    def _note(self, surveys: Sequence[Survey], lead: int, start: float, is_new: bool) -> None:
        """A burst has been found with these surveys."""
        found = self.findings.found
        found |= {} if found["bursts"] else surveys[lead].found
        found["clipped"] = max(found["clipped"], surveys[lead].found["clipped"])
        found["bursts"] += 1
        if is_new:
            self.used.append((start, [one.cleaned(signal) for one, signal in zip(surveys, self.signals, strict=True)]))
