"""The coordinates of a field along one axis."""

from dataclasses import dataclass

import numpy as np
import torch

from otfs_torch.support.tensors import constant
from otfs_torch.waveform import Frame
from otfs_torch.waveform.axes import Axis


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
        (low, high), places = self.frame.window[self.side], self._places()
        vectors = self.axis.coarse(torch.from_numpy(places), high - low, self.frame.whitens).numpy()
        return np.asarray(self.mixture() * np.exp(1j * self.axis.turn * places) @ vectors)

    places = constant(_places)
    to_gains = constant(_to_gains)
    from_gains = constant(_from_gains)
    columns = constant(_columns)
    coarse = constant(_coarse)
