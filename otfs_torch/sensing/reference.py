"""What was sent, at any delay: a bank of a few filtered copies whose combinations give every delay of the window."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from otfs_torch.errors import InputError
from otfs_torch.support.tensors import phasor
from otfs_torch.waveform import Frame
from otfs_torch.waveform.axes import Axis
from otfs_torch.waveform.domains import kept_times, to_frequency, to_time

MAX_ELEMENTS = 1 << 25  # Samples of an interval, times the copies of the reference or the antennas.
# Singular values under this share of the largest are dropped. What the bank misses of a path is that much weaker.
_CUT = 1e-5
_SPARE_TAPS = 4  # Whole delays to each side of the window, which take up a radio's own filters.
BEYOND = 3  # Bins past the window in which echoes are still looked for, so that they leave no ghosts inside it.
_TAPS = 512  # The filters for a stream have this many taps besides the window's own width.


@functools.lru_cache(maxsize=4)
def _filters(axis: Axis, window: tuple[float, float]) -> Tensor:
    """Orthonormal frequency responses [K, Q] that span the pulse at each delay of the window, and whole delays."""
    low = math.floor(window[0])
    high = math.ceil(window[1])
    quarters = torch.arange(4 * low - 2, 4 * (high + BEYOND) + 3, dtype=torch.float64, device="cpu") / 4
    whole = torch.arange(low - _SPARE_TAPS, high + _SPARE_TAPS + 1, dtype=torch.float64, device="cpu")
    _, sizes, rows = torch.linalg.svd(torch.cat([axis.vector(quarters), axis.ramp(whole)]), full_matrices=False)
    return rows[sizes > _CUT * sizes[0]]


def check_size(rows: int, length: int) -> None:
    """Refuse an interval of `length` samples that would take too much memory."""
    if rows * length > MAX_ELEMENTS:
        raise InputError(
            f"an interval of {length} samples is past the limit of {MAX_ELEMENTS // rows} for this delay window and "
            "array: lower integrate="
        )


@dataclass(frozen=True, eq=False)
class Reference:
    """The sent signal through each of the `filters` [K, Q] on `axis`, as `bank` [K, T]."""

    axis: Axis
    filters: Tensor
    bank: Tensor

    @classmethod
    def of_stream(cls, frame: Frame, sent: Tensor) -> Self:
        """For samples `sent` [T] that went out one after another, so that a frame's echo runs into the next."""
        size = _TAPS * (1 + math.ceil(max(map(abs, frame.delay_window)) / (_TAPS / 4)) // 2)
        lowest = -(size // 2) if frame.band == "centred" else 0
        axis = replace(frame.delay_axis, period=size, first=lowest, rows=size // 16, stride=16, columns=16, roll=lowest)
        filters = _filters(axis, frame.delay_window).to(sent)
        check_size(len(filters), len(sent))
        taps = torch.fft.ifft(filters).roll(size // 2, 1)
        length = next_fast_len(len(sent) + size)
        bank = torch.fft.ifft(torch.fft.fft(taps, length).mul_(torch.fft.fft(sent, length)))
        return cls(axis, filters, bank[:, size // 2 :][:, : len(sent)].contiguous())

    @classmethod
    def of_frames(cls, frame: Frame, sent: Tensor, starts: Tensor, length: int) -> Self:
        """For frames `sent` [F, MN] that are each circular, and begin at `starts` [F] of so many samples."""
        filters = _filters(frame.delay_axis, frame.delay_window).to(sent)
        check_size(len(filters), length)
        bank = sent.new_zeros(len(filters), length)
        bank[:, starts[:, None] + kept_times(frame, sent)] = to_time(
            frame, filters[:, None] * to_frequency(frame, sent)
        )
        return cls(frame.delay_axis, filters, bank)

    def coordinates(self, delay: Tensor) -> Tensor:
        """[2, L, K]: the combinations of the bank for the `delay` [L] in bins, and for the derivative by it."""
        vector = self.axis.vector(delay)
        both = torch.stack([vector, self.axis.slope(delay, vector)]) * phasor(-self.axis.turn * delay)[:, None]
        return both @ self.filters.mH
