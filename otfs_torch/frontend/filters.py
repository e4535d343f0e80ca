"""Mixing, pulse filters and interpolation, on signals that are read in parts."""

import functools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from otfs_torch.frontend.signal import ENDLESS, Signal
from otfs_torch.support.tensors import BLOCK_ELEMENTS
from otfs_torch.waveform.axes import Axis
from otfs_torch.waveform.pulses import pulse_excess, pulse_power

# A sinc pulse fills its band, so its filter needs a sharp edge. It reaches this many bins to each side.
SHARP_REACH = 128
PULSE_REACH = 16  # This many bins from its peak, a root raised cosine of roll-off 0.35 is about 60 dB down.
LEAST_OVERSAMPLING = 1.02  # Under this there is no room for a filter's edge.
_KAISER, _FINE_KAISER = 6.0, 10.0  # The windows of the sinc, for sidelobes 60 and 100 dB down.
_PHASES = 4096  # Times are rounded to this many fractions of a sample, which is an error 80 dB down.


def mixed(signal: Signal, cycles: float) -> Signal:
    """`signal` moved down in frequency by `cycles` a sample."""

    def source(start: int, stop: int) -> np.ndarray:
        coarse, fine = (np.exp(-2j * np.pi * cycles * n) for n in (np.arange(start, stop, 256), np.arange(256)))
        return np.asarray(signal.read(start, stop) * np.outer(coarse, fine).ravel()[: stop - start])

    return signal.through(source) if cycles else signal


@functools.lru_cache(maxsize=4)
def pulse_taps(axis: Axis, step: float) -> np.ndarray:
    """The delay pulse at `step` samples a bin, with the frequency response sqrt(P)."""
    half = math.ceil((PULSE_REACH if axis.shaped else SHARP_REACH) * step)
    times = np.arange(-half, half + 1)
    if not axis.shaped:
        return np.asarray(np.sinc(times / step) / step * np.kaiser(len(times), _KAISER))
    taps = np.fft.ifft(np.sqrt(pulse_power(axis.pulse, axis.rolloff, np.fft.fftfreq(16 * half) * step))).real[times]
    return np.asarray(taps * np.exp(2j * np.pi * axis.middle * times / step))


def filtered(signal: Signal, taps: np.ndarray) -> Signal:
    """`signal` through an odd number of `taps`, without their delay."""
    from scipy.signal import oaconvolve

    half = len(taps) // 2
    return signal.through(lambda start, stop: oaconvolve(signal.read(start - half, stop + half), taps, "valid"))


@functools.cache
def _sinc_table(reach: int, kaiser: float) -> np.ndarray:
    """[phases, 2 reach]: a Kaiser-windowed sinc, for each fraction of a sample."""
    offsets = np.arange(1 - reach, reach + 1) - np.arange(_PHASES)[:, None] / _PHASES
    return np.asarray(np.sinc(offsets) * np.i0(kaiser * np.sqrt(1 - (offsets / reach) ** 2)) / np.i0(kaiser))


def interpolate(signal: Signal, times: np.ndarray, reach: int, fine: bool = False) -> np.ndarray:
    """A band-limited signal at `times`, from `reach` samples to each side.

    Its error is 60 dB down. With `fine` it is 80 dB down, which takes a reach of at least 16.
    """
    reach = max(reach, PULSE_REACH) if fine else reach
    values = np.empty(len(times), complex)
    table = _sinc_table(reach, _FINE_KAISER if fine else _KAISER)
    size = max(1, int(BLOCK_ELEMENTS / max(reach, (times[-1] - times[0]) / len(times))))
    for low in range(0, len(times), size):
        whole, phase = np.divmod(np.rint(times[low : low + size] * _PHASES).astype(int), _PHASES)
        first = int(whole.min())
        windows = sliding_window_view(signal.read(first + 1 - reach, int(whole.max()) + reach + 1), 2 * reach)
        if phase.any():
            values[low : low + size] = np.einsum("ij,ij->i", windows[whole - first], table[phase])
        else:
            values[low : low + size] = windows[whole - first, reach - 1]
    return values


class MatchedFilter:
    """A recording of `step` samples a bin behind the filter of the pulse on `axis`, to be read at any times.

    One that is not oversampled is taken to have passed that filter already.
    """

    def __init__(self, signal: Signal, axis: Axis, step: float) -> None:
        self.step = step
        self.oversampled = step >= LEAST_OVERSAMPLING
        self.signal = filtered(signal, pulse_taps(axis, step)) if self.oversampled else signal
        edge = (0.5 + pulse_excess(axis.pulse, axis.rolloff) + axis.middle * axis.shaped) / step
        self.aliased = axis.shaped and not self.oversampled  # Then there is nothing between its samples.
        self.reach = 8 if edge < 0.36 else SHARP_REACH

    def at(self, times: np.ndarray, fine: bool = False) -> np.ndarray:
        """The output at `times`, in samples of the recording."""
        return interpolate(self.signal, times, self.reach, fine)

    def sampled(self) -> Signal:
        """The output at one sample a bin."""
        signal, step = self.signal, self.step

        def extent(stop: int) -> int:
            return min(stop, round(signal.available(math.ceil((stop + 1) * step)) / step))

        def source(start: int, stop: int) -> np.ndarray:
            return signal.read(start, stop) if step == 1 else self.at(step * np.arange(start, stop))

        return Signal(ENDLESS, source, extent) if signal.extent else Signal(round(signal.length / step), source)
