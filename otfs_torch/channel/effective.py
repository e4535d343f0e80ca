"""The effective delay-Doppler channel as a matrix-free operator."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from otfs_torch.channel.medium import Medium, Rays
from otfs_torch.channel.paths import Paths
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import abs2, cached_tensors, gram, in_blocks
from otfs_torch.waveform import Frame, demodulate
from otfs_torch.waveform.domains import by_antenna, from_spectrum, samples_of, spectrum_of, to_spectrum
from otfs_torch.waveform.noise_colour import as_seen, as_seen_adjoint


@dataclass(frozen=True, eq=False, init=False)
class EffectiveChannel(Bundle):
    """H_eff of `paths` [..., L]: r = sum_i g_i d(k_i) * IDFT(b(l_i) * s), at one FFT a path.

    Inputs start with the leading dimensions of the paths, and may have more before their own last ones. Where the paths
    have `gains` at A antennas, the received samples are A Q long, one antenna after another, and a grid is [A, M, N].

    Attributes:
        medium: the paths, or a field in their place.
        response: the radio's own factor [..., Q] on each bin of the spectrum s, if it has one.
    """

    frame: Frame
    medium: Medium
    response: Tensor | None = None

    def __init__(self, frame: Frame, paths: Paths | Medium, response: Tensor | None = None) -> None:
        medium = paths if isinstance(paths, Medium) else Rays(frame, paths)
        vars(self).update(frame=frame, medium=medium, response=response)

    def replace(self, **changes: Any) -> Self:
        if "paths" in changes:
            changes["medium"] = Rays(self.frame, changes.pop("paths"))
        return super().replace(**changes)

    @property
    def paths(self) -> Paths:
        """Paths that make this channel, behind the radio's response. A field gives its grid."""
        return self.medium.paths

    @cached_property
    def _layout(self) -> tuple[torch.Size, int]:
        """The leading dimensions, and the antennas."""
        return self.medium.shape[:-1], self.medium.shape[-1] // self.frame.transmitters

    def _through_response(self, spectra: Tensor, adjoint: bool = False) -> Tensor:
        if self.response is None:
            return spectra
        response = self.response.reshape(-1, 1, self.frame.cells)
        response = response.repeat(1, 1, spectra.shape[-1] // self.frame.cells)
        return spectra * (response.conj() if adjoint else response)

    @property
    def factors(self) -> tuple[Tensor, Tensor]:
        """Those of the medium, in time [B, A, K, Q] and in frequency [B, K, Q], with the radio's response."""
        in_time, in_frequency = self.medium.factors
        return in_time, self._through_response(in_frequency).expand(len(in_time), -1, -1)

    def propagate(self, spectrum: Tensor) -> Tensor:
        """Transmitted spectrum s [..., Q] to noiseless received samples [..., Q]."""
        spectra = self._through_response(spectrum.reshape(math.prod(self._layout[0]), -1, spectrum.shape[-1]))
        return as_seen(self.frame, self.medium.propagate(spectra)).reshape(*spectrum.shape[:-1], -1)

    def backpropagate(self, samples: Tensor) -> Tensor:
        """The adjoint of `propagate`."""
        lead, antennas = self._layout
        rows = as_seen_adjoint(self.frame, samples.reshape(math.prod(lead), -1, antennas, self.frame.cells))
        return self._through_response(self.medium.backpropagate(rows), adjoint=True).reshape(*samples.shape[:-1], -1)

    def forward(self, grid: Tensor) -> Tensor:
        """H_eff x, grid [..., M, N] to grid."""
        samples = self.propagate(to_spectrum(self.frame, grid))
        return demodulate(self.frame, by_antenna(self.frame, samples).squeeze(-2))

    __call__ = forward

    def adjoint(self, grid: Tensor) -> Tensor:
        """H_eff^H y, grid [..., M, N] to grid."""
        samples = samples_of(self.frame, grid)
        return from_spectrum(self.frame, self.backpropagate(samples.flatten(-1 - (self._layout[1] > 1))))

    def send(self, symbols: Tensor, pilot: bool = True) -> Tensor:
        """Data symbols [..., D], with or without the pilot, to noiseless samples [..., Q]."""
        return self.propagate(spectrum_of(self.frame, symbols, pilot))

    def match(self, samples: Tensor) -> Tensor:
        """The matched filter, samples [..., Q] to data cells [..., D]: the adjoint of `send` without pilot."""
        return self.frame.extract(from_spectrum(self.frame, self.backpropagate(samples)))

    def cell_responses(self, data_only: bool) -> Tensor:
        """The samples [..., D or Q, Q] that a unit symbol in each data cell, or each cell, produces. Dense."""
        frame, (in_time, in_frequency) = self.frame, self.factors
        if frame.transmitters > 1:
            unit = torch.eye(frame.data_masks.size, dtype=in_time.dtype, device=in_time.device)
            unit = (unit[frame.data_cells(unit)] if data_only else unit).unflatten(1, frame.grid_shape)
            return self.propagate(to_spectrum(frame, unit).expand(*self._layout[0], -1, -1))

        def block(in_time: Tensor, in_frequency: Tensor) -> Tensor:
            rows = frame.transform.cell_responses(in_time, in_frequency)
            return as_seen(frame, rows.index_select(1, frame.data_cells(rows)) if data_only else rows)

        each = [in_blocks(block, frame.cells**2, one, in_frequency) for one in in_time.unbind(1)]
        rows = torch.cat(each, -1) if each[1:] else each[0]
        return rows.reshape(*self._layout[0], *rows.shape[1:])

    @cached_tensors
    def data_system(self) -> tuple[Tensor, Tensor]:
        """H^T [..., D, Q] from data cells to samples, and H^H H [..., D, D]. Dense."""
        rows = self.cell_responses(data_only=True)
        return rows, gram(rows)

    def data_matrix(self) -> Tensor:
        """H [..., Q, D]: `send` without the pilot, as a dense matrix."""
        return self.data_system[0].mT

    @property
    def taps(self) -> Tensor:
        """The gains of a channel that was read off the pilot, as a grid [..., delays, Dopplers], or one an antenna."""
        return self.medium.gains.squeeze(-3)

    def with_taps(self, taps: Tensor) -> Self:
        """This channel with other `taps`, in the same places."""
        taps = taps.to(torch.promote_types(taps.dtype, torch.complex64))
        return self.replace(medium=self.medium.with_gains(taps.reshape(self.medium.gains.shape)))

    def matrix(self) -> Tensor:
        """H_eff [..., MN, MN] on grids flattened as l * N + k. For inspection: it is dense."""
        return demodulate(self.frame, by_antenna(self.frame, self.cell_responses(data_only=False))).flatten(-3).mT

    @cached_tensors
    def power_profile(self) -> Tensor:
        """|h(t, f)|^2 [..., G] on a coarse time-frequency grid, of one transmitter at all antennas.

        The channel varies slowly, so these values are distributed nearly as the eigenvalues of H^H H.
        """
        frame = self.frame
        power = abs2(self.medium.coarse).sum(-3) / self.frame.transmitters
        if self.response is not None:
            rising = abs2(self.response[..., : frame.block]).roll(-frame.delay_axis.roll, -1)
            pooled = adaptive_avg_pool1d(rising.reshape(-1, 1, frame.block), power.shape[-2])
            power = power * pooled.view(*power.shape[:-1], 1)
        return power.flatten(-2)
