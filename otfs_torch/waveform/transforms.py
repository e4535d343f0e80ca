"""The unitary transforms from a grid to time samples, each with all that a receiver needs to know of it."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from otfs_torch.support.tensors import constant

Window = tuple[tuple[float, float], tuple[float, float]]
_POINTS_A_SYMBOL = 4  # In time. The channel is nearly linear over one OFDM symbol.


def modulate(grid: Tensor) -> Tensor:
    """Grid [..., M, N] to samples [..., MN]: x[l + M n] = sum_k X[l, k] exp(j 2 pi k n / N) / sqrt(N)."""
    return torch.fft.ifft(grid, norm="ortho").mT.flatten(-2)


def _evenly(size: int, points: float) -> np.ndarray:
    count = min(size, math.ceil(points))
    return np.asarray(((np.arange(count) + 0.5) * size / count).astype(int))


@dataclass(frozen=True)
class Waveform:
    """A transform on an M x N grid, whose spectrum is the DFT of each `block` of samples.

    Attributes:
        cells_alike: whether every symbol sees the whole channel, so that all can share a variance.
        shows_paths: whether the grid is a delay-Doppler picture, which a path shifts as a whole.
        has_subcarriers: whether each column is a block's spectrum, so that a still channel is one tap a cell.
    """

    M: int
    N: int
    block: int

    cells_alike: ClassVar[bool] = True
    shows_paths: ClassVar[bool] = False
    has_subcarriers: ClassVar[bool] = False

    def to_samples(self, grid: Tensor) -> Tensor:
        """[..., M, N] to [..., MN]."""
        raise NotImplementedError

    def to_grid(self, samples: Tensor) -> Tensor:
        """The inverse of `to_samples`."""
        raise NotImplementedError

    def footprint(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """A few of the spectrum's bins and of the samples that each cell occupies, both [M or 1, N or 1, points]."""
        raise NotImplementedError

    def to_frequency(self, samples: Tensor, norm: str = "ortho") -> Tensor:
        if samples.shape[-1] == self.block:
            return torch.fft.fft(samples, norm=norm)
        return torch.fft.fft(samples.unflatten(-1, (-1, self.block)), norm=norm).flatten(-2)

    def to_time(self, spectrum: Tensor, norm: str = "ortho") -> Tensor:
        if spectrum.shape[-1] == self.block:
            return torch.fft.ifft(spectrum, norm=norm)
        return torch.fft.ifft(spectrum.unflatten(-1, (-1, self.block)), norm=norm).flatten(-2)

    def to_spectrum(self, grid: Tensor) -> Tensor:
        return self.to_frequency(self.to_samples(grid))

    def from_spectrum(self, spectrum: Tensor) -> Tensor:
        return self.to_grid(self.to_time(spectrum))

    def cell_responses(self, in_time: Tensor, in_frequency: Tensor) -> Tensor:
        """The samples [B, MN, MN] of each cell, through sum_k in_time[k] IDFT(in_frequency[k] s), both [B, K, MN]."""
        delayed = self.to_time(_cell_spectra(self, in_time) * in_frequency[:, :, None])
        return (delayed * in_time[:, :, None]).sum(1)


@constant
def _cell_spectra(waveform: Waveform) -> np.ndarray:
    unit = torch.eye(waveform.M * waveform.N, dtype=torch.complex128, device="cpu")
    return waveform.to_spectrum(unit.unflatten(1, (waveform.M, waveform.N))).numpy()


class Zak(Waveform):
    """OTFS: each symbol is a train of pulses, spread over the whole band and frame."""

    shows_paths = True

    def to_samples(self, grid: Tensor) -> Tensor:
        return modulate(grid)

    def to_grid(self, samples: Tensor) -> Tensor:
        return torch.fft.fft(samples.unflatten(-1, (self.N, self.M)).mT, norm="ortho")

    def footprint(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        sides = zip((self.M, self.N), window, strict=True)
        lines, blocks = (_evenly(size, 2 * (high - low) + 1) for size, (low, high) in sides)
        bins = lines[None, None] if self.block == self.M else self.N * lines + np.arange(self.N)[None, :, None]
        return bins, self.M * blocks + np.arange(self.M)[:, None, None]


@constant
def _twiddles(zak: Zak) -> np.ndarray:
    """The paper's W [M, N], and its conjugate."""
    turns = np.outer(np.arange(zak.M), np.arange(zak.N)) / zak.block
    return np.exp(2j * np.pi * np.stack([-turns, turns]))


@constant
def _line_waves(zak: Zak) -> np.ndarray:
    """[M, N, Q]: the samples of each spectral line, scaled for a unitary DFT over M."""
    return np.fft.ifft(np.eye(zak.block), norm="ortho").reshape(zak.M, zak.N, -1) / math.sqrt(zak.M)


class WholeZak(Zak):
    """OTFS in one block, as in the paper. A cell's spectrum then has M lines: s = (F_M kron I_N) W x."""

    def to_spectrum(self, grid: Tensor) -> Tensor:
        return torch.fft.fft(grid * _twiddles(self, grid)[0], dim=-2, norm="ortho").flatten(-2)

    def from_spectrum(self, spectrum: Tensor) -> Tensor:
        grid = torch.fft.ifft(spectrum.unflatten(-1, (self.M, self.N)), dim=-2, norm="ortho")
        return grid * _twiddles(self, grid)[1]

    def cell_responses(self, in_time: Tensor, in_frequency: Tensor) -> Tensor:
        by_line = (in_frequency.mT @ in_time).unflatten(1, (self.M, self.N))
        rows = torch.fft.fft(by_line.mul_(_line_waves(self, by_line)), dim=1) * _twiddles(self, by_line)[0, ..., None]
        return rows.flatten(1, 2)


class Ofdm(Waveform):
    """M subcarriers by N symbols. Each cell sees one frequency for a short time."""

    cells_alike = False
    has_subcarriers = True

    def to_samples(self, grid: Tensor) -> Tensor:
        return self.to_time(self.to_spectrum(grid))

    def to_grid(self, samples: Tensor) -> Tensor:
        return self.from_spectrum(self.to_frequency(samples))

    def to_spectrum(self, grid: Tensor) -> Tensor:
        return grid.mT.flatten(-2)

    def from_spectrum(self, spectrum: Tensor) -> Tensor:
        return spectrum.unflatten(-1, (self.N, self.M)).mT

    def footprint(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        times = self.M * np.arange(self.N)[None, :, None] + _evenly(self.M, _POINTS_A_SYMBOL)
        return np.arange(self.M)[:, None, None], times


@dataclass(frozen=True)
class PaddedOfdm(Waveform):
    """OFDM with zeros after each symbol. The first rows are its `carriers`, and the others the samples between symbols.

    Echoes then stay in the frame, so the model is exact without adding each symbol's tail to its start.
    """

    carriers: int

    cells_alike: ClassVar[bool] = False

    def to_samples(self, grid: Tensor) -> Tensor:
        symbols, gaps = grid.mT.tensor_split([self.carriers], -1)
        return torch.cat([torch.fft.ifft(symbols, norm="ortho"), gaps], -1).flatten(-2)

    def to_grid(self, samples: Tensor) -> Tensor:
        symbols, gaps = samples.unflatten(-1, (self.N, self.M)).tensor_split([self.carriers], -1)
        return torch.cat([torch.fft.fft(symbols, norm="ortho"), gaps], -1).mT

    def footprint(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        bins = np.rint(np.arange(self.M) % self.carriers * self.block / self.carriers).astype(int) % self.block
        return bins[:, None, None], self.M * np.arange(self.N)[None, :, None] + _evenly(self.carriers, _POINTS_A_SYMBOL)
