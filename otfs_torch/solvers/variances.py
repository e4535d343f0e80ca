"""Rules for the variances of the linear model, which conjugate gradients do not give.

A rule says which symbols share a variance, what the samples then tell of each symbol, and how much of the uncertain
data reaches each cell of the grid. The first two follow from the channel's response h(t, f) at a few points.
"""

import math

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import EffectiveChannel
from otfs_torch.channel.cells import cell_views
from otfs_torch.support.tensors import abs2, cached_tensors, constant
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import by_antenna, demodulate

LEAST_INFORMATION = 1e-8  # Keeps the variance of a symbol finite where no path reaches it.
_PROBES = 16  # This many frames of random data give the power in each cell to 25%.


@constant
def _impulses(frame: Frame) -> np.ndarray:
    """For each transmitter, the grid in which it alone sends one unit symbol."""
    grids = np.zeros((frame.transmitters, frame.transmitters, frame.M, frame.N), complex)
    grids[..., frame.pilot_cell[0], frame.pilot_cell[1]] = np.eye(frame.transmitters)
    return grids.reshape(-1, *frame.grid_shape)


@constant
def _random_symbols(frame: Frame) -> np.ndarray:
    return np.exp(2j * np.pi * np.random.default_rng(0).random((_PROBES, frame.num_symbols)))


class SharedVariance:
    """One variance for all symbols, which suits a waveform that spreads each over the whole frame and band."""

    def __init__(self, channel: EffectiveChannel, data_only: bool = True) -> None:
        self.channel = channel
        self.frame = channel.frame
        self.data_only = data_only

    def pool(self, variance: Tensor) -> Tensor:
        """The variances [B, D] as this rule uses them."""
        return variance.mean(-1, keepdim=True).expand_as(variance)

    @property
    def power(self) -> Tensor | None:
        """The diagonal of H^H H [B, D], if it differs from symbol to symbol."""
        return None

    def information(self, variance: Tensor, noise: Tensor) -> Tensor:
        """diag(H^H C^-1 H) [B, D], for pooled `variance` [B, D] and `noise` [B]."""
        power = self.channel.power_profile
        mean = (power / torch.addcmul(noise[:, None], variance[:, :1], power)).mean(-1, keepdim=True)
        return (mean + LEAST_INFORMATION).expand_as(variance)

    def on_cells(self, variance: Tensor) -> Tensor:
        """The diagonal of H diag(variance) H^H on the grid [B, M, N]. It keeps the quiet cells around the pilot."""
        frame = self.frame
        like = variance.new_zeros(0, dtype=variance.dtype.to_complex())
        if not frame.transform.shows_paths:  # No one response stands for all, so random data do.
            received = self.channel.send(variance.sqrt()[:, None] * _random_symbols(frame, like), pilot=False)
            return abs2(demodulate(frame, by_antenna(frame, received))).mean((1, 2))
        probes = _impulses(frame, like).expand(len(variance), *[-1] * (1 + len(frame.grid_shape)))
        response = abs2(self.channel(probes)).reshape(len(variance), frame.transmitters, -1, frame.M, frame.N).mean(2)
        response = response.roll([-cell for cell in frame.pilot_cell], (2, 3))
        layout = frame.place(variance, pilot=False).reshape(response.shape)
        spectrum = (torch.fft.rfft2(response) * torch.fft.rfft2(layout)).sum(1)
        return torch.fft.irfft2(spectrum, s=(frame.M, frame.N)).clamp(min=0)


class CellVariances(SharedVariance):
    """One for each symbol, for frames whose symbols see different channels.

    A symbol's information is the shared rule's on the part of the channel that it sees, with its neighbours' variance.
    """

    @cached_tensors
    def views(self) -> Tensor:
        """h(t, f) [B, A T, M, N, G] at the points that each cell occupies."""
        return cell_views(self.channel)

    @cached_tensors
    def _powers(self) -> Tensor:
        """|h(t, f)|^2 [B, D, G] at the points that each symbol occupies."""
        return self._unknowns(abs2(self.views).sum(1))

    def _unknowns(self, grid: Tensor) -> Tensor:
        """[B, M, N, ...] to [B, D, ...]."""
        flat = grid.flatten(1, 2)
        return flat.index_select(1, self.frame.data_cells(flat)) if self.data_only else flat

    def _grid(self, values: Tensor) -> Tensor:
        return self.frame.place(values, pilot=False) if self.data_only else values.unflatten(1, (self.frame.M, -1))

    def pool(self, variance: Tensor) -> Tensor:
        return variance

    @property
    def power(self) -> Tensor:
        return self._powers.mean(-1)

    def information(self, variance: Tensor, noise: Tensor) -> Tensor:
        others = self._unknowns(of_neighbours(self._grid(variance)).clamp(min=0))[..., None]
        share = 1 / (noise[:, None, None] + others * self._powers)
        precision = (self._powers * share).sum(-1) / (noise[:, None] * share.sum(-1))
        return precision / (1 + precision * variance) + LEAST_INFORMATION

    def on_cells(self, variance: Tensor) -> Tensor:
        if not self.frame.transform.has_subcarriers:
            return super().on_cells(variance)
        views = self.views.unflatten(1, (-1, self.frame.transmitters))
        own = abs2(views.mean(-1)).mean(1)
        grid = self._grid(variance).reshape(len(variance), *views.shape[2:5])
        crossing = (abs2(views).mean((1, -1)) - own).clamp(min=0)
        return (own * grid).sum(1) + of_neighbours((crossing * grid).sum(1)).clamp(min=0)


def of_neighbours(grid: Tensor) -> Tensor:
    """The mean [B, M, N, ...] over the other cells of each column, weighted by 1 / distance^2 as crosstalk is."""
    rows = torch.arange(size := grid.shape[1], dtype=grid.dtype, device=grid.device)
    weights = torch.where(rows > 0, (rows * (math.pi / size)).sin() ** -2, size == 1)
    spectrum = torch.fft.rfft(grid.movedim(1, -1)) * torch.fft.rfft(weights / weights.sum())
    return torch.fft.irfft(spectrum, size).movedim(-1, 1)


def variance_rule(channel: EffectiveChannel, data_only: bool = True) -> SharedVariance:
    """The rule that suits the channel's frame."""
    return (SharedVariance if channel.frame.cells_alike else CellVariances)(channel, data_only)
