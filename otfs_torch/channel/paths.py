"""Propagation paths and the responses they produce."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from otfs_torch.channel.spans import Spans, spans_for_many, window_spans
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import abs2, pad_to, phasor
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import to_time
from otfs_torch.waveform.noise_colour import as_seen


@dataclass(frozen=True, eq=False)
class Paths(Bundle):
    """Off-grid paths, each field [..., L]. Slots that are not `active` are padding, with zero gain.

    Attributes:
        gain: complex amplitude g in r = sum_i g_i d(k_i) * IDFT(b(l_i) * s).
        delay, doppler: l and k, in bins.
        active: which slots hold a path.
        delay_std, doppler_std: standard deviations in bins, from receivers that estimate them.
        gains: with an array, g at each antenna [..., A, L]. `gain` then has their RMS size and the first one's phase.
        gain_std: the standard deviation of each of those.
        azimuth, azimuth_std: in degrees, if the array has a geometry.
        plane_wave: whether the gains are those of one direction. Two targets in one path are not.
        score: how sure each path is; larger is surer. A search gives the rise in whitened cost without the path.
    """

    ragged = True

    gain: Tensor
    delay: Tensor
    doppler: Tensor
    active: Tensor
    delay_std: Tensor | None = None
    doppler_std: Tensor | None = None
    gains: Tensor | None = None
    gain_std: Tensor | None = None
    azimuth: Tensor | None = None
    azimuth_std: Tensor | None = None
    plane_wave: Tensor | None = None
    score: Tensor | None = None

    @classmethod
    def of(cls, gain: Tensor, delay: Tensor, doppler: Tensor) -> Self:
        """Paths that are active wherever the gain is not zero."""
        gain = gain.to(torch.promote_types(gain.dtype, torch.complex64))
        real = gain.dtype.to_real()
        gain, delay, doppler = torch.broadcast_tensors(gain, delay.to(real), doppler.to(real))
        return cls(gain, delay, doppler, gain != 0)

    @classmethod
    def none(cls, like: Tensor, antennas: int = 1) -> Self:
        """No paths, for each frame of the complex `like` [..., Q]."""
        gain = like.new_zeros(*like.shape[:-1], 0)
        paths = cls.of(gain, gain.real, gain.real)
        return paths if antennas == 1 else paths.replace(gains=like.new_zeros(*like.shape[:-1], antennas, 0))

    @property
    def antennas(self) -> int:
        return 1 if self.gains is None else self.gains.shape[-2]

    @property
    def all_gains(self) -> Tensor:
        """g at each antenna [..., A, L], also where there is only one."""
        return self.gain[..., None, :] if self.gains is None else self.gains

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. With an array, `gain` and `gains` follow each other."""
        if "gains" not in changes and "gain" in changes and self.gains is not None:
            pattern = torch.where(self.gain[..., None, :] == 0, 1, self.gains / _nonzero(self.gain)[..., None, :])
            changes["gains"] = changes["gain"][..., None, :] * pattern
        elif "gain" not in changes and (gains := changes.get("gains")) is not None:
            size = (abs2(gains).mean(-2) + torch.finfo(gains.dtype).tiny).sqrt()
            changes["gain"] = size * _nonzero(gains[..., 0, :]).sgn() * changes.get("active", self.active)
        return super().replace(**changes)

    def with_gains(self, gains: Tensor) -> Self:
        """With these gains [..., A, L] at the antennas."""
        if gains.shape[-2] == 1:
            return self.replace(gain=gains[..., 0, :], gains=None)
        return self.replace(gains=gains)

    def times(self, factor: Tensor) -> Self:
        """With each path's gain, at every antenna, times a `factor` [..., L or 1]."""
        changes = {"gain": self.gain * factor}
        changes |= {} if self.gains is None else {"gains": self.gains * factor[..., None, :]}
        return self.replace(**changes | ({} if self.gain_std is None else {"gain_std": self.gain_std * factor.abs()}))

    def _with_slots(self, function: Callable[[Tensor, Tensor], Tensor], other: Tensor) -> Self:
        """`function(values, other)` for each field, with `other` [..., L] spread over the antennas where needed."""
        return self.map(lambda values: function(values, other[..., None, :] if values is self.gains else other))

    @property
    def count(self) -> Tensor:
        """The number of paths [...] in each frame."""
        return self.active.sum(-1)

    def only(self, keep: Tensor) -> Self:
        """Switch off the slots outside the mask `keep` [..., L]."""
        return self._with_slots(torch.mul, keep)

    def join(self, other: "Paths") -> "Paths":
        """These slots, then those of `other`, without deviations."""
        fields: tuple[str, ...] = ("gain", "delay", "doppler", "active")
        fields += ("gains",) if self.gains is not None and other.gains is not None else ()
        return Paths(**{name: torch.cat([getattr(self, name), getattr(other, name)], -1) for name in fields})

    def strongest_first(self, slots: int | None = None) -> Self:
        """Sorted by power, in `slots` slots or in as few as the fullest frame needs."""
        power = torch.where(self.active, abs2(self.gain.detach()), -1.0)
        order = power.argsort(dim=-1, descending=True, stable=True)
        if slots is None:
            slots = int(self.count.max()) if power.numel() else 0
        return self.only(self.active)._with_slots(lambda v, at: pad_to(v.gather(-1, at.expand(v.shape)), slots), order)


def _nonzero(values: Tensor) -> Tensor:
    return torch.where(values == 0, 1, values)


def doppler_vector(frame: Frame, doppler: Tensor) -> Tensor:
    """d(k) [..., Q]; on the paper's frame exp(j 2 pi m k / Q)."""
    return frame.doppler_axis.vector(doppler)


def delay_vector(frame: Frame, delay: Tensor) -> Tensor:
    """b(l) [..., Q]; on the paper's frame exp(-j 2 pi f_n l / Q)."""
    return frame.delay_axis.vector(delay)


def later(frame: Frame, paths: Paths, frames: float | Tensor = 1) -> Paths:
    """The paths as they are so many back-to-back `frames` later: each gain has turned with its Doppler."""
    turns = frames * paths.doppler * (frame.length / frame.doppler_axis.period)
    return paths.times(phasor(2 * math.pi * turns))


def centring(frame: Frame, delay: Tensor, doppler: Tensor) -> Tensor:
    """The factor that refers a gain to the middle of the frame and band, where it decouples from position."""
    return phasor(torch.add(frame.delay_axis.turn * delay, doppler, alpha=frame.doppler_axis.turn))


def centred(frame: Frame, paths: Paths) -> Paths:
    """`paths` with centred gains, and without deviations."""
    plain = Paths(paths.gain, paths.delay, paths.doppler, paths.active, gains=paths.gains)
    return plain.times(centring(frame, paths.delay, paths.doppler))


def uncentred(frame: Frame, paths: Paths) -> Paths:
    """The inverse of `centred`."""
    return paths.times(centring(frame, paths.delay, paths.doppler).conj())


def responses(frame: Frame, spectrum: Tensor, delay: Tensor, doppler: Tensor, slopes: bool = False) -> Tensor:
    """The samples [..., L, Q] that paths of unit centred gain at [..., L] make of `spectrum` [..., Q].

    With `slopes`, [..., 3L, Q]: the responses, then their derivatives by delay, then by Doppler.
    """
    in_time = doppler_vector(frame, doppler)
    in_frequency = delay_vector(frame, delay)
    turned = centring(frame, delay, doppler).conj()[..., None] * spectrum[..., None, :]
    if not turned.numel():  # The FFT backend rejects empty input.
        return turned
    delayed = to_time(frame, in_frequency * turned)
    if not slopes:
        return as_seen(frame, delayed * in_time)
    by_delay = to_time(frame, frame.delay_axis.slope(delay, in_frequency) * turned) * in_time
    by_doppler = delayed * frame.doppler_axis.slope(doppler, in_time)
    return as_seen(frame, torch.cat([delayed * in_time, by_delay, by_doppler], -2))


def coordinates(paths: Paths) -> tuple[Tensor, Tensor]:
    """For the 4L real coordinates (Re g, Im g, delay, Doppler) of centred `paths`: the row [4L] of
    `responses(..., slopes=True)` that each moves along, and its factor [..., 4L] on that row.
    """
    slots = paths.gain.shape[-1]
    unit = paths.active.to(paths.gain.dtype)
    rows = torch.arange(3 * slots, device=unit.device)
    return torch.cat([rows[:slots], rows]), torch.cat([unit, 1j * unit, paths.gain, paths.gain], -1)


def image_of(frame: Frame, paths: Paths, spans: Spans) -> Tensor:
    """The channel of `paths` in the coordinates of these spans: [..., A, Kb, Kd]."""
    gains = centred(frame, paths).all_gains[..., None] * spans[1].coordinates(paths.doppler)[..., None, :, :]
    flat = spans[0].coordinates(paths.delay).mT[..., None, :, :] @ torch.view_as_real(gains).flatten(-2)
    return torch.view_as_complex(flat.unflatten(-1, (-1, 2)))


def channel_energy(frame: Frame, paths: Paths) -> Tensor:
    """|h|^2 / Q^2 [...] of the paper's channel vector h = sum_i g_i b(l_i) kron d(k_i); the mean over antennas."""
    if spans := spans_for_many(frame, paths.delay, paths.doppler):
        image = image_of(frame, paths, spans)
        return (image.conj() * (spans[0].gram(image) @ image @ spans[1].gram(image).T)).real.sum((-2, -1)).mean(-1)
    paths = centred(frame, paths)
    gain = paths.gain
    overlap = frame.delay_axis.overlap(paths.delay) * frame.doppler_axis.overlap(paths.doppler)
    if paths.gains is not None:
        return (paths.gains.mH @ paths.gains * overlap).real.sum((-2, -1)) / paths.antennas
    return (gain.conj()[..., None] * gain[..., None, :] * overlap).real.sum((-2, -1))


def channel_error(frame: Frame, first: Paths, second: Paths) -> Tensor:
    """|h1 - h2|^2 / Q^2 [...]."""
    return channel_energy(frame, first.join(second.times(second.delay.new_tensor([-1]))))


def map_of(frame: Frame, image: Tensor) -> Tensor:
    """An `image` [B, A, Kb, Kd] of the window at its half bins: [B, delays, Dopplers], or [B, A, ...]."""
    delay, doppler = (span.pictures(image)[0].to(image) for span in window_spans(frame))
    return (delay.T @ image @ doppler).squeeze(1)


def channel_map(frame: Frame, paths: Paths) -> Tensor:
    """The channel of `paths` [B, L] in the form of a state's `noisy_map`. A path peaks at its gain."""
    return map_of(frame.whitened, image_of(frame.whitened, paths, window_spans(frame.whitened)))
