"""Inner products a^H C^-1 b under the covariance C of noise plus uncertain data.

Each kind splits vectors [B, V, Q] into parts (kept, removed), with a^H C^-1 b = <kept> - <removed>. An unknown
with real coordinates, such as a phase, takes a further Re(turned a) . Re(turned b) off the real part of that.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import abs2, energy, scaled
from otfs_torch.waveform import Frame, demodulate
from otfs_torch.waveform.zak import by_antenna, samples_of


@dataclass(frozen=True, eq=False)
class Whitening(Bundle):
    """White noise of variance `noise` [B]."""

    noise: Tensor

    def split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        return scaled(vectors, self.noise.rsqrt()), vectors[..., :0]

    def turned(self, kept: Tensor) -> Tensor:
        """The inner products [B, V, K] of the `kept` parts with the directions of the real unknowns."""
        return kept[..., :0]

    def solve(self, error: Tensor) -> Tensor:
        """C^-1 error [B, Q]."""
        return scaled(error, 1 / self.noise)

    def noise_part(self, error: Tensor) -> tuple[Tensor, Tensor]:
        """What C ascribes to noise in `error` [B, Q]: the energy of noise C^-1 error, and noise tr(C^-1)."""
        return energy(error), torch.full_like(self.noise, error.shape[-1])


@dataclass(frozen=True, eq=False)
class DenseWhitening(Whitening):
    """Woodbury's identity: C^-1 = (I - T T^H) / noise, with `leak` = T [B, Q, D]."""

    leak: Tensor

    def split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        kept, _ = super().split(vectors)
        return kept, (kept.conj() @ self.leak).conj_physical()

    def _without_data(self, error: Tensor) -> Tensor:
        return error - (self.leak @ (error.conj()[:, None] @ self.leak).mH)[..., 0]

    def solve(self, error: Tensor) -> Tensor:
        return super().solve(self._without_data(error))

    def noise_part(self, error: Tensor) -> tuple[Tensor, Tensor]:
        return energy(self._without_data(error)), error.shape[-1] - energy(self.leak.flatten(1))


@dataclass(frozen=True, eq=False)
class DiagonalWhitening(Whitening):
    """Independent cells, each with its own `variance` [B, M, N], which is the same at every antenna."""

    frame: Frame
    variance: Tensor

    def split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        return (demodulate(self.frame, vectors) * self.variance.rsqrt()[:, None]).flatten(-2), vectors[..., :0]

    def solve(self, error: Tensor) -> Tensor:
        return samples_of(
            self.frame, demodulate(self.frame, by_antenna(self.frame, error)) / self.variance[:, None]
        ).flatten(1)

    def noise_part(self, error: Tensor) -> tuple[Tensor, Tensor]:
        share = self.noise[:, None, None] / self.variance
        power = abs2(demodulate(self.frame, by_antenna(self.frame, error)))
        return (power.sum(1) * share**2).sum((1, 2)), power.shape[1] * share.sum((1, 2))


@dataclass(frozen=True, eq=False)
class SampleWhitening(Whitening):
    """Independent samples of variance noise / `weight`^2 [B, Q], and real unknowns along `turns` [B, K, Q].

    The turns are orthogonal in the weighted samples. The squared length of each is the share that it takes.
    """

    weight: Tensor
    turns: Tensor | None = None

    def split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        return super().split(vectors * self.weight[:, None])

    def turned(self, kept: Tensor) -> Tensor:
        return super().turned(kept) if self.turns is None else kept @ self.turns.mH

    def solve(self, error: Tensor) -> Tensor:
        weighted = (error * self.weight)[:, None]
        if self.turns is not None:
            weighted = weighted - self.turned(weighted).real.to(weighted) @ self.turns
        return super().solve(weighted[:, 0] * self.weight)
