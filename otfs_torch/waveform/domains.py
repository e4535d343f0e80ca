"""Between a frame's symbols, grid, spectrum and time samples, and its cyclic prefix."""

import math

import numpy as np
import torch
from torch import Tensor

from otfs_torch.errors import InputError
from otfs_torch.support.tensors import constant, pad_to
from otfs_torch.waveform.frame import Frame


def samples_of(frame: Frame, grid: Tensor) -> Tensor:
    """Grid [..., M, N] to samples [..., MN] in the frame's own waveform."""
    return frame.transform.to_samples(grid)


def demodulate(frame: Frame, samples: Tensor) -> Tensor:
    """Samples [..., MN] to the grid [..., M, N]: the inverse of `modulate`, or of `samples_of`."""
    return frame.transform.to_grid(samples)


def to_frequency(frame: Frame, samples: Tensor, norm: str = "ortho") -> Tensor:
    """The DFT of each block of the samples [..., MN]. Without a prefix per block, the frame is one block."""
    return frame.transform.to_frequency(samples, norm)


def to_time(frame: Frame, spectrum: Tensor, norm: str = "ortho") -> Tensor:
    """The inverse of `to_frequency`."""
    return frame.transform.to_time(spectrum, norm)


def to_spectrum(frame: Frame, grid: Tensor) -> Tensor:
    """Grid [..., M, N] to the paper's s [..., MN], the DFT of the samples: of each transmitter in turn."""
    spectrum = frame.transform.to_spectrum(grid)
    return spectrum if frame.transmitters == 1 else spectrum.flatten(-2)


def from_spectrum(frame: Frame, spectrum: Tensor) -> Tensor:
    """The inverse of `to_spectrum`."""
    return frame.transform.from_spectrum(spectrum if frame.transmitters == 1 else by_antenna(frame, spectrum))


def by_antenna(frame: Frame, samples: Tensor) -> Tensor:
    """The samples [..., A MN] of one or more antennas as [..., A, MN]."""
    return samples.unflatten(-1, (samples.shape[-1] // frame.cells, frame.cells))


def spectrum_of(frame: Frame, symbols: Tensor, pilot: bool = True) -> Tensor:
    """The spectrum [..., MN] of the frame that carries `symbols` [..., D]."""
    return to_spectrum(frame, frame.place(symbols, pilot))


def pilot_spectrum(frame: Frame, like: Tensor) -> Tensor:
    """The spectrum [1, MN] of the pilot alone, on the device and in the precision of `like`."""
    return to_spectrum(frame, frame.flat_pilot(like).view(1, *frame.grid_shape))


@constant
def sending_order(frame: Frame) -> np.ndarray:
    """The sample that goes out at each time before any padding. Behind a prefix, a centred frame begins at -T/2."""
    if frame.block_prefix:
        blocks = enumerate(frame.block_prefixes)
        return np.concatenate([frame.M * block + np.arange(-prefix, frame.M) % frame.M for block, prefix in blocks])
    return (np.arange(-frame.prefix, frame.cells) + frame.doppler_axis.first * (frame.prefix > 0)) % frame.cells


@constant
def kept_times(frame: Frame) -> np.ndarray:
    """The time [MN] at which each sample goes out, other than in a prefix."""
    order = sending_order(frame, torch.zeros(0, device="cpu")).numpy()
    return np.asarray(len(order) - 1 - np.unique(order[::-1], return_index=True)[1])


def add_prefix(frame: Frame, samples: Tensor) -> Tensor:
    """[..., MN] to [..., length]."""
    return pad_to(samples[..., sending_order(frame, torch.zeros(0, device=samples.device))], frame.length)


def remove_prefix(frame: Frame, samples: Tensor) -> Tensor:
    """[..., length] to [..., MN]."""
    if frame.padding:  # Only as far as paths reach, since each sample brings its noise.
        spilt = samples[..., frame.cells :][..., : max(math.ceil(frame.delay_window[1]), 0)]
        return samples[..., : frame.cells] + pad_to(spilt, frame.cells)
    if frame.block_prefix or (frame.prefix and frame.time == "centred"):
        return samples[..., kept_times(frame, torch.zeros(0, device=samples.device))]
    return samples[..., frame.prefix :]


def transmit(frame: Frame, bits: Tensor) -> Tensor:
    """Bits [..., num_bits] to the waveform [..., length], in double precision."""
    if bits.shape[-1:] != (frame.num_bits,):
        raise InputError(f"the frame holds {frame.num_bits} bits, not {list(bits.shape[-1:])}")
    return add_prefix(frame, samples_of(frame, frame.place(frame.constellation.map(bits))))


def leading_pilots(frame: Frame) -> int:
    """How many OFDM symbols without data hold all the pilot, if they come first and data follow. Otherwise 0."""
    count = int(frame.data_mask.any(0).argmax())
    is_plain_ofdm = frame.transform.has_subcarriers and not frame.longer_prefixes and frame.transmitters == 1
    return count if is_plain_ofdm and frame.pilot_energy and not frame.pilot_grid[:, count:].any() else 0
