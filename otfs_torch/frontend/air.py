"""A frame as it goes over the air: behind its prefixes, or under the time window of its Doppler pulse."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch

from otfs_torch.frontend.filters import PULSE_REACH, pulse_taps
from otfs_torch.waveform import Frame, remove_prefix
from otfs_torch.waveform.domains import sending_order
from otfs_torch.waveform.pulses import pulse_excess, pulse_power


class Air:
    """The `length` samples of a frame at one sample a bin: at each time, sample `order` times `taper`.

    A Doppler pulse repeats the frame to both sides under the window sqrt(P), and its prefix is silence. With `pairs`,
    another frame of that length follows each, and counts as part of it.
    """

    def __init__(self, frame: Frame, pairs: bool = False) -> None:
        self.frame = frame
        axis = frame.doppler_axis
        self.order = sending_order(frame, torch.zeros(0, device="cpu")).numpy()
        self.order, self.taper = (
            np.pad(self.order, (0, frame.padding)),
            1.0 * (np.arange(frame.length) < len(self.order)),
        )
        if axis.shaped:
            margin = math.ceil(pulse_excess(axis.pulse, axis.rolloff) * frame.cells)
            ticks = axis.first + np.arange(-margin - frame.prefix, frame.cells + margin)
            self.order = ticks % frame.cells
            self.taper = np.sqrt(pulse_power(axis.pulse, axis.rolloff, ticks / frame.cells - axis.middle))
            self.taper[: frame.prefix] = 0
        self.own_length = len(self.order)
        self.count = 1 + pairs
        self.length = self.count * self.own_length
        self.order, self.taper = (np.pad(values, (0, self.length - len(values))) for values in (self.order, self.taper))

    @property
    def repeats(self) -> np.ndarray:
        """How strongly each time [length - block] repeats a block later."""
        lag = self.frame.block
        return np.asarray((self.order[lag:] == self.order[:-lag]) * self.taper[lag:] * self.taper[:-lag])

    def send(self, samples: np.ndarray) -> np.ndarray:
        """[..., MN] to [..., length]."""
        return np.asarray(samples[..., self.order] * self.taper)

    def receive(self, rows: np.ndarray) -> np.ndarray:
        """[B, length] to [B, MN]: without the prefixes, or windowed again and folded."""
        rows = rows[:, : self.own_length]
        if not self.frame.doppler_axis.shaped:
            return remove_prefix(self.frame, torch.from_numpy(rows)).numpy()
        before = int(self.order[0])
        cells = self.frame.cells
        padded = np.pad(rows * self.taper[: self.own_length], ((0, 0), (before, -(before + self.own_length) % cells)))
        return np.asarray(padded.reshape(len(rows), -1, cells).sum(1))

    def receive_all(self, rows: np.ndarray) -> np.ndarray:
        """The same, with a row for each frame of a pair."""
        return self.receive(rows.reshape(-1, self.own_length))

    def shaped(self, streams: Iterable[np.ndarray], oversampling: int) -> Iterator[np.ndarray]:
        """Pieces [T, n] at one sample a bin through the delay pulse, as one waveform that is followed by its tail."""
        from scipy.signal import upfirdn

        if oversampling == 1:
            yield from streams
            return
        taps = oversampling * pulse_taps(self.frame.delay_axis, oversampling)
        lead_in = len(taps) // 2
        tail = np.zeros((1, 0))
        for stream in streams:
            size = stream.shape[1] * oversampling
            piece = upfirdn(taps, np.pad(stream, ((0, 0), (0, 1))), oversampling)
            piece[:, : tail.shape[1]] += tail
            yield piece[:, min(lead_in, size) : size]
            lead_in = max(lead_in - size, 0)
            tail = piece[:, size:]
        yield tail[:, lead_in : len(taps) // 2 + (PULSE_REACH - 1) * oversampling]
