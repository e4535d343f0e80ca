"""Changing the sample rate."""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from otfs_torch.frontend.signal import Signal

_FILTER_REACH = 128  # Output samples to each side. The signal fills its band, so the edge has to be sharp.
_READ_SAMPLES = 1 << 21


def resampled(signal: Signal, up: int, down: int) -> Signal:
    """`signal` at up / down times its rate."""
    from scipy.signal import firwin, resample_poly

    taps = firwin(2 * _FILTER_REACH * down + 1, 1 / down, window=("kaiser", 6.0))
    most = max(1, _READ_SAMPLES * up // down)

    def piece(start: int, stop: int) -> np.ndarray:
        first = (start - _FILTER_REACH) // up  # Input and output samples coincide at multiples of down and up.
        samples = signal.read(first * down, math.ceil((stop + _FILTER_REACH) * down / up))
        return np.array(resample_poly(samples, up, down, window=taps)[start - first * up : stop - first * up])

    def source(start: int, stop: int) -> np.ndarray:
        return np.concatenate([piece(low, min(low + most, stop)) for low in range(start, stop, most)])

    return Signal(round(signal.length * up / down), source)


_PHASES = 4096
_INTERPOLATED = 1 << 19  # Taps at a time.


@functools.cache
def _sinc_table(reach: int) -> np.ndarray:
    """[phases + 1, 2 reach]: a Kaiser-windowed sinc, for each fraction of a sample."""
    offsets = np.arange(1 - reach, reach + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    return np.asarray(np.sinc(offsets) * np.i0(6 * np.sqrt(1 - (offsets / reach) ** 2)) / np.i0(6))


def interpolate(read: Callable[[int, int], np.ndarray], times: np.ndarray, reach: int = _FILTER_REACH) -> np.ndarray:
    """A band-limited signal at rising `times`, in samples. A `reach` of 8 does for one that is twice oversampled."""
    values, size = np.empty(len(times), complex), _INTERPOLATED // reach
    for low in range(0, len(times), size):
        whole, phase = np.divmod(np.rint(times[low : low + size] * _PHASES).astype(int), _PHASES)
        windows = sliding_window_view(read(int(whole[0]) + 1 - reach, int(whole[-1]) + reach + 1), 2 * reach)
        values[low : low + size] = np.einsum("ij,ij->i", windows[whole - whole[0]], _sinc_table(reach)[phase])
    return values


def stretched(signal: Signal, step: float) -> Signal:
    """`signal` at every `step` samples, for a step close to 1."""
    return Signal(
        round(signal.length / step), lambda start, stop: interpolate(signal.read, step * np.arange(start, stop))
    )
