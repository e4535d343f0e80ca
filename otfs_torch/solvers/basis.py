"""A small orthonormal basis for the atoms of the search window, in place of their Q^2 entries.

On each axis exp(j 2 pi t u) = sqrt(Q) U beta(u) for every u in the window, up to a tolerance. U has a column
for each node x_j of the Gauss rule of the sample times t, and beta_j(u) = w_j cas(2 pi x_j (u - centre)),
where cas = cos + sin. So atoms are real unit vectors beta(l) beta(k)^T of about 14 x 18 entries, whatever Q is.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import EffectiveChannel
from otfs_torch.channel.paths import centred, delay_vector, doppler_vector
from otfs_torch.tensors import constant, in_blocks
from otfs_torch.waveform import Frame


@functools.lru_cache(maxsize=16)
def _gauss_rule(cells: int, width: float, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes [K], root weights [K] and columns [Q, K] of the smallest rule that meets the tolerance."""
    times = (np.arange(cells) - (cells - 1) / 2) / cells
    edge = np.exp(1j * np.pi * times * width) / math.sqrt(cells)
    polynomials = np.full((cells, 1), cells**-0.5)
    while True:
        nodes, vectors = np.linalg.eigh(polynomials.T @ (times[:, None] * polynomials))
        vectors = vectors * np.sign(vectors[0])
        columns = polynomials @ vectors
        error = np.linalg.norm(columns @ (vectors[0] * np.exp(1j * np.pi * nodes * width)) - edge)
        if error < max(tolerance, 1e-13) or len(nodes) == cells:
            # exp(jx) = (1 + j) / 2 cas(x) + (1 - j) / 2 cas(-x), and the nodes are symmetric.
            return nodes, vectors[0], (1 + 1j) / 2 * columns + (1 - 1j) / 2 * columns[:, ::-1]
        following = times * polynomials[:, -1]
        for _ in range(2):  # The bare three-term recurrence loses orthogonality.
            following -= polynomials @ (polynomials.T @ following)
        polynomials = np.column_stack([polynomials, following / np.linalg.norm(following)])


@dataclass(frozen=True)
class Axis:
    """The delay or the Doppler factor of the basis."""

    frame: Frame
    is_delay: bool
    tolerance: float
    oversampling: int

    @property
    def window(self) -> tuple[float, float]:
        return self.frame.delay_window if self.is_delay else self.frame.doppler_window

    @property
    def _rule(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return _gauss_rule(self.frame.cells, self.window[1] - self.window[0], self.tolerance)

    def _columns(self) -> np.ndarray:
        """U^T [K, Q], in the order of samples or of DFT bins."""
        cells, (*_, columns) = self.frame.cells, self._rule
        times = (np.arange(cells) - (cells - 1) / 2) / cells
        rows = columns.T * np.exp(1j * np.pi * times * sum(self.window))
        return np.roll(rows[:, ::-1], self.frame.lowest_frequency, 1) if self.is_delay else rows

    def _table(self) -> np.ndarray:
        """Amplitude, rate and phase [3, 3, 1, K] of beta and its first two derivatives, as cosines."""
        nodes, weights, _ = self._rule
        rate, order = 2 * np.pi * nodes, np.arange(3)[:, None]
        phase = (order - 0.5) * np.pi / 2 - rate * sum(self.window) / 2
        return np.stack(np.broadcast_arrays(math.sqrt(2) * weights * rate**order, rate, phase))[:, :, None]

    def _grid(self) -> np.ndarray:
        """The positions [G] of the oversampled search."""
        return search_grid(self.window, self.oversampling)

    def _grid_atoms(self) -> np.ndarray:
        """beta [G, K] on the search grid."""
        amplitude, rate, phase = self._table()[:, 0]
        return amplitude * np.cos(rate * self._grid()[:, None] + phase)

    columns = constant(_columns)
    table = constant(_table)
    grid = constant(_grid)
    grid_atoms = constant(_grid_atoms)

    def atoms(self, position: Tensor, orders: int = 1) -> Tensor:
        """beta and its derivatives [B, orders, L, K] at `position` [B, L]."""
        amplitude, rate, phase = self.table(position)[:, :orders]
        return torch.addcmul(phase, rate, position[:, None, :, None]).cos().mul_(amplitude)


def search_grid(window: tuple[float, float], oversampling: int) -> np.ndarray:
    """At least `oversampling` evenly spaced points a bin, with both ends of the window."""
    return np.linspace(*window, math.ceil((window[1] - window[0]) * oversampling) + 1)


@dataclass(frozen=True)
class Basis:
    """Coordinates C [B, Kb, Kd] of a channel vector, scaled so that a path of gain g has norm |g|."""

    frame: Frame
    tolerance: float = 1e-7
    oversampling: int = 4

    @functools.cached_property
    def delay(self) -> Axis:
        return Axis(self.frame, True, self.tolerance, self.oversampling)

    @functools.cached_property
    def doppler(self) -> Axis:
        return Axis(self.frame, False, self.tolerance, self.oversampling)

    def image(self, channel: EffectiveChannel) -> Tensor:
        """The coordinates of a channel: of its projection, if it is made of read-off taps."""
        frame, paths, gain = self.frame, channel.paths, channel.paths.gain
        if channel.run > 1:
            by_delay = delay_vector(frame, paths.delay[0]) @ self.delay.columns(gain).mH
            by_doppler = doppler_vector(frame, paths.doppler[0]) @ self.doppler.columns(gain).mH
            outer = by_delay[:, :, None] * by_doppler[:, None] / frame.cells
            return (gain @ outer.flatten(1)).unflatten(1, outer.shape[1:])
        gain = centred(frame, paths).gain[..., None] * self.doppler.atoms(paths.doppler)[:, 0]
        flat = self.delay.atoms(paths.delay)[:, 0].mT @ torch.view_as_real(gain).flatten(2)
        return torch.view_as_complex(flat.unflatten(2, (-1, 2)))

    def correlate(self, spectrum: Tensor, samples: Tensor) -> Tensor:
        """The coordinates of S^H e, for the spectrum s and samples e [B, Q]."""
        by_delay, by_doppler = self.delay.columns(spectrum), self.doppler.columns(spectrum).T
        weights = samples.conj() * self.frame.cells**-1.5

        def block(spectrum: Tensor, weights: Tensor) -> Tensor:
            delayed = torch.fft.ifft(by_delay * spectrum[:, None], norm="forward")
            return delayed.mul_(weights[:, None]) @ by_doppler

        return in_blocks(block, by_delay.numel(), spectrum, weights).conj_physical()
