"""The covariance C of all that disturbs the samples: white noise, and terms that can be added to it.

It splits vectors into parts (kept, removed), with a^H C^-1 b = <kept> - <removed>. An unknown with real coordinates,
such as a phase, takes a further Re(turned a) . Re(turned b) off the real part of that.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import cached_tensors, energy, scaled
from otfs_torch.waveform import Frame
from otfs_torch.waveform.transforms import Waveform


@dataclass(frozen=True, eq=False)
class Covariance(Bundle):
    """White noise of variance `noise` [B], and terms that are absent where they are None or zero.

    The first three are the same at each antenna, and act one after another. That is their sum unless two are large
    in the same place.

    Attributes:
        on_samples: more variance in each sample [B, Q], in units of the noise. A pulse's tails leave it.
        on_cells: the same for each cell [B, M, N] of the `waveform`'s grid. It is the diagonal of uncertain data.
        leak: T [B, Q, D] of complex unknowns, with C^-1 = (I - T T^H) / noise. It is uncertain data in full.
        turns: [B, K, A Q] of real unknowns, which the antennas share. See `plus_real`.
    """

    noise: Tensor
    on_samples: Tensor | None = None
    on_cells: Tensor | None = None
    waveform: Waveform | None = None
    leak: Tensor | None = None
    turns: Tensor | None = None

    def plus_real(self, directions: Tensor) -> Self:
        """With real unknowns of variance 1/2, which move the samples along `directions` [B, K, A Q]."""
        kept = self._kept(directions)
        weighted = self._without_leak(kept)
        if self.turns is not None:
            weighted = weighted - (kept @ self.turns.mH).real.to(kept) @ self.turns
        own = (kept @ weighted.mH).real + torch.eye(kept.shape[1], device=kept.device)
        turns = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(own).L.to(kept), weighted, upper=False)
        return self.replace(turns=turns if self.turns is None else torch.cat([self.turns, turns], 1))

    @cached_tensors
    def _cell_precisions(self) -> Tensor:
        """[B, 1, M, N]."""
        assert self.on_cells is not None
        return (1 / ((1 + self.on_cells) * self.noise[:, None, None]))[:, None]

    def cell_precisions(self, frame: Frame) -> Tensor:
        """1 / (the noise and `on_cells`) [B, M, N]."""
        if self.on_cells is None:
            return (1 / self.noise)[:, None, None].expand(-1, frame.M, frame.N)
        return self._cell_precisions[:, 0]

    def _kept(self, vectors: Tensor) -> Tensor:
        """C^-1/2 of the noise and the two diagonals, on `vectors` [B, V, Q or A Q]."""
        shape, scale = vectors.shape, self.noise.rsqrt()
        if self.on_samples is not None:
            vectors = vectors.reshape(shape[0], -1, self.on_samples.shape[1]) * (1 + self.on_samples).rsqrt()[:, None]
        if self.on_cells is None or self.waveform is None:
            return scaled(vectors, scale).view(shape)
        grid = self.waveform.to_grid(vectors.reshape(shape[0], -1, self.on_cells.shape[1:].numel()))
        return (grid * ((1 + self.on_cells).rsqrt() * scale[:, None, None])[:, None]).reshape(shape)

    def _kept_adjoint(self, kept: Tensor) -> Tensor:
        shape = kept.shape
        if self.on_cells is not None and self.waveform is not None:
            grid = kept.reshape(shape[0], -1, *self.on_cells.shape[1:])
            kept = self.waveform.to_samples(grid * (1 + self.on_cells).rsqrt()[:, None])
        if self.on_samples is not None:
            kept = kept.reshape(shape[0], -1, self.on_samples.shape[1]) * (1 + self.on_samples).rsqrt()[:, None]
        return scaled(kept, self.noise.rsqrt()).reshape(shape)

    def _removed(self, kept: Tensor) -> Tensor:
        return kept[..., :0] if self.leak is None else (kept.conj() @ self.leak).conj_physical()

    def _without_leak(self, kept: Tensor) -> Tensor:
        return kept if self.leak is None else kept - self._removed(kept) @ self.leak.mT

    def split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The kept and the removed parts of `vectors` [B, V, Q or A Q]."""
        kept = self._kept(vectors)
        return kept, self._removed(kept)

    def turned(self, kept: Tensor) -> Tensor:
        """The inner products [B, K, A, V] of each turn, at each antenna, with the `kept` parts [B, V, Q]."""
        if self.turns is None:
            return kept[:, :0, None, :1].expand(-1, -1, -1, kept.shape[1])
        turns = self.turns.reshape(len(self.turns), -1, kept.shape[2])  # Broadcasting would copy `kept` for each.
        return (turns.conj() @ kept.mT).unflatten(1, (self.turns.shape[1], -1))

    def solve(self, error: Tensor) -> Tensor:
        """C^-1 error [B, A Q]."""
        if self.waveform is not None and self.on_samples is self.leak is self.turns is None:
            grid = self.waveform.to_grid(error.unflatten(1, (-1, self.waveform.M * self.waveform.N)))
            return self.waveform.to_samples(grid * self._cell_precisions).flatten(1)
        kept = self._kept(error[:, None])
        weighted = self._without_leak(kept)
        if self.turns is not None:
            weighted = weighted - (kept @ self.turns.mH).real.to(kept) @ self.turns
        return self._kept_adjoint(weighted)[:, 0]

    def noise_part(self, error: Tensor) -> tuple[Tensor, Tensor]:
        """What C ascribes to noise in `error` [B, A Q]: the energy of noise C^-1 error, and noise tr(C^-1)."""
        freedom = torch.full_like(self.noise, error.shape[1])
        if self.on_cells is not None:
            freedom = freedom * (1 / (1 + self.on_cells)).mean((1, 2))
        if self.leak is not None:
            freedom = freedom - energy(self.leak.flatten(1))
        return energy(self.solve(error)) * self.noise.square(), freedom
