"""Where a frame's samples and frequencies lie. Band, time origin, pulses and block prefixes are only these numbers."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from otfs_torch.support.tensors import constant, gram, phasor
from otfs_torch.waveform.pulses import pulse_power

_MOST_COARSE_POINTS = 256  # Four a bin, for windows of up to 64 bins.


@dataclass(frozen=True)
class Axis:
    """The steering vector v(u) = sum_j P(x + j) exp(j 2 pi sign u (x + j)) [Q] of a shift of u bins.

    The positions x are (first + a stride + b) / period for a < rows and b < columns, turned round by `roll`.
    Without a pulse only j = 0 counts, with P = 1.

    Attributes:
        sign: -1 for delay, where x is a frequency in cycles a sample; 1 for Doppler, where it is a time in frames.
        lags: what each row a lies later than a stride, where blocks have prefixes of unequal length.
    """

    sign: int
    period: int
    first: int
    rows: int
    stride: int
    columns: int
    roll: int = 0
    pulse: str = "sinc"
    rolloff: float = 0.0
    lags: tuple[int, ...] = ()

    @property
    def _row_starts(self) -> np.ndarray:
        return np.asarray(self.first + self.stride * np.arange(self.rows) + np.array(self.lags or 0))

    @property
    def shaped(self) -> bool:
        return self.pulse != "sinc"

    @property
    def coloured(self) -> bool:
        """Whether the matched filter leaves the noise of neighbouring bins correlated."""
        return self.pulse.startswith("gaussian")

    @cached_property
    def middle(self) -> float:
        """The position that gains are centred on. The weighted positions are symmetric about it, but for `lags`."""
        if self.shaped:
            return 0.0 if self.first else 0.5
        return float(self._row_starts[0] + self._row_starts[-1] + self.columns - 1) / 2 / self.period

    def _aliases(self) -> np.ndarray:
        return np.arange(-1.0, 2.0) if self.shaped else np.zeros(1)

    @cached_property
    def ticks(self) -> np.ndarray:
        """x + j [J, Q] as whole multiples of 1 / period."""
        grid = self._row_starts[:, None] + np.arange(self.columns)
        return np.asarray(np.roll(grid.ravel(), self.roll) + self.period * self._aliases().astype(int)[:, None])

    @cached_property
    def nodes(self) -> np.ndarray:
        """sign (x + j - middle) [J, Q]."""
        return self.sign * (self.ticks / self.period - self.middle)

    @cached_property
    def weights(self) -> np.ndarray:
        """P [J, Q]."""
        return pulse_power(self.pulse, self.rolloff, self.nodes) if self.shaped else np.ones(self.nodes.shape)

    def _tapers(self) -> np.ndarray:
        """[2, J, Q]: the weights in `vector` and in `slope`."""
        return np.stack([self.weights, 2j * np.pi * self.nodes * self.weights])

    def _noise_root(self) -> np.ndarray:
        """The root of the noise's power [Q] at each position, after the matched filter."""
        return np.asarray(np.sqrt(self.weights.sum(0)))

    def _ticks(self) -> np.ndarray:
        return self.ticks

    def _ramp_rates(self) -> np.ndarray:
        ticks = np.concatenate([self._row_starts, np.arange(self.columns)])
        return 2 * np.pi * self.sign / self.period * ticks

    ramp_rates = constant(_ramp_rates)
    aliases = constant(_aliases)
    tapers = constant(_tapers)
    noise_root = constant(_noise_root)
    tick_numbers = constant(_ticks)

    def ramp(self, shift: Tensor) -> Tensor:
        """exp(j 2 pi sign u x): [...] to [..., Q], from rows + columns exponentials in place of their product."""
        both = phasor(shift[..., None] * self.ramp_rates(shift))
        ramp = (both[..., : self.rows, None] * both[..., None, self.rows :]).flatten(-2)
        return ramp.roll(self.roll, -1) if self.roll else ramp

    def _taper(self, shift: Tensor, order: int) -> Tensor:
        return phasor(2 * math.pi * self.sign * shift[..., None] * self.aliases(shift)) @ self.tapers(shift)[order]

    def vector(self, shift: Tensor) -> Tensor:
        """v(u): [...] to [..., Q]."""
        return self.ramp(shift) * self._taper(shift, 0) if self.shaped else self.ramp(shift)

    def slope(self, shift: Tensor, vector: Tensor) -> Tensor:
        """The derivative [..., Q] of v(u), given as `vector`, with the phase at the middle held."""
        return self.ramp(shift) * self._taper(shift, 1) if self.shaped else vector * self.tapers(shift)[1, 0]

    @property
    def turn(self) -> float:
        """The phase of v(u) at the middle, in radians a bin."""
        return 2 * math.pi * self.sign * self.middle

    def overlap(self, shift: Tensor) -> Tensor:
        """<v(u_i), v(u_j)> / Q [..., L, L] of centred vectors. Without a pulse it is real, and a closed form."""
        if self.shaped or self.lags:
            vectors = self.vector(shift) * phasor(-self.turn * shift)[..., None]
            return gram(vectors) / vectors.shape[-1]
        offset = (shift[..., None] - shift[..., None, :]) / self.period
        runs = [(self.rows, self.stride), (self.columns, 1)]
        if self.stride == self.columns:
            runs = [(self.rows * self.columns, 1)]
        kernels = [torch.sinc(offset * (count * step)) / torch.sinc(offset * step) for count, step in runs]
        return kernels[0] if len(kernels) == 1 else kernels[0] * kernels[1]

    def coarse(self, shift: Tensor, width: float, whitened: bool) -> Tensor:
        """The centred v(u) [..., G] at a few even positions: enough for shifts that differ by `width` bins."""
        key = self, min(math.ceil(4 * width), _MOST_COARSE_POINTS), whitened
        rates, taper = _coarse_table(key, shift)
        if not self.shaped:
            return phasor(shift[..., None] * rates[0])
        return (phasor(shift[..., None, None] * rates) * taper).sum(-2)


@constant
def _coarse_table(key: tuple[Axis, int, bool]) -> np.ndarray:
    """Rates and weights [2, J, G] of `Axis.coarse`."""
    axis, points, whitened = key
    nodes = (np.arange(points) + 0.5) / points - 0.5 + axis._aliases()[:, None]
    weights = pulse_power(axis.pulse, axis.rolloff, nodes)
    return np.stack([2 * np.pi * axis.sign * nodes, weights / np.sqrt(weights.sum(0)) if whitened else weights])
