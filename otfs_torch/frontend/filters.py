"""Changing the sample rate."""

import math

import numpy as np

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
