"""The posterior of a field under a power map, for an image whose noise is not white.

Training symbols with a comb of pilots, empty carriers, or data that are known in only some cells show parts of the
image far better than others. The samples then say exp(2 Re c^H b - c^H G c) of each antenna's image c, with the Gram
matrix G = A^H C^-1 A over the K coordinates of each of T transmitters. `solvers.power_map` is the case G = I / s.
"""

import torch
from torch import Tensor

from otfs_torch.channel.spans import Spans
from otfs_torch.solvers.power_map import at_atoms, atom_gains, prior_covariance
from otfs_torch.support.tensors import abs2, cached_tensors


class FieldPosterior:
    """For the `power` maps [B, T, delays, Dopplers], `gram` G [B, T K, T K] and `matched` b [B, A, T K]."""

    def __init__(self, spans: Spans, power: Tensor, gram: Tensor, matched: Tensor) -> None:
        self.spans = spans
        self.gram = gram
        self.matched = matched
        self.prior = prior_covariance(spans, power.flatten(0, 1)).unflatten(0, power.shape[:2]).to(gram)

    def _by_transmitter(self, values: Tensor, axis: int) -> Tensor:
        return values.unflatten(axis, (self.prior.shape[1], -1))

    @cached_tensors
    def _inverse(self) -> Tensor:
        """(I + G R)^-1."""
        product = (self._by_transmitter(self.gram, 2).transpose(1, 2) @ self.prior).transpose(1, 2).flatten(2)
        return torch.linalg.inv_ex(product + torch.eye(product.shape[1], device=product.device)).inverse

    @cached_tensors
    def _weighted(self) -> Tensor:
        """(I + G R)^-1 b as [B, T, A, K]."""
        return self._by_transmitter(self.matched @ self._inverse.mT, 2).transpose(1, 2)

    def statistics(self) -> tuple[Tensor, Tensor]:
        """As `power_map.statistics`, for each transmitter [B T, delays, Dopplers]."""
        weighted = self._weighted.flatten(0, 1)
        gains = torch.complex(*(atom_gains(self.spans, part) for part in (weighted.real, weighted.imag)))
        own = self._by_transmitter(self._inverse, 1) @ self._by_transmitter(self.gram, 2).transpose(1, 2)
        return abs2(gains).mean(1) + 1e-20, at_atoms(self.spans, own.real.flatten(0, 1)).clamp(min=1e-20)

    def mean(self) -> Tensor:
        """[B, A, T, K]."""
        return (self._weighted @ self.prior).transpose(1, 2)

    def covariance(self) -> Tensor:
        """Of each transmitter's image at one antenna [B, T, K, K]."""
        blocks = self._by_transmitter(self._by_transmitter(self._inverse, 2), 1)
        return self.prior @ blocks.diagonal(dim1=1, dim2=3).movedim(3, 1)
