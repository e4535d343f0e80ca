"""The three loops of a delay line. `channel.delay_line` has their equations, shapes and torch forms.

Real and imaginary parts are held apart, and each block of a copy twice in a row. A cyclic delay is then a plain slice,
and the innermost loops vectorise. Each function comes in single and in double precision.
"""

import numpy as np
from numpy import ndarray

from otfs_torch.kernels.compiling import inner_kernel, kernel


@inner_kernel
def _split(values: ndarray, real: ndarray, imag: ndarray) -> None:
    for n in range(len(real)):
        real[n] = values[2 * n]
        imag[n] = values[2 * n + 1]


@inner_kernel
def _join(real: ndarray, imag: ndarray, values: ndarray) -> None:
    for n in range(len(real)):
        values[2 * n] = real[n]
        values[2 * n + 1] = imag[n]


@inner_kernel
def _add_product(
    sign: int, first: ndarray, at: int, second: ndarray, start: int, size: int, total: ndarray, to: int
) -> None:
    """total[to:] += first[at:] second[start:] over `size` samples, with `first` conjugated if the `sign` is -1."""
    a, b = first[0, at : at + size], first[1, at : at + size]
    c, d = second[0, start : start + size], second[1, start : start + size]
    real, imag = total[0, to : to + size], total[1, to : to + size]
    if sign > 0:
        for n in range(size):
            real[n] += a[n] * c[n] - b[n] * d[n]
        for n in range(size):
            imag[n] += a[n] * d[n] + b[n] * c[n]
    else:
        for n in range(size):
            real[n] += a[n] * c[n] + b[n] * d[n]
        for n in range(size):
            imag[n] += a[n] * d[n] - b[n] * c[n]


@inner_kernel
def _twice_over(copies: ndarray, block: int, doubled: ndarray) -> None:
    for copy in range(len(copies)):
        for first in range(0, copies.shape[1] // 2, block):
            for to in (2 * first, 2 * first + block):
                real = doubled[copy, 0, to : to + block]
                imag = doubled[copy, 1, to : to + block]
                _split(copies[copy, 2 * first : 2 * (first + block)], real, imag)


@kernel
def send(taps: ndarray, copies: ndarray, wiring: ndarray, block: int, samples: ndarray) -> None:
    size = taps.shape[-1]
    doubled = np.empty((copies.shape[2], 2, 2 * size), taps.dtype)
    total = np.empty((2, size), taps.dtype)
    for frame in range(len(copies)):
        for row in range(copies.shape[1]):
            _twice_over(copies[frame, row], block, doubled)
            for antenna in range(taps.shape[1]):
                total[:] = 0
                for tap in range(len(wiring)):
                    own = taps[frame, antenna, tap]
                    source = doubled[wiring[tap, 0]]
                    for first in range(0, size, block):
                        _add_product(1, own, first, source, 2 * first + block - wiring[tap, 1], block, total, first)
                _join(total[0], total[1], samples[frame, row, antenna])


@kernel
def match(taps: ndarray, samples: ndarray, wiring: ndarray, block: int, copies: ndarray) -> None:
    size = taps.shape[-1]
    doubled = np.empty((copies.shape[2], 2, 2 * size), taps.dtype)
    received = np.empty((2, size), taps.dtype)
    for frame in range(len(copies)):
        for row in range(copies.shape[1]):
            doubled[:] = 0
            for antenna in range(taps.shape[1]):
                _split(samples[frame, row, antenna], received[0], received[1])
                for tap in range(len(wiring)):
                    own = taps[frame, antenna, tap]
                    source = doubled[wiring[tap, 0]]
                    for first in range(0, size, block):
                        _add_product(-1, own, first, received, first, block, source, 2 * first + block - wiring[tap, 1])
            for copy in range(len(doubled)):
                for first in range(0, size, block):
                    _fold(doubled[copy], 2 * first, block, copies[frame, row, copy, 2 * first :])


@inner_kernel
def _fold(doubled: ndarray, start: int, block: int, values: ndarray) -> None:
    """The sum of a block's two halves, interleaved."""
    early_real, late_real = doubled[0, start:], doubled[0, start + block :]
    early_imag, late_imag = doubled[1, start:], doubled[1, start + block :]
    for n in range(block):
        values[2 * n] = early_real[n] + late_real[n]
        values[2 * n + 1] = early_imag[n] + late_imag[n]


@kernel
def correlate(copies: ndarray, samples: ndarray, wiring: ndarray, block: int, taps: ndarray) -> None:
    size = taps.shape[-1]
    doubled = np.empty((copies.shape[2], 2, 2 * size), taps.dtype)
    received = np.empty((2, size), taps.dtype)
    for frame in range(len(copies)):
        taps[frame] = 0
        for row in range(copies.shape[1]):
            _twice_over(copies[frame, row], block, doubled)
            for antenna in range(taps.shape[1]):
                _split(samples[frame, row, antenna], received[0], received[1])
                for tap in range(len(wiring)):
                    own = taps[frame, antenna, tap]
                    source = doubled[wiring[tap, 0]]
                    for first in range(0, size, block):
                        _add_product(-1, source, 2 * first + block - wiring[tap, 1], received, first, block, own, first)
