"""Any recording as one run of time samples at the frame's rate, read in parts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from otfs_torch.errors import InputError, choice, warn
from otfs_torch.frontend.air import Air
from otfs_torch.frontend.filters import MatchedFilter, mixed
from otfs_torch.frontend.signal import Signal
from otfs_torch.recordings.recording import Recording
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import samples_of

AXES = ("s", "fs", "sf", "mn", "nm", "fmn", "fnm", "mnf", "nmf")  # Frames, samples, M and N.
MAX_RATE_RATIO = 1000
_RATE_SLACK = 1e-3  # A measured rate may be this much under the frame's.
_NO_DRIFT = 0.02  # A rate that adds up to less than this many samples of drift is taken as exact.


@dataclass(frozen=True)
class Stream:
    """`length` samples, in which frames follow each other every `stride`.

    Attributes:
        source: reads the samples from one index up to another, both within the stream.
        continuous: whether it was recorded in one piece, rather than stored frame by frame.
        step: samples of the recording per sample of the stream.
        recorded: the samples at the recording's own rate, if that is another.
        air: how a frame is spread out in time, if the recording is of the waveform itself.
        others: the streams of the further antennas.
        extent: as in `Signal`.
    """

    recording: Recording
    length: int
    stride: int
    source: Callable[[int, int], np.ndarray]
    continuous: bool
    step: float = 1.0
    recorded: Signal | None = None
    air: Air | None = None
    others: tuple["Stream", ...] = ()
    extent: Callable[[int], int] | None = None

    @property
    def signal(self) -> Signal:
        return Signal(self.length, self.source, self.extent)

    @property
    def antennas(self) -> list["Stream"]:
        """Each antenna by itself."""
        return [replace(self, others=()), *self.others]

    def read(self, start: int, stop: int) -> np.ndarray:
        """Samples `start` ... `stop` - 1 as complex128, with zeros outside the recording."""
        return self.signal.read(start, stop)

    @classmethod
    def of(cls, recording: Recording, frame: Frame, axes: str | None = None, conjugate: bool = False) -> Self:
        """Recognise the axes by their lengths, or take `axes`, and resample if the rates differ.

        With `conjugate`, I and Q are taken to have been swapped.
        """
        if recording.others:
            first, *others = (cls.of(antenna, frame, axes, conjugate) for antenna in recording.antennas)
            return replace(first, others=tuple(others))
        if recording.real:
            _check_real(recording, frame)
        if recording.from_radio and frame.band == "one_sided" and "band" not in recording.frame_settings:
            warn("a radio records the centred band, and this frame is one-sided: use frame=sdr or frame.band=centred")
        stated, axes = axes is None and recording.axes, axes or recording.axes
        places = [axis for axis, size in enumerate(recording.shape) if size != 1 or stated]
        layout = _layout(recording, [recording.shape[axis] for axis in places], frame, axes)
        sizes = {letter: recording.shape[axis] for letter, axis in zip(layout, places, strict=True)}

        def part(letter: str, start: int, stop: int) -> np.ndarray:
            """A range of one axis, with the axes in the order f, s, m, n."""
            index = [slice(None)] * len(recording.shape)
            if letter in layout:
                index[places[layout.index(letter)]] = slice(start, stop)
            values = recording.read(tuple(index)).reshape([-1 if name == letter else sizes[name] for name in layout])
            return values.transpose(np.argsort(["fsmn".index(name) for name in layout]))

        stride = sizes["s"] if layout in ("fs", "sf") else frame.cells

        def from_frames(start: int, stop: int) -> np.ndarray:
            values = np.ascontiguousarray(part("f", start // stride, math.ceil(stop / stride)), np.complex128)
            if "m" in layout:
                values = samples_of(frame, torch.from_numpy(values)).numpy()
            return values.ravel()[start % stride :][: stop - start]

        if layout == "s":
            stream = cls(recording, sizes["s"], frame.length, lambda start, stop: part("s", start, stop), True)
            stream = replace(stream, extent=recording.extent)
        else:
            stream = cls(recording, sizes.get("f", 1) * stride, stride, from_frames, False)
        rate = recording.sample_rate or frame.sample_rate
        if recording.real:
            stream = replace(stream, source=mixed(stream.signal, frame.carrier_frequency / rate).source)
        if conjugate:
            plain = stream.source
            stream = replace(stream, source=lambda start, stop: plain(start, stop).conj())
        drift = abs(rate / frame.sample_rate - 1) * (stream.length if stream.continuous else stride)
        return stream if drift < _NO_DRIFT else stream._resampled(rate, frame)

    def stretch(self, first: int, number: int, frame: Frame) -> Self:
        """The stream of the recording's own samples from `first` up to its cut of this `number`."""
        signal = (self.recorded or self.signal).stretch(first, self.recording.cuts, number)
        signal = signal if self.recorded is None else MatchedFilter(signal, frame.delay_axis, self.step).sampled()
        return replace(self, length=signal.length, source=signal.source, extent=signal.extent)

    def _resampled(self, rate: float, frame: Frame) -> Self:
        where = f"{self.recording.path} was recorded at {rate:g} Hz"
        wanted = frame.sample_rate
        if not self.continuous:
            raise InputError(f"{where}, and only a continuous recording can be resampled to {wanted:g} Hz")
        if not (1 - _RATE_SLACK) * wanted < rate <= MAX_RATE_RATIO * wanted:
            raise InputError(
                f"{where}, and the frame needs {wanted:g} Hz to {MAX_RATE_RATIO} times that: "
                "check frame.M and frame.subcarrier_spacing"
            )
        source = MatchedFilter(self.signal, frame.delay_axis, rate / wanted)
        signal = source.sampled()
        air = Air(frame) if source.oversampled else None
        stream = replace(self, length=signal.length, source=signal.source, extent=signal.extent)
        stream = replace(stream, step=source.step, recorded=self.signal)
        return replace(stream, air=air, stride=air.length) if air else stream


def _check_real(recording: Recording, frame: Frame) -> None:
    """A real signal can be mixed down if its band lies between 0 Hz and half its rate."""
    half = frame.sample_rate / 2
    rate = recording.sample_rate
    if sum(size > 1 for size in recording.shape) > 1 or not (rate and half < frame.carrier_frequency < rate / 2 - half):
        raise InputError(
            f"{recording.path} holds real-valued samples. They must be complex (I + jQ), or else one signal on a "
            f"carrier: then give {'' if rate else 'sample_rate, '}frame.carrier_frequency and frame.subcarrier_spacing "
            f"so that the band of {2 * half:g} Hz lies below half the rate"
        )


def _layout(recording: Recording, shape: list[int], frame: Frame, axes: str | None) -> str:
    lengths = {"s": (frame.cells, frame.length), "m": (frame.M,), "n": (frame.N,)}

    def matches(layout: str) -> bool:
        if len(layout) != len(shape) or recording.domain not in (None, "samples" if "s" in layout else "grid"):
            return False
        return layout == "s" or all(
            size in lengths.get(name, (size,)) for name, size in zip(layout, shape, strict=True)
        )

    what = f"{recording.path}: an array of {' x '.join(map(str, recording.shape)) or 'one value'}"
    readings = [layout for layout in ([choice("axes", axes, AXES)] if axes else AXES) if matches(layout) and all(shape)]
    if not readings:
        raise InputError(
            f"{what} does not hold {recording.domain or 'frames'}{f' as axes={axes}' if axes else ''}: a frame is "
            f"{frame.length} samples, or a {frame.M} x {frame.N} grid. For several antennas, give array.elements"
        )
    if len(readings) > 1:
        options = " or ".join(f"axes={layout}" for layout in readings)
        raise InputError(f"{what} can be read in more than one way: settle it with {options} (f: frames, s: samples)")
    return readings[0]
