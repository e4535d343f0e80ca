"""The front end: DC, IQ imbalance, carrier search, matched filter, burst search, and tracking, in that order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from otfs_torch.errors import flag, number, warn
from otfs_torch.frontend import survey
from otfs_torch.frontend.bursts import BurstSearch
from otfs_torch.frontend.filters import MatchedFilter, mixed
from otfs_torch.frontend.pilots import PilotDetector
from otfs_torch.frontend.signal import Signal
from otfs_torch.frontend.tracking import Burst, Frames
from otfs_torch.waveform import Frame

_ROOM_TO_SEARCH = 1.2  # Samples a bin at which the edges of the band show.
_READ_AHEAD = 1 << 13


@dataclass
class FrontEnd:
    """Which blocks run, and what they have `found` in the last capture.

    Attributes:
        dc, iq: remove a constant, and the image of unequal I and Q branches, where these are significant.
        carrier: search an oversampled capture's whole band for the signal.
        matched_filter: filter with the frame's delay pulse; otherwise only to its band.
        tracking: follow the clock and the carrier through each burst.
        carrier_offset_hz: where to search for the carrier, or where it is if there is no search.
    """

    dc: bool = True
    iq: bool = True
    carrier: bool = True
    matched_filter: bool = True
    tracking: bool = True
    carrier_offset_hz: float | None = None
    found: dict[str, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        for name in ("dc", "iq", "carrier", "matched_filter", "tracking"):
            flag(f"frontend.{name}", getattr(self, name))

    def _cleaned(self, signal: Signal, detector: PilotDetector, step: float, first: int) -> tuple[Signal, float]:
        """The signal after the blind corrections, and its rough carrier offset in cycles a sample."""
        frame, hint = detector.frame, self.carrier_offset_hz
        rate, segments = step * frame.sample_rate, survey.loudest(signal, first)
        hint = None if hint is None else number("carrier_offset_hz", hint, -rate / 2, rate / 2) / rate
        searched, cycles = self.carrier and step >= _ROOM_TO_SEARCH, hint or 0.0
        centred = segments - segments.mean()
        period = step * detector.air.length
        image, chance = survey.iq_image(centred, period) if self.iq else (0j, 0.0)
        if searched:
            cycles = survey.carrier_offset(centred - image * centred.conj(), frame.delay_axis, step, hint)
        # A frame may have a mean and an image of its own, which pass for the radio's only if the carrier is near 0 Hz.
        near = abs(cycles) * rate < frame.subcarrier_spacing / 2
        dc = survey.dc_offset(segments, near * abs(detector.pilot.mean()) ** 2 / frame.mean_power) if self.dc else 0j
        if image and near:
            pilot = None if survey.resolves_lines(centred, period) else detector.pilot
            if abs(image) <= survey.own_image(frame, pilot) + chance:
                image = 0j
        self.found = {
            "dc": [dc.real, dc.imag] if self.dc else None,
            "iq_image": [image.real, image.imag] if self.iq else None,
            "band_centre_hz": cycles * rate if searched else None,
            "samples_per_bin": step,
            "bursts": 0,
        }
        return survey.corrected(signal, dc, image), cycles

    def frames(self, signal: Signal, frame: Frame, step: float = 1.0, first: int = 0) -> Iterator[Frames]:
        """The frames of a capture of `step` samples a bin, from its sample `first` on."""
        detector = PilotDetector(frame)
        signal, rough = self._cleaned(signal, detector, step, first)
        axis = frame.delay_axis if self.matched_filter else replace(frame.delay_axis, pulse="sinc")
        stream = MatchedFilter(mixed(signal, rough), axis, step).sampled()
        search = BurstSearch(stream.buffered(2 * detector.air.length, _READ_AHEAD), detector)
        position, bins = round(first / step) - max(frame.prefix, 2), step * detector.period
        while opening := search.opening(position):
            start, offset = opening[0], opening[1] + rough * bins
            burst = Burst(
                MatchedFilter(mixed(signal, offset / bins), axis, step), detector, start * step, self.tracking
            )
            self.found["bursts"] += 1
            for frames in burst:
                yield replace(frames, carrier=frames.carrier + offset)
            if burst.cut_off:
                warn(f"the frame at sample {round(burst.start)} is cut off, and was left out")
                return
            position = math.floor(burst.start / step) - 2

    def describe(self) -> str:
        """What the blind blocks found, in words."""
        dc, image = (np.hypot(*(self.found.get(key) or (0, 0))) for key in ("dc", "iq_image"))
        words = [f"DC {dc:.3g}" if dc else "no DC"] * self.dc
        words += [f"IQ image {20 * math.log10(image):.0f} dB" if image else "no IQ image"] * self.iq
        return ", ".join([f"{self.found['bursts']} bursts", *words])
