"""The effective delay-Doppler channel as a matrix-free operator."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property


import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths, centred, delay_vector, doppler_vector
from otfs_torch.tensors import Bundle, abs2, gram, phasor
from otfs_torch.waveform import Frame, demodulate, modulate
from otfs_torch.waveform.zak import from_spectrum, spectrum_of, to_spectrum


@dataclass(frozen=True, eq=False)
class EffectiveChannel(Bundle):
    """H_eff of `paths` [..., L]: r = sum_i g_i d(k_i) * IDFT(b(l_i) * s), at one FFT a path.

    Inputs start with the leading dimensions of the paths, and may have more before their own last ones.

    Attributes:
        run: consecutive slots that share a delay, and so an FFT. Read-off taps come in such runs.
    """

    frame: Frame
    paths: Paths
    run: int = 1

    @cached_property
    def _terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """Frame number [P], time factor [P, Q] and frequency factor [P, Q] of each active term.

        Padding is left out, so that a batch costs what its mean frame does and not its fullest.
        """
        slots = self.paths.gain.shape[-1] // self.run
        paths = self.paths.map(lambda values: values.reshape(self._count, slots, self.run))
        owner, slot = paths.active.any(-1).nonzero(as_tuple=True)
        gain, doppler = paths.gain[owner, slot], paths.doppler[owner, slot]
        if self.run == 1:
            in_time = gain * doppler_vector(self.frame, doppler[:, 0])
        else:
            in_time = gain @ doppler_vector(self.frame, paths.doppler[0, 0])
        return owner, in_time, delay_vector(self.frame, paths.delay[owner, slot, 0])

    @cached_property
    def _conjugate_terms(self) -> tuple[Tensor, Tensor, Tensor]:
        owner, in_time, in_frequency = self._terms
        return owner, in_frequency.conj_physical(), in_time.conj_physical()

    @property
    def _count(self) -> int:
        return math.prod(self.paths.gain.shape[:-1])

    def _sum(self, values: Tensor, terms: Sequence[Tensor], transform: Callable[..., Tensor]) -> Tensor:
        owner, after, before = terms
        if not len(owner):
            return values * 0
        rows = values.reshape(self._count, -1, self.frame.cells)
        parts = transform(rows.index_select(0, owner) * before[:, None], norm="ortho") * after[:, None]
        real = torch.view_as_real(parts)  # index_add_ is four times faster on real numbers.
        total = real.new_zeros(*rows.shape, 2).index_add_(0, owner, real)
        return torch.view_as_complex(total).view(values.shape)

    def propagate(self, spectrum: Tensor) -> Tensor:
        """Transmitted spectrum s [..., Q] to noiseless received samples [..., Q]."""
        return self._sum(spectrum, self._terms, torch.fft.ifft)

    def backpropagate(self, samples: Tensor) -> Tensor:
        """The adjoint of `propagate`."""
        return self._sum(samples, self._conjugate_terms, torch.fft.fft)

    def forward(self, grid: Tensor) -> Tensor:
        """H_eff x, grid [..., M, N] to grid."""
        return demodulate(self.frame, self.propagate(to_spectrum(self.frame, grid)))

    __call__ = forward

    def adjoint(self, grid: Tensor) -> Tensor:
        """H_eff^H y, grid [..., M, N] to grid."""
        return from_spectrum(self.frame, self.backpropagate(modulate(grid)))

    def send(self, symbols: Tensor, pilot: bool = True) -> Tensor:
        """Data symbols [..., D], with or without the pilot, to noiseless samples [..., Q]."""
        return self.propagate(spectrum_of(self.frame, symbols, pilot))

    def match(self, samples: Tensor) -> Tensor:
        """The matched filter, samples [..., Q] to data cells [..., D]: the adjoint of `send` without pilot."""
        return self.frame.extract(from_spectrum(self.frame, self.backpropagate(samples)))

    def cell_responses(self, data_only: bool) -> Tensor:
        """The samples [..., D or Q, Q] that a unit symbol in each data cell, or each cell, produces. Dense."""
        frame, gain = self.frame, self.paths.gain
        units = torch.eye(frame.cells, dtype=gain.dtype, device=gain.device)
        units = units[frame.data_cells(gain)] if data_only else units
        spectra = to_spectrum(frame, units.view(-1, frame.M, frame.N))
        return self.propagate(spectra.expand(*gain.shape[:-1], -1, -1))

    @cached_property
    def data_system(self) -> tuple[Tensor, Tensor]:
        """H^T [..., D, Q] from data cells to samples, and H^H H [..., D, D]. Dense."""
        rows = self.cell_responses(data_only=True)
        return rows, gram(rows)

    def matrix(self) -> Tensor:
        """H_eff [..., MN, MN] on grids flattened as l * N + k. For inspection: it is dense."""
        return demodulate(self.frame, self.cell_responses(data_only=False)).flatten(-2).mT

    @cached_property
    def power_profile(self) -> Tensor:
        """|h(t, f)|^2 [..., G] on a coarse time-frequency grid.

        The channel varies slowly, so these values are distributed nearly as the eigenvalues of H^H H.
        """
        paths, factors = self.paths, []
        for shift, (low, high) in zip((-paths.delay, paths.doppler), self.frame.window, strict=True):
            points = math.ceil(4 * (high - low))
            position = (torch.arange(points, device=shift.device, dtype=shift.dtype) + 0.5) / points - 0.5
            factors.append(phasor(2 * math.pi * shift[..., None] * position))
        gain = centred(self.frame, paths).gain
        return abs2((gain[..., None] * factors[0]).mT @ factors[1]).flatten(-2)
