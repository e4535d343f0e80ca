"""The coordinates of a field along one axis."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from otfs_torch.support.tensors import constant
from otfs_torch.waveform import Frame
from otfs_torch.waveform.axes import Axis
from otfs_torch.waveform.pulses import pulse_power

FEW = 64  # Up to so many paths, each is worked out by itself.


@dataclass(frozen=True)
class Span:
    """K combinations of the steering vectors at P `shifts` in bins, on the frame's delay (0) or Doppler (1) `side`.

    Here each coordinate is the gain at one shift.
    """

    frame: Frame
    side: int
    shifts: tuple[float, ...]

    @property
    def axis(self) -> Axis:
        return self.frame.axes[self.side]

    def _places(self) -> np.ndarray:
        """The shifts [P]."""
        return np.array(self.shifts, float)

    def mixture(self) -> np.ndarray:
        """[K, P]: the gains at the shifts that each coordinate stands for."""
        return np.eye(len(self.shifts), dtype=complex)

    def _to_gains(self) -> np.ndarray:
        return self.mixture()

    def _from_gains(self) -> np.ndarray:
        return np.linalg.pinv(self.mixture())

    def _columns(self) -> np.ndarray:
        """What each coordinate multiplies the spectrum or the samples with [K, Q]."""
        return np.asarray(self.mixture() @ self.axis.vector(torch.from_numpy(self._places())).numpy())

    def _coarse(self) -> np.ndarray:
        """The same [K, G] at the positions of `Axis.coarse`."""
        low, high = self.frame.window[self.side]
        places = self._places()
        vectors = self.axis.coarse(torch.from_numpy(places), high - low, self.frame.whitens).numpy()
        return np.asarray(self.mixture() * np.exp(1j * self.axis.turn * places) @ vectors)

    def _gram(self) -> np.ndarray:
        """The inner products [K, K] of the columns, over Q."""
        columns = self._columns()
        return np.asarray(columns.conj() @ columns.T / columns.shape[1])

    gram = constant(_gram)
    places = constant(_places)
    to_gains = constant(_to_gains)
    from_gains = constant(_from_gains)
    columns = constant(_columns)
    coarse = constant(_coarse)


@dataclass(frozen=True)
class WindowSpan(Span):
    """Coordinates for all shifts within an even grid of `shifts`. They are nearly orthonormal, and real for real gains.

    They are the singular vectors of the grid's atoms, as far as their values reach the `tolerance`. An atom is taken
    at the nodes x of a Gauss rule over the axis, as cos + sin of 2 pi x u.
    """

    tolerance: float = 1e-3

    @classmethod
    def over(cls, frame: Frame, side: int, window: tuple[float, float], per_bin: int, tolerance: float) -> Self:
        steps = range(math.floor(window[0] * per_bin + 1e-9), math.ceil(window[1] * per_bin - 1e-9) + 1)
        return cls(frame, side, tuple(step / per_bin for step in steps), tolerance)

    def _rule(self) -> np.ndarray:
        """Rates and amplitudes [2, n]."""
        axis = self.axis
        reach = 1.5 if self.axis.shaped else 0.5
        nodes, weights = leggauss(math.ceil(reach * (4 * (self.shifts[-1] - self.shifts[0]) + 32)))
        weights = weights * (pulse_power(axis.pulse, axis.rolloff, reach * nodes) if axis.shaped else 1)
        return np.stack([2 * np.pi * reach * nodes, np.sqrt(weights / weights.sum())])

    @lru_cache(maxsize=16)  # noqa: B019 (it holds nothing but settings)
    def _singular(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rates, amplitudes = self._rule()
        angle = np.outer(rates, self._places() - self.shifts[0])
        left, values, right = np.linalg.svd(amplitudes[:, None] * (np.cos(angle) + np.sin(angle)), full_matrices=False)
        kept = values > self.tolerance * values[0]
        return left[:, kept], values[kept], right[kept]

    def mixture(self) -> np.ndarray:
        _, values, right = self._singular()
        return np.asarray(right / values[:, None] * np.exp(-1j * self.axis.turn * self._places()))

    def _atoms(self) -> np.ndarray:
        """The coordinates [K, P] of a unit centred gain at each of the grid's shifts."""
        _, values, right = self._singular()
        return np.asarray(values[:, None] * right)

    def _pairs(self) -> np.ndarray:
        """Each atom's outer product with itself [K K, P]."""
        atoms = self._atoms()
        return np.asarray((atoms[:, None] * atoms).reshape(-1, atoms.shape[1]))

    def _pictures(self) -> np.ndarray:
        """[2, K, P]: from coordinates to a picture on the grid in which a path peaks at its gain, and back.

        The rows are orthogonal and of one length, so the picture of white noise is as white as a grid this fine allows.
        """
        _, values, right = self._singular()
        peak = values @ right[:, right.shape[1] // 2] ** 2
        return np.stack([right / peak, right * peak])

    def _projection(self) -> np.ndarray:
        return np.asarray(self._rule()[1][:, None] * self._singular()[0])

    rule = constant(_rule)
    atoms = constant(_atoms)
    pairs = constant(_pairs)
    pictures = constant(_pictures)
    projection = constant(_projection)

    def coordinates(self, shift: Tensor) -> Tensor:
        """Of a unit centred gain at any `shift` [...]: [..., K]."""
        angle = (shift[..., None] - self.shifts[0]) * self.rule(shift)[0]
        return (math.sqrt(2) * (angle - math.pi / 4).cos()) @ self.projection(shift)


Spans = tuple[WindowSpan, WindowSpan]


@lru_cache(maxsize=16)
def window_spans(frame: Frame) -> Spans:
    """For the frame's window, on a grid at half bins."""
    delay, doppler = (WindowSpan.over(frame, side, window, 2, 1e-3) for side, window in enumerate(frame.window))
    return delay, doppler


def spans_for_many(frame: Frame, delay: Tensor, doppler: Tensor) -> Spans | None:
    """Spans that hold paths at these places [..., L] to about 1e-7, if there are so many that this is the cheaper."""
    if delay.shape[-1] <= FEW or not delay.numel() or not (delay.isfinite().all() and doppler.isfinite().all()):
        return None
    windows = [(math.floor(v.detach().min() - 0.5), math.ceil(v.detach().max() + 0.5)) for v in (delay, doppler)]
    if max(high - low for low, high in windows) > delay.shape[-1] / 4:
        return None
    first, second = (WindowSpan.over(frame, side, window, 4, 1e-8) for side, window in enumerate(windows))
    return first, second
