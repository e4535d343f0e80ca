"""Frames in a row that see one channel, going on in time."""

import math
from dataclasses import dataclass
from typing import Self

import torch

from otfs_torch.channel.paths import Paths, later
from otfs_torch.errors import InputError, number, whole
from otfs_torch.support.tensors import phasor, uniform
from otfs_torch.waveform import Frame

MAX_LENGTH = 1 << 16


@dataclass(frozen=True)
class Sequences:
    """Each `length` frames in a row share their paths. The gains turn with their Dopplers, so taps of many rays fade.

    Attributes:
        drift: in bins a frame. Each path's delay and Doppler move at rates of their own, uniform within this.
        spacing: the time from one frame to the next, in frames. It is 2 where a sounding frame lies between them.
    """

    length: int
    drift: float = 0.0
    spacing: int = 1

    @classmethod
    def of(cls, sequence: int | None, drift: float = 0.0, spacing: int = 1) -> Self | None:
        """For the settings `sequence` and `drift`; None for unrelated frames."""
        if number("drift", drift, 0, 1) and sequence is None:
            raise InputError("drift moves the paths from frame to frame of a sequence: give sequence=")
        return None if sequence is None else cls(whole("sequence", sequence, 1, MAX_LENGTH), float(drift), spacing)

    def going_on(self, frame: Frame, first: Paths, generator: torch.Generator) -> Paths:
        """The paths [S length, L] of each frame, from those of the `first` [S, L] of each sequence."""
        rows = torch.arange(len(first) * self.length, device=first.gain.device)
        sequence = rows // self.length
        place = (rows % self.length).to(first.delay)[:, None]
        paths = later(frame, first[sequence], place * self.spacing)
        # The rates are drawn in any case, so that bits and noise are the same with any drift.
        rates = self.drift * (2 * uniform((2, *first.gain.shape), generator) - 1) * first.active
        delay_change, doppler_change = rates[:, sequence] * place
        turns = doppler_change * (place - 1) / 2 * self.spacing * frame.length / frame.doppler_axis.period
        paths = paths.times(phasor(2 * math.pi * turns))
        return paths.replace(delay=paths.delay + delay_change, doppler=paths.doppler + doppler_change)


def check_whole_sequences(name: str, frames: int, sequence: int | None) -> None:
    if sequence and frames % sequence:
        raise InputError(f"{name}={frames} would cut sequences apart: make it a multiple of sequence={sequence}")


def check_follow(follow: bool, sequence: int | None) -> None:
    if follow and sequence is None:
        raise InputError("follow=true hands a memory from frame to frame, and these are unrelated: give sequence=")
