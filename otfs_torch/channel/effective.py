"""The effective delay-Doppler channel as a matrix-free operator."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from otfs_torch.channel.paths import Paths, centred, delay_vector, doppler_vector
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import abs2, constant, gram, in_blocks, indices
from otfs_torch.waveform import Frame, demodulate
from otfs_torch.waveform.noise_colour import as_seen, as_seen_adjoint
from otfs_torch.waveform.zak import (
    by_antenna,
    from_spectrum,
    samples_of,
    spectrum_of,
    to_frequency,
    to_spectrum,
    to_time,
    twiddle,
)


@constant
def _line_waves(frame: Frame) -> np.ndarray:
    """[M, N, Q]: the samples of each spectral line, scaled for a unitary DFT over M."""
    return np.fft.ifft(np.eye(frame.cells), norm="ortho").reshape(frame.M, frame.N, -1) / math.sqrt(frame.M)


@dataclass(frozen=True, eq=False)
class EffectiveChannel(Bundle):
    """H_eff of `paths` [..., L]: r = sum_i g_i d(k_i) * IDFT(b(l_i) * s), at one FFT a path.

    Inputs start with the leading dimensions of the paths, and may have more before their own last ones. Where the paths
    have `gains` at A antennas, the received samples are A Q long, one antenna after another, and a grid is [A, M, N].

    Attributes:
        run: consecutive slots that share a delay, and so an FFT. Read-off taps come in such runs.
        response: the radio's own factor [..., Q] on each bin of the spectrum s, if it has one.
    """

    frame: Frame
    paths: Paths
    run: int = 1
    response: Tensor | None = None

    def in_frequency(self, delay: Tensor) -> Tensor:
        """b(l) times the radio's response [..., L, Q], for delays [..., L]."""
        vectors = delay_vector(self.frame, delay)
        return vectors if self.response is None else vectors * self.response.reshape(*delay.shape[:-1], 1, -1)

    @cached_property
    def _terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """Frame number [P], time factor [P, Q] and frequency factor [P, Q] of each active term.

        Padding is left out, so that a batch costs what its mean frame does and not its fullest.
        """
        slots = self.paths.gain.shape[-1] // self.run
        fields = self.paths.gain, self.paths.delay, self.paths.doppler, self.paths.active
        gain, delay, doppler, active = (values.reshape(self._count * slots, self.run) for values in fields)
        used = indices(active.any(-1))
        owner, gain = used // max(slots, 1), gain[used] / math.sqrt(self.frame.block)  # Makes the FFTs unitary.
        if self.run == 1:
            in_time = gain * doppler_vector(self.frame, doppler[used, 0])
        else:
            in_time = gain @ doppler_vector(self.frame, doppler[0])
        in_frequency = delay_vector(self.frame, delay[used, 0])
        if self.response is not None:
            in_frequency = in_frequency * self.response.reshape(self._count, -1)[owner]
        return owner, in_time, in_frequency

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
        parts = transform(rows.index_select(0, owner).mul_(before[:, None])).mul_(after[:, None])
        real = torch.view_as_real(parts)  # index_add_ is four times faster on real numbers.
        total = real.new_zeros(*rows.shape, 2).index_add_(0, owner, real)
        return torch.view_as_complex(total).view(values.shape)

    @cached_property
    def by_antenna(self) -> "EffectiveChannel":
        """The channels [..., A] of the antennas, each by itself."""
        paths = self.paths.by_antenna()
        response = None if self.response is None else self.response[..., None, :].expand(*paths.gain.shape[:-1], -1)
        return EffectiveChannel(self.frame, paths, self.run, response)

    @cached_property
    def _array_terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """Gains [B, 1, A, L], and time and frequency factors [B, 1, L, Q]. The antennas share each path's FFT."""
        paths = self.paths
        parts = paths.by_antenna().gain, doppler_vector(self.frame, paths.doppler), self.in_frequency(paths.delay)
        gains, in_time, in_frequency = (part.reshape(self._count, 1, *part.shape[-2:]) for part in parts)
        return gains, in_time, in_frequency

    def _to_array(self, spectrum: Tensor) -> Tensor:
        (gains, in_time, in_frequency), frame = self._array_terms, self.frame
        rows = spectrum.reshape(self._count, -1, 1, frame.cells) * in_frequency
        samples = as_seen(frame, gains @ (to_time(frame, rows) * in_time if rows.numel() else rows))
        return samples.reshape(*spectrum.shape[:-1], -1)

    def _from_array(self, samples: Tensor) -> Tensor:
        (gains, in_time, in_frequency), frame = self._array_terms, self.frame
        rows = gains.mH @ as_seen_adjoint(frame, samples.reshape(self._count, -1, gains.shape[2], frame.cells))
        spectra = to_frequency(frame, rows * in_time.conj()) * in_frequency.conj() if rows.numel() else rows
        return spectra.sum(2).reshape(*samples.shape[:-1], -1)

    def propagate(self, spectrum: Tensor) -> Tensor:
        """Transmitted spectrum s [..., Q] to noiseless received samples [..., Q]."""
        if self.paths.gains is not None:
            return self._to_array(spectrum)
        return as_seen(self.frame, self._sum(spectrum, self._terms, partial(to_time, self.frame, norm="forward")))

    def backpropagate(self, samples: Tensor) -> Tensor:
        """The adjoint of `propagate`."""
        if self.paths.gains is not None:
            return self._from_array(samples)
        samples = as_seen_adjoint(self.frame, samples)
        return self._sum(samples, self._conjugate_terms, partial(to_frequency, self.frame, norm="backward"))

    def forward(self, grid: Tensor) -> Tensor:
        """H_eff x, grid [..., M, N] to grid."""
        samples = self.propagate(to_spectrum(self.frame, grid))
        return demodulate(self.frame, samples if self.paths.gains is None else by_antenna(self.frame, samples))

    __call__ = forward

    def adjoint(self, grid: Tensor) -> Tensor:
        """H_eff^H y, grid [..., M, N] to grid."""
        samples = samples_of(self.frame, grid)
        return from_spectrum(
            self.frame, self.backpropagate(samples if self.paths.gains is None else samples.flatten(-2))
        )

    def send(self, symbols: Tensor, pilot: bool = True) -> Tensor:
        """Data symbols [..., D], with or without the pilot, to noiseless samples [..., Q]."""
        return self.propagate(spectrum_of(self.frame, symbols, pilot))

    def match(self, samples: Tensor) -> Tensor:
        """The matched filter, samples [..., Q] to data cells [..., D]: the adjoint of `send` without pilot."""
        return self.frame.extract(from_spectrum(self.frame, self.backpropagate(samples)))

    def cell_responses(self, data_only: bool) -> Tensor:
        """The samples [..., D or Q, Q] that a unit symbol in each data cell, or each cell, produces. Dense."""
        frame, shape = self.frame, self.paths.gain.shape
        if self.paths.gains is not None:
            return self.by_antenna.cell_responses(data_only).transpose(-3, -2).flatten(-2)
        if frame.block_prefix:
            unit = torch.eye(frame.cells, dtype=self.paths.gain.dtype, device=self.paths.gain.device)
            unit = (unit[frame.data_cells(unit)] if data_only else unit).unflatten(1, (frame.M, frame.N))
            return self.propagate(to_spectrum(frame, unit).expand(*shape[:-1], -1, -1))
        paths = self.paths.map(lambda values: values.reshape(self._count, shape[-1]))
        in_time = (paths.gain[..., None] * doppler_vector(frame, paths.doppler)).unflatten(1, (-1, self.run))
        in_frequency = self.in_frequency(paths.delay[:, :: self.run])

        def block(in_time: Tensor, in_frequency: Tensor) -> Tensor:
            # A cell's spectrum has M lines, so the last step sums over M where a product would over MN.
            by_line = (in_frequency.mT @ in_time.sum(2)).unflatten(1, (frame.M, frame.N))
            rows = torch.fft.fft(by_line.mul_(_line_waves(frame, by_line)), dim=1) * twiddle(frame, by_line)[..., None]
            rows = rows.flatten(1, 2)
            return rows.index_select(1, frame.data_cells(rows)) if data_only else rows

        rows = in_blocks(block, frame.cells**2, in_time, in_frequency)
        return as_seen(frame, rows).reshape(*shape[:-1], *rows.shape[1:])

    @cached_property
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
        return (self.paths.gain if self.paths.gains is None else self.paths.gains).unflatten(-1, (-1, self.run))

    def with_taps(self, taps: Tensor) -> Self:
        """This channel with other `taps`, in the same places."""
        if self.paths.gains is not None:
            return self.replace(paths=self.paths.with_gains(taps.flatten(-2)))
        return self.replace(paths=Paths.of(taps.flatten(-2), self.paths.delay, self.paths.doppler))

    def matrix(self) -> Tensor:
        """H_eff [..., MN, MN] on grids flattened as l * N + k. For inspection: it is dense."""
        return demodulate(self.frame, by_antenna(self.frame, self.cell_responses(data_only=False))).flatten(-3).mT

    @cached_property
    def power_profile(self) -> Tensor:
        """|h(t, f)|^2 [..., G] on a coarse time-frequency grid.

        The channel varies slowly, so these values are distributed nearly as the eigenvalues of H^H H.
        """
        frame, paths = self.frame, self.paths
        if paths.gains is not None:
            return self.by_antenna.power_profile.sum(-2)
        sides = zip(frame.axes, (paths.delay, paths.doppler), frame.window, strict=True)
        by_delay, by_doppler = (axis.coarse(shift, high - low, frame.whitens) for axis, shift, (low, high) in sides)
        power = abs2((centred(frame, paths).gain[..., None] * by_delay).mT @ by_doppler)
        if self.response is not None:
            rising = abs2(self.response[..., : frame.block]).roll(-frame.delay_axis.roll, -1)
            power = power * adaptive_avg_pool1d(rising[..., None, :], power.shape[-2]).mT
        return power.flatten(-2)


def channel_of_taps(frame: Frame, gains: Tensor, delays: Tensor, dopplers: Tensor) -> EffectiveChannel:
    """Whole-bin paths with the `gains` [..., len(delays), len(dopplers)]."""
    paths = Paths.of(gains.flatten(-2), delays.repeat_interleave(len(dopplers)), dopplers.repeat(len(delays)))
    return EffectiveChannel(frame, paths, run=len(dopplers))
