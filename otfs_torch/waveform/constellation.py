"""Symbol alphabets: bit mapping, soft demapping and projection onto the convex hull."""

import math
from dataclasses import dataclass, field
from functools import cached_property, reduce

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
        own_tensor: the same points with their gradients, if they are being learned.
    """

    name: str
    mapping: str = "3gpp"
    own: tuple[complex, ...] | None = None
    own_tensor: Tensor | None = field(default=None, compare=False, repr=False)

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

    @cached_property
    def least_turn(self) -> float:
        """The smallest angle that turns the alphabet into itself."""
        points = self._points()
        turned = (points * np.exp(2j * np.pi / count) for count in range(self.order, 0, -1))
        return next(
            2 * math.pi / (self.order - i)
            for i, one in enumerate(turned)
            if abs(one[:, None] - points).min(1).max() < 1e-6
        )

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

    @cached_property
    def _is_square(self) -> bool:
        """Whether each part has half the bits to itself, so that the two can be worked out apart."""
        return self.name.endswith("qam")

    def _axis_bits(self) -> np.ndarray:
        """Which of a symbol's bits [2, bits / 2] choose its real part, and which its imaginary part."""
        places = np.arange(self.bits_per_symbol)
        return places.reshape(2, -1) if self.mapping == "matlab" else places.reshape(-1, 2).T

    def _levels(self) -> np.ndarray:
        """The values [sqrt(order), 2] of the two parts, indexed by the label of a part's own bits."""
        half = self.bits_per_symbol // 2
        labels = self._labels()[: 1 << half, half:] @ (1 << (2 * half - 1 - self._axis_bits())).T
        return np.stack([self._points()[labels[:, 0]].real, self._points()[labels[:, 1]].imag], 1)

    axis_bits = constant(_axis_bits)
    levels = constant(_levels)
    labels = constant(_labels)
    _constant_points = constant(_points)

    def points(self, like: Tensor) -> Tensor:
        """The points [order] by their label, on the device and in the precision of `like`."""
        if self.own_tensor is None:
            return self._constant_points(like)
        return self.own_tensor.to(like.device, like.dtype.to_complex())

    def map(self, bits: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
        """Bits [..., D * bits_per_symbol] to symbols [..., D]."""
        if bits.dtype != torch.bool and ((bits != 0) & (bits != 1)).any():
            raise InputError("bits must be 0 or 1")
        return self.points(bits.new_empty(0, dtype=dtype))[self.label_of(bits)]

    def label_of(self, bits: Tensor) -> Tensor:
        """Bits [..., D * bits_per_symbol] to the numbers [..., D] of their points."""
        first, *others = bits.unflatten(-1, (bits.shape[-1] // self.bits_per_symbol, self.bits_per_symbol)).unbind(-1)
        return reduce(lambda label, bit: torch.add(bit.long(), label, alpha=2), others, first.long())

    def _log_likelihood(self, observed: Tensor, variance: Tensor, prior: Tensor | None = None) -> Tensor:
        """-|z - p|^2 / variance for each point p, plus its bits' log `prior`, up to a constant: [order, ..., D]."""
        points = self.points(observed).view(-1, *[1] * observed.ndim)
        real, imag = points.real, points.imag
        likelihood = (2 * real * observed.real + 2 * imag * observed.imag - (real**2 + imag**2)) / variance
        return likelihood if prior is None else likelihood + self.log_prior(prior).movedim(-1, 0)

    def _by_part(self, observed: Tensor, variance: Tensor, prior: Tensor | None) -> tuple[Tensor, Tensor]:
        """The same for the two parts of square QAM [levels, ..., D, 2], and the levels."""
        levels = self.levels(observed).view(-1, *[1] * observed.ndim, 2)
        half = self.bits_per_symbol // 2
        parts = torch.view_as_real(observed.resolve_conj())
        labels = self.labels(observed)[: 1 << half, half:]
        likelihood = (
            torch.addcmul(-(levels**2), 2 * levels, parts) / torch.as_tensor(variance, device=parts.device)[..., None]
        )
        if prior is not None:
            own = prior.unflatten(-1, (-1, self.bits_per_symbol))[..., self.axis_bits(prior)]
            likelihood = likelihood + (own @ labels.to(prior).T).movedim(-1, 0)
        return likelihood, levels

    def _nearest_label(self, observed: Tensor) -> Tensor:
        return self._log_likelihood(observed, observed.real.new_ones(())).max(0).indices

    def nearest(self, observed: Tensor) -> Tensor:
        """The points nearest to `observed` [..., D]."""
        return self.points(observed)[self._nearest_label(observed)]

    def decide(self, observed: Tensor) -> Tensor:
        """The bits [..., D * bits_per_symbol] of the points nearest to `observed` [..., D]."""
        return self.labels(observed)[self._nearest_label(observed)].flatten(-2).to(torch.uint8)

    def llr(self, observed: Tensor, variance: Tensor, prior: Tensor | None = None) -> Tensor:
        """log p(1)/p(0) of each bit [..., D * bits_per_symbol], for `observed` = symbol + CN(0, variance).

        With `prior` LLRs of that shape, each bit's result uses those of the symbol's other bits, and not its own.
        """
        if self.name == "bpsk":
            return -4 * self._real_sign * observed.real / variance
        if self.name == "qpsk":
            observed = observed if self._real_sign > 0 else -observed.conj()
            return torch.view_as_real(-math.sqrt(8) * observed / variance).flatten(-2)
        if self._is_square:
            ratios = _bit_ratios(self._by_part(observed, variance, prior)[0])
            ratios = (ratios if self.mapping == "matlab" else ratios.mT).flatten(-2)
        else:
            ratios = _bit_ratios(self._log_likelihood(observed, variance, prior))
        return ratios.flatten(-2) if prior is None else ratios.flatten(-2) - prior

    def log_prior(self, prior: Tensor) -> Tensor:
        """Of each point [..., D, order], up to a constant, from the `prior` LLRs [..., D * bits_per_symbol]."""
        return prior.unflatten(-1, (-1, self.bits_per_symbol)) @ self.labels(prior).to(prior).T

    def llr_of_weights(self, log_weights: Tensor) -> Tensor:
        """log p(1)/p(0) of each bit [..., D * bits_per_symbol], from the points' `log_weights` [..., D, order]."""
        return _bit_ratios(log_weights.movedim(-1, 0)).flatten(-2)

    def posterior(self, observed: Tensor, variance: Tensor, prior: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Mean and variance [..., D] of the symbol, for `observed` = symbol + CN(0, variance) and `prior` LLRs."""
        if self.name == "qpsk" and (prior is None or self.mapping == "3gpp"):  # Each part is one of two values.
            logit = torch.view_as_real(observed.resolve_conj()) * (math.sqrt(8) / variance)[..., None]
            logit = logit if prior is None else logit - prior.unflatten(-1, (-1, 2))
            wrong = (-logit.abs().clamp(max=60)).sigmoid()
            spread = wrong * (1 - wrong)
            return torch.view_as_complex((logit / 2).tanh() / math.sqrt(2)), 2 * (spread[..., 0] + spread[..., 1])
        if self._is_square:
            likelihood, levels = self._by_part(observed, variance, prior)
            weight = _relative(likelihood, likelihood.detach().amax(0))
            weight = weight / weight.sum(0)
            mean = (weight * levels).sum(0)
            spread = (weight * (levels - mean).square()).sum(0)
            return torch.view_as_complex(mean.contiguous()), spread[..., 0] + spread[..., 1]
        weight = self._log_likelihood(observed, variance, prior).softmax(0)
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


def _relative(likelihood: Tensor, best: Tensor) -> Tensor:
    """exp(likelihood - best). The floor keeps it out of the denormal range, where it is slow."""
    return (likelihood - best).clamp(min=-60).exp()


def _bit_ratios(likelihood: Tensor) -> Tensor:
    """log p(1)/p(0) [..., bits] of each bit of the label, from the `likelihood` [labels, ...] in their order."""
    ratios = []
    for bit in range(len(likelihood).bit_length() - 1):
        halves = likelihood.unflatten(0, (1 << bit, 2, -1))
        best = halves.detach().amax((0, 2), keepdim=True)
        zero, one = _relative(halves, best).sum((0, 2)).log() + best[0, :, 0]
        ratios.append(one - zero)
    return torch.stack(ratios, -1)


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
