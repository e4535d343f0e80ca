"""A small orthonormal basis for the atoms of the search window, in place of their Q^2 entries.

On each axis exp(j 2 pi t u) = sqrt(Q) U beta(u) for every u in the window, up to a tolerance. U has a column
for each node x_j of the Gauss rule of the sample times t, and beta_j(u) = w_j cas(2 pi x_j (u - centre)),
where cas = cos + sin. So atoms are real unit vectors beta(l) beta(k)^T of about 14 x 18 entries, whatever Q is.
"""

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.linalg import eigh_tridiagonal
from torch import Tensor

from otfs_torch.channel.medium import Field, Medium
from otfs_torch.channel.paths import centred
from otfs_torch.channel.spans import Span
from otfs_torch.support.tensors import constant, in_blocks
from otfs_torch.waveform import Frame
from otfs_torch.waveform.axes import Axis
from otfs_torch.waveform.domains import by_antenna, to_time
from otfs_torch.waveform.noise_colour import as_seen_adjoint

if TYPE_CHECKING:
    from otfs_torch.kernels.atoms import Side


@functools.lru_cache(maxsize=16)
def _gauss_rule(axis: Axis, window: tuple[float, float], tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes [K], root weights [K] and U^T [K, J, Q] of the smallest rule that meets the tolerance.

    The measure has the pulse's weight at each position and its J aliases.
    """
    places = axis.nodes.ravel()
    roots = np.sqrt(axis.weights.ravel())
    width = window[1] - window[0]
    size = np.linalg.norm(roots)
    most = len(np.unique(places[roots > 1e-12]))
    edge = roots * np.exp(1j * np.pi * places * width) / size
    polynomials = roots[None] / size
    diagonal = [0.0]
    beside = list[float]()
    while True:
        nodes, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside))
        vectors = vectors * np.sign(vectors[0])
        series = vectors @ (vectors[0] * np.exp(1j * np.pi * nodes * width))
        error = np.linalg.norm(series.real @ polynomials + 1j * (series.imag @ polynomials) - edge)
        if error < max(tolerance, 1e-13) or len(nodes) == most:
            break
        following = places * polynomials[-1]
        for _ in range(2):  # The bare three-term recurrence loses orthogonality.
            following -= (polynomials @ following) @ polynomials
        beside.append(float(np.linalg.norm(following)))
        polynomials = np.vstack([polynomials, following / beside[-1]])
        diagonal.append(float(places @ polynomials[-1] ** 2))
    # exp(jx) = (1 + j) / 2 cas(x) + (1 - j) / 2 cas(-x), and the nodes are symmetric.
    rows = ((1 + 1j) / 2 * vectors + (1 - 1j) / 2 * vectors[:, ::-1]).T @ polynomials
    rows = rows * roots * np.exp(1j * np.pi * places * sum(window)) * (size / math.sqrt(axis.nodes.shape[1]))
    return nodes, vectors[0], rows.reshape(len(nodes), *axis.nodes.shape)


@dataclass(frozen=True)
class Factor:
    """The delay or the Doppler factor of the basis."""

    axis: Axis
    window: tuple[float, float]
    tolerance: float
    oversampling: int

    @property
    def _rule(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return _gauss_rule(self.axis, self.window, self.tolerance)

    def _columns(self) -> np.ndarray:
        """U^T [K, Q], in the order of samples or of DFT bins."""
        return np.asarray(self._rule[2].sum(1))

    def _table(self) -> np.ndarray:
        """Amplitude, rate and phase [3, 3, 1, K] of beta and its first two derivatives, as cosines."""
        nodes, weights, _ = self._rule
        rate = 2 * np.pi * nodes
        order = np.arange(3)[:, None]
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

    @functools.lru_cache(maxsize=16)  # noqa: B019 (it holds nothing but settings)
    def for_kernels(self) -> "Side":
        from otfs_torch.kernels.atoms import Side

        nodes, weights, _ = self._rule
        return Side(weights.copy(), 2 * np.pi * nodes, *self.window, self._grid(), self._grid_atoms())

    def atoms(self, position: Tensor, orders: int = 1) -> Tensor:
        """beta and its derivatives [B, orders, L, K] at `position` [B, L]."""
        amplitude, rate, phase = self.table(position)[:, :orders]
        return torch.addcmul(phase, rate, position[:, None, :, None]).cos().mul_(amplitude)


@constant
def _projection(key: tuple[Factor, Span]) -> np.ndarray:
    """The coordinates [K', K] of a span's columns: of their projection, where they lie outside the window."""
    factor, span = key
    rows = factor._rule[2]
    axis = factor.axis
    waves = np.exp(2j * np.pi * axis.sign / axis.period * np.outer(span.shifts, axis.ticks))
    return np.asarray(span.mixture() @ waves @ rows.reshape(len(rows), -1).conj().T / math.sqrt(rows.shape[2]))


@constant
def _projection_back(key: tuple[Factor, Span]) -> np.ndarray:
    return np.linalg.pinv(_projection(key, torch.zeros(0, dtype=torch.float64, device="cpu")).numpy(), 0.1)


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
    def delay(self) -> Factor:
        return Factor(self.frame.delay_axis, self.frame.delay_window, self.tolerance, self.oversampling)

    @functools.cached_property
    def doppler(self) -> Factor:
        return Factor(self.frame.doppler_axis, self.frame.doppler_window, self.tolerance, self.oversampling)

    def image(self, medium: Medium) -> Tensor:
        """The coordinates [B, A, Kb, Kd] of a medium."""
        if isinstance(medium, Field):
            sides = zip((self.delay, self.doppler), medium.spans, strict=True)
            by_delay, by_doppler = (_projection(side, medium.image) for side in sides)
            return by_delay.T @ medium.image @ by_doppler
        paths = medium.paths
        gains = centred(self.frame, paths).all_gains[..., None] * self.doppler.atoms(paths.doppler)
        flat = self.delay.atoms(paths.delay).mT @ torch.view_as_real(gains).flatten(3)
        return torch.view_as_complex(flat.unflatten(3, (-1, 2)))

    def in_spans(self, image: Tensor, spans: tuple[Span, Span]) -> Tensor:
        """The inverse of `image` for a field on these spans."""
        by_delay, by_doppler = (
            _projection_back(side, image) for side in zip((self.delay, self.doppler), spans, strict=True)
        )
        return by_delay.T @ image @ by_doppler

    def correlate(self, spectrum: Tensor, samples: Tensor) -> Tensor:
        """The coordinates [B, A, Kb, Kd] of S^H e, for the spectrum s [B, Q] and samples e [B, A Q]."""
        frame = self.frame
        by_delay = self.delay.columns(spectrum)
        by_doppler = self.doppler.columns(spectrum).T
        weights = as_seen_adjoint(frame, by_antenna(frame, samples)).conj() / (frame.cells * math.sqrt(frame.block))

        def block(spectrum: Tensor, weights: Tensor) -> Tensor:
            delayed = to_time(frame, by_delay * spectrum[:, None], norm="forward")
            return (delayed[:, None] * weights[:, :, None]) @ by_doppler

        return in_blocks(block, by_delay.numel() * weights.shape[1], spectrum, weights).conj_physical()
