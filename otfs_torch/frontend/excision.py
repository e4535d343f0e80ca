"""Taking narrow signals out of the copy of a stream that is searched, so that they do not hide the pilot."""

import numpy as np
from scipy import fft

from otfs_torch.frontend.signal import Signal

_HOP = 32  # Half a window.
_WINDOW = np.hanning(2 * _HOP + 1)[:-1].astype(np.float32)
_STANDS_OUT = 6.0  # A noise-like signal's cells exceed its 56th weakest of 64 by this factor once in 70,000.


def excised(signal: Signal) -> Signal:
    """Without the cells of its short-time spectrum that stand out, which may be up to an eighth of the band."""

    def source(start: int, stop: int) -> np.ndarray:
        first = start // _HOP * _HOP - _HOP
        samples = np.nan_to_num(signal.read(first, (stop // _HOP + 2) * _HOP), nan=0, posinf=0, neginf=0)
        peak = abs(samples.view(float)).max() or 1.0  # Single precision has the range once the samples are scaled.
        halves = (samples / peak).astype(np.complex64).reshape(-1, _HOP)
        spectra = fft.fft(np.hstack([halves[:-1], halves[1:]]) * _WINDOW)
        power = spectra.real**2 + spectra.imag**2
        loud = power > _STANDS_OUT * np.sort(power)[:, -_HOP // 4 - 1, None]
        rows = np.flatnonzero(loud.any(1))
        loud = loud[rows] | np.roll(loud[rows], 1, 1) | np.roll(loud[rows], -1, 1)
        narrow = peak * fft.ifft(spectra[rows] * loud)
        samples.reshape(-1, _HOP)[rows] -= narrow[:, :_HOP]
        samples.reshape(-1, _HOP)[rows + 1] -= narrow[:, _HOP:]
        return samples[start - first : stop - first]

    return signal.through(source)
