"""The covariance C of all that disturbs the samples: white noise, diagonal terms, and terms of low rank.

C^-1 follows from Woodbury's identity. A vector splits into a part that is whitened by the diagonal terms, and one that
the complex low-rank term removes: a^H C^-1 b = <white a, white b> - <removed a, removed b>. An unknown with real
coordinates, such as a phase, takes a further Re(R* a) . Re(R* b) off the real part of that, with R the `real_rows`.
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

    The diagonal terms are the same at each antenna, and act one after another. That is their sum unless two are large
    in the same place.

    Attributes:
        on_samples: more variance in each sample [B, Q], in units of the noise. A pulse's tails leave it.
        on_cells: the same for each cell [B, M, N] of the `waveform`'s grid. It is the diagonal of uncertain data.
        low_rank: T [B, Q, D] of complex unknowns, with C^-1 = (I - T T^H) / noise. It is uncertain data in full.
        real_rows: R [B, K, A Q] of real unknowns, which the antennas share. See `plus_real`.
        on_spectrum: as `on_samples`, for each bin of their DFT. A narrow interferer leaves it.
    """

    noise: Tensor
    on_samples: Tensor | None = None
    on_cells: Tensor | None = None
    waveform: Waveform | None = None
    low_rank: Tensor | None = None
    real_rows: Tensor | None = None
    on_spectrum: Tensor | None = None

    def plus_real(self, directions: Tensor) -> Self:
        """With real unknowns of variance 1/2, which move the samples along `directions` [B, K, A Q]."""
        white = self._whitened(directions)
        weighted = self._less_low_rank(white)
        if self.real_rows is not None:
            weighted = weighted - (white @ self.real_rows.mH).real.to(white) @ self.real_rows
        own = (white @ weighted.mH).real + torch.eye(white.shape[1], device=white.device)
        real_rows = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(own).L.to(white), weighted, upper=False)
        return self.replace(
            real_rows=real_rows if self.real_rows is None else torch.cat([self.real_rows, real_rows], 1)
        )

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

    def _filtered(self, vectors: Tensor) -> Tensor:
        if self.on_spectrum is None:
            return vectors
        spectra = torch.fft.fft(vectors.reshape(len(vectors), -1, self.on_spectrum.shape[1]))
        return torch.fft.ifft(spectra * (1 + self.on_spectrum).rsqrt()[:, None])

    def _whitened(self, vectors: Tensor) -> Tensor:
        """C^-1/2 of the noise and the diagonals, on `vectors` [B, V, Q or A Q]."""
        shape = vectors.shape
        scale = self.noise.rsqrt()
        if self.on_samples is not None:
            vectors = vectors.reshape(shape[0], -1, self.on_samples.shape[1]) * (1 + self.on_samples).rsqrt()[:, None]
        vectors = self._filtered(vectors)
        if self.on_cells is None or self.waveform is None:
            return scaled(vectors, scale).view(shape)
        grid = self.waveform.to_grid(vectors.reshape(shape[0], -1, self.on_cells.shape[1:].numel()))
        return (grid * ((1 + self.on_cells).rsqrt() * scale[:, None, None])[:, None]).reshape(shape)

    def _whitened_adjoint(self, white: Tensor) -> Tensor:
        shape = white.shape
        if self.on_cells is not None and self.waveform is not None:
            grid = white.reshape(shape[0], -1, *self.on_cells.shape[1:])
            white = self.waveform.to_samples(grid * (1 + self.on_cells).rsqrt()[:, None])
        white = self._filtered(white)
        if self.on_samples is not None:
            white = white.reshape(shape[0], -1, self.on_samples.shape[1]) * (1 + self.on_samples).rsqrt()[:, None]
        return scaled(white, self.noise.rsqrt()).reshape(shape)

    def _removed(self, white: Tensor) -> Tensor:
        return white[..., :0] if self.low_rank is None else (white.conj() @ self.low_rank).conj_physical()

    def _less_low_rank(self, white: Tensor) -> Tensor:
        return white if self.low_rank is None else white - self._removed(white) @ self.low_rank.mT

    def split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The whitened and the removed parts of `vectors` [B, V, Q or A Q]."""
        white = self._whitened(vectors)
        return white, self._removed(white)

    def along_real(self, white: Tensor) -> Tensor:
        """The inner products [B, K, A, V] of the `real_rows`, antenna by antenna, with the `white` parts [B, V, Q]."""
        if self.real_rows is None:
            return white[:, :0, None, :1].expand(-1, -1, -1, white.shape[1])
        real_rows = self.real_rows.reshape(
            len(self.real_rows), -1, white.shape[2]
        )  # Broadcasting would copy `white` for each.
        return (real_rows.conj() @ white.mT).unflatten(1, (self.real_rows.shape[1], -1))

    def solve(self, error: Tensor) -> Tensor:
        """C^-1 error [B, A Q]."""
        if self.waveform is not None and self.on_samples is self.on_spectrum is self.low_rank is self.real_rows is None:
            grid = self.waveform.to_grid(error.unflatten(1, (-1, self.waveform.M * self.waveform.N)))
            return self.waveform.to_samples(grid * self._cell_precisions).flatten(1)
        white = self._whitened(error[:, None])
        weighted = self._less_low_rank(white)
        if self.real_rows is not None:
            weighted = weighted - (white @ self.real_rows.mH).real.to(white) @ self.real_rows
        return self._whitened_adjoint(weighted)[:, 0]

    def noise_part(self, error: Tensor) -> tuple[Tensor, Tensor]:
        """What C ascribes to noise in `error` [B, A Q]: the energy of noise C^-1 error, and noise tr(C^-1)."""
        freedom = torch.full_like(self.noise, error.shape[1])
        if self.on_cells is not None:
            freedom = freedom * (1 / (1 + self.on_cells)).mean((1, 2))
        if self.low_rank is not None:
            freedom = freedom - energy(self.low_rank.flatten(1))
        return energy(self.solve(error)) * self.noise.square(), freedom
