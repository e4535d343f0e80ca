"""Symbol alphabets: bit mapping, soft demapping and projection onto the convex hull."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from otfs_torch.errors import InputError, choice
from otfs_torch.tensors import constant, phasor

BITS_PER_SYMBOL = {"bpsk": 1, "qpsk": 2, "8psk": 3, "16qam": 4, "64qam": 6}


@dataclass(frozen=True)
class Constellation:
    """An alphabet of unit mean power: QPSK and QAM as in 3GPP TS 38.211, real BPSK, Gray-coded 8PSK."""

    name: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", choice("modulation", self.name, BITS_PER_SYMBOL))

    @property
    def bits_per_symbol(self) -> int:
        return BITS_PER_SYMBOL[self.name]

    @property
    def order(self) -> int:
        return 1 << self.bits_per_symbol

    @property
    def is_psk(self) -> bool:
        return self.name.endswith("psk")

    def _labels(self) -> np.ndarray:
        """The bits of each point [order, bits_per_symbol], most significant first."""
        return np.arange(self.order)[:, None] >> np.arange(self.bits_per_symbol)[::-1] & 1

    def _points(self) -> np.ndarray:
        """The points [order], indexed by their label."""
        signs = 1.0 - 2 * self._labels()
        if self.name == "bpsk":
            return signs[:, 0] + 0j
        if self.name == "8psk":
            position = np.arange(8)
            return np.exp(2j * np.pi * np.argsort(position ^ position >> 1) / 8)
        level = np.zeros((self.order, 2))
        for depth, sign in enumerate(signs.reshape(self.order, -1, 2).transpose(1, 0, 2)[::-1]):
            level = sign * (2**depth - level)
        points = level[:, 0] + 1j * level[:, 1]
        return points / np.sqrt(np.mean(np.abs(points) ** 2))

    labels = constant(_labels)
    points = constant(_points)

    def map(self, bits: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
        """Bits [..., D * bits_per_symbol] to symbols [..., D]."""
        if ((bits != 0) & (bits != 1)).any():
            raise InputError("bits must be 0 or 1")
        weights = 2 ** torch.arange(self.bits_per_symbol - 1, -1, -1, device=bits.device)
        label = (bits.long().unflatten(-1, (-1, self.bits_per_symbol)) * weights).sum(-1)
        return self.points(bits.new_empty(0, dtype=dtype))[label]

    def _log_likelihood(self, observed: Tensor, variance: Tensor) -> Tensor:
        """-|z - p|^2 / variance for each point p, up to a constant: [order, ..., D]."""
        points = self.points(observed).view(-1, *[1] * observed.ndim)
        real, imag = points.real, points.imag
        return (2 * real * observed.real + 2 * imag * observed.imag - (real**2 + imag**2)) / variance

    def decide(self, observed: Tensor) -> Tensor:
        """The bits [..., D * bits_per_symbol] of the points nearest to `observed` [..., D]."""
        nearest = self._log_likelihood(observed, observed.real.new_ones(())).max(0).indices
        return self.labels(observed)[nearest].flatten(-2).to(torch.uint8)

    def llr(self, observed: Tensor, variance: Tensor) -> Tensor:
        """log p(1)/p(0) of each bit [..., D * bits_per_symbol], for `observed` = symbol + CN(0, variance)."""
        if self.name == "bpsk":
            return -4 * observed.real / variance
        if self.name == "qpsk":
            return torch.view_as_real(-math.sqrt(8) * observed / variance).flatten(-2)
        likelihood = self._log_likelihood(observed, variance)
        is_one = self.labels(observed).T.bool()
        ratios = [likelihood[one].logsumexp(0) - likelihood[~one].logsumexp(0) for one in is_one]
        return torch.stack(ratios, -1).flatten(-2)

    def posterior(self, observed: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance [..., D] of the symbol, for `observed` = symbol + CN(0, variance)."""
        weight = self._log_likelihood(observed, variance).softmax(0)
        points = self.points(observed).view(-1, *[1] * observed.ndim)
        real, imag = (weight * points.real).sum(0), (weight * points.imag).sum(0)
        spread = (weight * ((points.real - real) ** 2 + (points.imag - imag) ** 2)).sum(0)
        return torch.complex(real, imag), spread

    def project(self, values: Tensor, softness: Tensor | None = None) -> Tensor:
        """The nearest points [..., D] of the convex hull; `softness` [..., 1] rounds its edges off."""
        if self.name == "bpsk":
            return _clip(values.real, 1.0, softness).to(values.dtype)
        if self.name == "8psk":
            # Turn the nearest edge of the octagon upright, clip, and turn back.
            half = math.pi / 8
            edge = phasor((values.detach().angle() / (2 * half)).floor() * 2 * half + half)
            turned = values * edge.conj()
            radial = _clip(turned.real, math.cos(half), softness)
            return torch.complex(radial, _clip(turned.imag, math.sin(half), softness)) * edge
        side = math.isqrt(self.order)
        corner = (side - 1) * math.sqrt(1.5 / (self.order - 1))
        parts = torch.view_as_real(values.resolve_conj()).flatten(-2)
        return torch.view_as_complex(_clip(parts, corner, softness).unflatten(-1, (-1, 2)))


def _clip(values: Tensor, limit: float, softness: Tensor | None) -> Tensor:
    if softness is None:
        return values.clamp(-limit, limit)
    # The floor keeps exp() out of the denormal range, where it is slow.
    excess = softplus(((values.abs() - limit) / softness).clamp(min=-30.0))
    return values - values.sign() * softness * excess
