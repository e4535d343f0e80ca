"""What lies between the antennas: a few paths, or a field over delay and Doppler.

Either is a sum of K terms, r_a = sum_k in_time[a, k] * IDFT(in_frequency[k] * s), at one FFT a term.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from otfs_torch.channel.delay_line import DelayLine, delay_line
from otfs_torch.channel.paths import Paths, centred, delay_vector, doppler_vector, image_of
from otfs_torch.channel.spans import Span, WindowSpan, spans_for_many
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import cached_tensors, indices
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import by_antenna, to_frequency, to_time


@dataclass(frozen=True, eq=False)
class Medium(Bundle):
    """The channels of B frames to A antennas. B stands for all leading dimensions, flattened.

    With T transmitters, A counts the pairs of antennas wherever it is not of samples: a T + t.
    """

    frame: Frame

    @property
    def shape(self) -> torch.Size:
        """The leading dimensions, and last A."""
        raise NotImplementedError

    @property
    def paths(self) -> Paths:
        """Paths [..., L] that make this channel."""
        raise NotImplementedError

    @property
    def gains(self) -> Tensor:
        """[..., A, rows, columns]: of a field's grid, or of each path in a row of its own."""
        raise NotImplementedError

    def with_gains(self, gains: Tensor) -> "Medium":
        raise NotImplementedError

    @property
    def freedom(self) -> Tensor:
        """The complex degrees of freedom [...] that were fitted to find it."""
        raise NotImplementedError

    @property
    def factors(self) -> tuple[Tensor, Tensor]:
        """in_time [B, A, K, Q] and in_frequency [B or 1, K, Q]."""
        raise NotImplementedError

    @property
    def coarse(self) -> Tensor:
        """h(f, t) [..., A, F, T] on an even grid of a few frequencies and times."""
        raise NotImplementedError

    def propagate(self, spectra: Tensor) -> Tensor:
        """R spectra [B, R, T Q] for each frame, to their samples [B, R, A, Q]."""
        in_time, in_frequency = self.factors
        delayed = to_time(self.frame, by_antenna(self.frame, spectra)[:, :, :, None] * in_frequency[:, None, None])
        return torch.stack([(delayed * one).sum((2, 3)) for one in self._by_receiver(in_time)], 2)

    def _by_receiver(self, in_time: Tensor) -> Sequence[Tensor]:
        """For each receive antenna, [B, 1, T, K, Q]."""
        return in_time[:, None].split(self.frame.transmitters, 2)

    def backpropagate(self, samples: Tensor) -> Tensor:
        """The adjoint of `propagate`."""
        in_time, in_frequency = self._conjugates
        first, *others = (samples[:, :, a, None, None] * one for a, one in enumerate(self._by_receiver(in_time)))
        return (to_frequency(self.frame, sum(others, first)) * in_frequency[:, None, None]).sum(3).flatten(2)

    @cached_tensors
    def _conjugates(self) -> list[Tensor]:
        return [factor.conj_physical() for factor in self.factors]

    @classmethod
    def concat(cls, parts: Sequence[Any]) -> Any:
        """Media of different kinds are joined as paths."""
        if len({(type(part), getattr(part, "spans", None)) for part in parts}) > 1:
            return Rays(parts[0].frame, Paths.concat([part.paths for part in parts]))
        return super().concat(parts)


@dataclass(frozen=True, eq=False)
class Rays(Medium):
    """A few `rays` [..., L]: r_a = sum_i g_ai d(k_i) * IDFT(b(l_i) * s)."""

    rays: Paths

    @property
    def shape(self) -> torch.Size:
        return self.rays.all_gains.shape[:-1]

    @property
    def paths(self) -> Paths:
        return self.rays

    @property
    def gains(self) -> Tensor:
        return self.rays.all_gains[..., None]

    def with_gains(self, gains: Tensor) -> Self:
        return self.replace(rays=self.rays.replace(active=(gains[..., 0] != 0).any(-2)).with_gains(gains[..., 0]))

    @property
    def freedom(self) -> Tensor:
        """A gain at each antenna, and one for the position."""
        return (self.rays.antennas + 1) * self.rays.count

    @cached_tensors
    def _flat(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Gains [B, A, L], and delays, Dopplers and the mask [B, L]."""
        rays = self.rays
        lead = self.rays.gain.ndim - 1
        count = math.prod(rays.gain.shape[:-1])
        gains, *rest = (
            v.reshape(count, *v.shape[lead:]) for v in (rays.all_gains, rays.delay, rays.doppler, rays.active)
        )
        return gains, rest[0], rest[1], rest[2]

    @cached_tensors
    def _vectors(self) -> tuple[Tensor, Tensor]:
        _, delay, doppler, _ = self._flat
        return doppler_vector(self.frame, doppler), delay_vector(self.frame, delay)

    @cached_tensors
    def _as_field(self) -> "Field | None":
        """The same channel as a field, if the rays are so many that this is the cheaper."""
        if (spans := spans_for_many(self.frame, self.rays.delay, self.rays.doppler)) is None:
            return None
        image = image_of(self.frame, self.rays, spans)
        return Field(self.frame, image.reshape(-1, *image.shape[-3:]), spans, self.freedom.flatten())

    @cached_tensors
    def factors(self) -> tuple[Tensor, Tensor]:
        if self._as_field:
            return self._as_field.factors
        return self._flat[0][..., None] * self._vectors[0][:, None], self._vectors[1]

    @property
    def coarse(self) -> Tensor:
        frame, rays = self.frame, self.rays
        sides = zip(frame.axes, (rays.delay, rays.doppler), frame.window, strict=True)
        by_delay, by_doppler = (axis.coarse(shift, high - low, frame.whitens) for axis, shift, (low, high) in sides)
        return (centred(frame, rays).all_gains[..., None] * by_delay[..., None, :, :]).mT @ by_doppler[..., None, :, :]

    @cached_tensors
    def _terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """For one antenna: the frame number [P], time factor [P, Q] and frequency factor [P, Q] of each active path.

        Padding is left out, so that a batch costs what its mean frame does and not its fullest.
        """
        gain, delay, doppler, active = (values.flatten() for values in self._flat)
        used = indices(active)
        frame = self.frame
        in_time = (gain[used, None] / math.sqrt(frame.block)) * doppler_vector(frame, doppler[used])  # Unitary FFTs.
        return used // max(self.rays.gain.shape[-1], 1), in_time, delay_vector(frame, delay[used])

    @cached_tensors
    def _conjugate_terms(self) -> tuple[Tensor, Tensor, Tensor]:
        owner, in_time, in_frequency = self._terms
        return owner, in_frequency.conj_physical(), in_time.conj_physical()

    def _nothing(self, spectra: Tensor) -> Tensor:
        return spectra.new_zeros(*spectra.shape[:2], self.shape[-1] // self.frame.transmitters, self.frame.cells)

    def propagate(self, spectra: Tensor) -> Tensor:
        if self._as_field:
            return self._as_field.propagate(spectra)
        if self.frame.transmitters > 1:
            return super().propagate(spectra) if self.rays.gain.shape[-1] else self._nothing(spectra)
        if self.rays.gains is None:
            return _summed(spectra, self._terms, partial(to_time, self.frame, norm="forward"))[:, :, None]
        in_time, in_frequency = self._vectors  # The antennas share each path's FFT.
        rows = spectra[:, :, None] * in_frequency[:, None]
        return self._flat[0][:, None] @ (to_time(self.frame, rows) * in_time[:, None] if rows.numel() else rows)

    def backpropagate(self, samples: Tensor) -> Tensor:
        if self._as_field:
            return self._as_field.backpropagate(samples)
        if self.frame.transmitters > 1:
            nothing = not self.rays.gain.shape[-1]
            return (
                0 * samples[:, :, 0].repeat(1, 1, self.frame.transmitters)
                if nothing
                else super().backpropagate(samples)
            )
        if self.rays.gains is None:
            return _summed(samples[:, :, 0], self._conjugate_terms, partial(to_frequency, self.frame, norm="backward"))
        in_time, in_frequency = (vectors[:, None].conj() for vectors in self._vectors)
        rows = self._flat[0][:, None].mH @ samples
        return (to_frequency(self.frame, rows * in_time) * in_frequency if rows.numel() else rows).sum(2)


def _summed(rows: Tensor, terms: Sequence[Tensor], transform: Callable[[Tensor], Tensor]) -> Tensor:
    owner, after, before = terms
    if not len(owner):
        return rows * 0
    parts = torch.view_as_real(transform(rows.index_select(0, owner).mul_(before[:, None])).mul_(after[:, None]))
    # index_add_ is four times faster on real numbers.
    return torch.view_as_complex(parts.new_zeros(*rows.shape, 2).index_add_(0, owner, parts))


@dataclass(frozen=True, eq=False)
class Field(Medium):
    """An `image` [B, A, Kb, Kd] in the coordinates of a delay and a Doppler span. It is applied as a delay line.

    Attributes:
        fitted: the degrees of freedom [B] of the fit that found it.
    """

    image: Tensor
    spans: tuple[Span, Span]
    fitted: Tensor

    @property
    def shape(self) -> torch.Size:
        return self.image.shape[:-2]

    @cached_tensors
    def paths(self) -> Paths:
        """The grid, by rows."""
        delay, doppler = (span.places(self.image) for span in self.spans)
        gains = self.gains.flatten(2)
        delay, doppler = (values.expand(len(gains), -1) for values in torch.cartesian_prod(delay, doppler).T)
        return Paths(gains[:, 0], delay, doppler, (gains != 0).any(1)).with_gains(gains)

    @property
    def gains(self) -> Tensor:
        delay, doppler = (span.to_gains(self.image) for span in self.spans)
        return delay.T @ self.image @ doppler

    def with_gains(self, gains: Tensor) -> Self:
        delay, doppler = (span.from_gains(self.image) for span in self.spans)
        return self.replace(image=delay.T @ gains.to(delay) @ doppler)

    @property
    def freedom(self) -> Tensor:
        return self.fitted

    @cached_tensors
    def factors(self) -> tuple[Tensor, Tensor]:
        delay, doppler = (span.columns(self.image) for span in self.spans)
        return self.image @ doppler, delay[None]

    @property
    def line(self) -> DelayLine:
        return delay_line(*self.spans)

    @cached_tensors
    def taps(self) -> Tensor:
        """Those of its delay line."""
        return self.line.taps(self.image)

    def propagate(self, spectra: Tensor) -> Tensor:
        line = self.line
        return line.send(self.taps, line.copies(spectra))

    def backpropagate(self, samples: Tensor) -> Tensor:
        line = self.line
        return line.spectra(line.match(self.taps, samples))

    @property
    def fills_window(self) -> bool:
        """Whether it is an estimate over a whole window, rather than some taps."""
        return isinstance(self.spans[0], WindowSpan)

    @property
    def coarse(self) -> Tensor:
        delay, doppler = (span.coarse(self.image) for span in self.spans)
        return delay.T @ self.image @ doppler


def field_of_taps(frame: Frame, gains: Tensor, delays: Sequence[float], dopplers: Sequence[float]) -> Field:
    """The paths of a grid, with the `gains` [B, A, len(delays), len(dopplers)]. They are no targets, and free."""
    spans = Span(frame, 0, tuple(delays)), Span(frame, 1, tuple(dopplers))
    return Field(frame, gains, spans, gains.real.new_zeros(len(gains)))
