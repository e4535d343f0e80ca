"""Which blocks of the front end run, and what it has found."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from otfs_torch.errors import InputError, flag, whole
from otfs_torch.frontend.preamble import checked_word
from otfs_torch.frontend.signal import Signal


@dataclass
class Findings:
    """What a front end has `found` in one capture so far, and its antennas' `signals` after the blind corrections."""

    found: dict[str, Any] = field(default_factory=dict)
    signals: list[Signal] = field(default_factory=list)

    def __str__(self) -> str:
        found: dict[str, Any] = {"dc": None, "iq_image": None, "tones": [], "clipped": 0} | self.found
        words = []
        if found["dc"] is not None:
            words.append(f"DC {dc:.3g}" if (dc := np.hypot(*found["dc"])) else "no DC")
        if found["iq_image"] is not None:
            image = np.hypot(*found["iq_image"])
            words.append(f"IQ image {20 * math.log10(image):.0f} dB" if image else "no IQ image")
        words += [f"a tone at {tone['hz']:+.0f} Hz ({tone['db']:.0f} dB) taken out" for tone in found["tones"]]
        words += [f"{found['clipped']:.1%} of the samples clipped"] if found["clipped"] else []
        return ", ".join([f"{found['bursts']} bursts", *words])


@dataclass
class Blocks:
    """Which blocks run.

    Attributes:
        dc, iq: remove a constant, and the image of unequal I and Q branches, where these are significant.
        carrier: search an oversampled capture's whole band for the signal.
        matched_filter: filter with the frame's delay pulse; otherwise only to its band.
        tracking: follow the clock and the carrier through each burst.
        carrier_offset_hz: where to search for the carrier, or where it is if there is no search.
        tones: remove steady tones.
        preamble, preamble_gap: known samples, one a bin, that end so many samples before each burst.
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

    def __post_init__(self) -> None:
        for name in ("dc", "iq", "carrier", "matched_filter", "tracking", "tones"):
            flag(f"frontend.{name}", getattr(self, name))
        if whole("preamble_gap", self.preamble_gap) and self.preamble is None:
            raise InputError("preamble_gap is the gap behind a preamble: give preamble=")
        self.preamble = None if self.preamble is None else checked_word(np.asarray(self.preamble))
