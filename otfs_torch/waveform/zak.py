"""The unitary Zak transforms between grid, spectrum and time samples, and the cyclic prefix."""

import numpy as np
import torch
from torch import Tensor

from otfs_torch.errors import InputError
from otfs_torch.tensors import constant
from otfs_torch.waveform.frame import Frame


def modulate(grid: Tensor) -> Tensor:
    """Grid [..., M, N] to samples [..., MN]: x[l + M n] = sum_k X[l, k] exp(j 2 pi k n / N) / sqrt(N)."""
    return torch.fft.ifft(grid, norm="ortho").mT.flatten(-2)


def demodulate(frame: Frame, samples: Tensor) -> Tensor:
    """Samples [..., MN] to the grid [..., M, N]: the inverse of `modulate`."""
    return torch.fft.fft(samples.unflatten(-1, (frame.N, frame.M)).mT, norm="ortho")


@constant
def twiddle(frame: Frame) -> np.ndarray:
    """The paper's W [M, N]."""
    return np.exp(-2j * np.pi * np.outer(np.arange(frame.M), np.arange(frame.N)) / frame.cells)


@constant
def _inverse_twiddle(frame: Frame) -> np.ndarray:
    return np.exp(2j * np.pi * np.outer(np.arange(frame.M), np.arange(frame.N)) / frame.cells)


def to_spectrum(frame: Frame, grid: Tensor) -> Tensor:
    """Grid [..., M, N] to the paper's s [..., MN], the DFT of the samples: (F_M kron I_N) W x."""
    return torch.fft.fft(grid * twiddle(frame, grid), dim=-2, norm="ortho").flatten(-2)


def from_spectrum(frame: Frame, spectrum: Tensor) -> Tensor:
    """Spectrum [..., MN] to the grid [..., M, N]: the inverse of `to_spectrum`."""
    grid = torch.fft.ifft(spectrum.unflatten(-1, (frame.M, frame.N)), dim=-2, norm="ortho")
    return grid * _inverse_twiddle(frame, grid)


def spectrum_of(frame: Frame, symbols: Tensor, pilot: bool = True) -> Tensor:
    """The spectrum [..., MN] of the frame that carries `symbols` [..., D]."""
    return to_spectrum(frame, frame.place(symbols, pilot))


def add_prefix(frame: Frame, samples: Tensor) -> Tensor:
    """[..., MN] to [..., prefix + MN]."""
    return torch.cat([samples[..., frame.cells - frame.prefix :], samples], -1)


def remove_prefix(frame: Frame, samples: Tensor) -> Tensor:
    """[..., prefix + MN] to [..., MN]."""
    return samples[..., frame.prefix :]


def transmit(frame: Frame, bits: Tensor) -> Tensor:
    """Bits [..., num_bits] to the waveform [..., prefix + MN], in double precision."""
    if bits.shape[-1:] != (frame.num_bits,):
        raise InputError(f"the frame holds {frame.num_bits} bits, not {list(bits.shape[-1:])}")
    return add_prefix(frame, modulate(frame.place(frame.constellation.map(bits))))
