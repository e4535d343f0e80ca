"""Symbol alphabets: bit mapping, soft demapping and projection onto the convex hull."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from otfs_torch.errors import InputError, choice
from otfs_torch.support.tensors import constant, phasor

BITS_PER_SYMBOL = {"bpsk": 1, "qpsk": 2, "8psk": 3, "16qam": 4, "64qam": 6, "256qam": 8}
MAPPINGS = ("3gpp", "matlab")


@dataclass(frozen=True)
class Constellation:
    """An alphabet of unit mean power: QPSK and QAM as in 3GPP TS 38.211, real BPSK, Gray-coded 8PSK.

    Attributes:
        mapping: `matlab` labels BPSK and QAM as qammod does. Its 8PSK, by pskmod, is the same as the other.
        own: points in label order, which take the place of the named ones.
    """

    name: str
    mapping: str = "3gpp"
    own: tuple[complex, ...] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", choice("modulation", "qpsk" if self.own else self.name, BITS_PER_SYMBOL))
        object.__setattr__(self, "mapping", choice("mapping", self.mapping, MAPPINGS))
        if self.own:
            object.__setattr__(self, "name", f"{len(self.own)}-point")

    @property
    def bits_per_symbol(self) -> int:
        return len(self.own).bit_length() - 1 if self.own else BITS_PER_SYMBOL[self.name]

    @property
    def order(self) -> int:
        return 1 << self.bits_per_symbol

    @property
    def is_psk(self) -> bool:
        return self.name.endswith("psk")

    @cached_property
    def least_distance(self) -> float:
        """Between two points."""
        points = self._points()
        return float(np.partition(abs(points[:, None] - points), 1, 1)[:, 1].min())

    @property
    def _real_sign(self) -> int:
        """In BPSK and QPSK, the sign of the real part when the first bit is 0."""
        return -1 if self.mapping == "matlab" else 1

    def _labels(self) -> np.ndarray:
        """The bits of each point [order, bits_per_symbol], most significant first."""
        return np.arange(self.order)[:, None] >> np.arange(self.bits_per_symbol)[::-1] & 1

    def _points(self) -> np.ndarray:
        """The points [order], indexed by their label."""
        signs = 1.0 - 2 * self._labels()
        if self.own:
            return np.array(self.own)
        if self.name == "bpsk":
            return self._real_sign * signs[:, 0] + 0j
        if self.name == "8psk":
            return np.exp(2j * np.pi * _gray_positions(8) / 8)
        level = np.zeros((self.order, 2))
        for depth, sign in enumerate(signs.reshape(self.order, -1, 2).transpose(1, 0, 2)[::-1]):
            level = sign * (2**depth - level)
        points = level[:, 0] + 1j * level[:, 1]
        if self.mapping == "matlab":  # Columns from the left, then rows from the top.
            steps = 2 * _gray_positions(side := math.isqrt(self.order)) - (side - 1)
            points = (steps[:, None] - 1j * steps).ravel()
        return points / np.sqrt(np.mean(np.abs(points) ** 2))

    labels = constant(_labels)
    points = constant(_points)

    def map(self, bits: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
        """Bits [..., D * bits_per_symbol] to symbols [..., D]."""
        if ((bits != 0) & (bits != 1)).any():
            raise InputError("bits must be 0 or 1")
        weights = 2 ** torch.arange(self.bits_per_symbol - 1, -1, -1, device=bits.device)
        label = (
            bits.long().unflatten(-1, (bits.shape[-1] // self.bits_per_symbol, self.bits_per_symbol)) * weights
        ).sum(-1)
        return self.points(bits.new_empty(0, dtype=dtype))[label]

    def _log_likelihood(self, observed: Tensor, variance: Tensor) -> Tensor:
        """-|z - p|^2 / variance for each point p, up to a constant: [order, ..., D]."""
        points = self.points(observed).view(-1, *[1] * observed.ndim)
        real, imag = points.real, points.imag
        return (2 * real * observed.real + 2 * imag * observed.imag - (real**2 + imag**2)) / variance

    def _nearest_label(self, observed: Tensor) -> Tensor:
        return self._log_likelihood(observed, observed.real.new_ones(())).max(0).indices

    def nearest(self, observed: Tensor) -> Tensor:
        """The points nearest to `observed` [..., D]."""
        return self.points(observed)[self._nearest_label(observed)]

    def decide(self, observed: Tensor) -> Tensor:
        """The bits [..., D * bits_per_symbol] of the points nearest to `observed` [..., D]."""
        return self.labels(observed)[self._nearest_label(observed)].flatten(-2).to(torch.uint8)

    def llr(self, observed: Tensor, variance: Tensor) -> Tensor:
        """log p(1)/p(0) of each bit [..., D * bits_per_symbol], for `observed` = symbol + CN(0, variance)."""
        if self.name == "bpsk":
            return -4 * self._real_sign * observed.real / variance
        if self.name == "qpsk":
            observed = observed if self._real_sign > 0 else -observed.conj()
            return torch.view_as_real(-math.sqrt(8) * observed / variance).flatten(-2)
        likelihood = self._log_likelihood(observed, variance)
        is_one = self.labels(observed).T.bool()
        ratios = [likelihood[one].logsumexp(0) - likelihood[~one].logsumexp(0) for one in is_one]
        return torch.stack(ratios, -1).flatten(-2)

    def posterior(self, observed: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance [..., D] of the symbol, for `observed` = symbol + CN(0, variance)."""
        if self.name == "qpsk":  # Each part is one of two values.
            logit = torch.view_as_real(observed.resolve_conj()) * (math.sqrt(8) / variance)[..., None]
            wrong = (-logit.abs().clamp(max=60)).sigmoid()
            spread = wrong * (1 - wrong)
            return torch.view_as_complex((logit / 2).tanh() / math.sqrt(2)), 2 * (spread[..., 0] + spread[..., 1])
        weight = self._log_likelihood(observed, variance).softmax(0)
        points = self.points(observed).view(-1, *[1] * observed.ndim)
        real, imag = (weight * points.real).sum(0), (weight * points.imag).sum(0)
        spread = (weight * ((points.real - real) ** 2 + (points.imag - imag) ** 2)).sum(0)
        return torch.complex(real, imag), spread

    def project(self, values: Tensor, softness: Tensor | None = None) -> Tensor:
        """The nearest points [..., D] of the convex hull; `softness` [..., 1] rounds its edges off."""
        if self.own:
            raise InputError("only the named alphabets can be projected onto their hull")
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


def _gray_positions(count: int) -> np.ndarray:
    """The place of each label in the Gray code."""
    position = np.arange(count)
    return np.argsort(position ^ position >> 1)


def _clip(values: Tensor, limit: float, softness: Tensor | None) -> Tensor:
    if softness is None:
        return values.clamp(-limit, limit)
    # The floor keeps exp() out of the denormal range, where it is slow.
    excess = softplus(((values.abs() - limit) / softness).clamp(min=-30.0))
    return values - values.sign() * softness * excess
