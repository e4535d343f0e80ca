"""Other people's signals in the band. Each frame draws the rates, widths and frequencies of its own interferer."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch.channel.array import Array
from otfs_torch.channel.scenarios import MAX_AZIMUTH_DEG
from otfs_torch.errors import InputError, number, pair
from otfs_torch.support.tensors import abs2, complex_normal, phasor, uniform
from otfs_torch.waveform import Frame, remove_prefix
from otfs_torch.waveform.noise_colour import coloured

Span = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Interferer:
    """Subclass it as a frozen dataclass, and write `waveform`.

    Attributes:
        power_db: its mean power over that of the frame as it is received.
        azimuth_deg: where an array with a geometry sees it. None draws one for each frame.
    """

    power_db: float = 0.0
    azimuth_deg: float | None = None

    def __post_init__(self) -> None:
        number("interferer.power_db", self.power_db, -100, 100)
        if self.azimuth_deg is not None:
            number("interferer.azimuth_deg", self.azimuth_deg, -180, 180)

    def waveform(self, frame: Frame, count: int, length: int, generator: torch.Generator) -> Tensor:
        """Complex samples [count, length] of unit mean power at the frame's rate, drawn from `generator` alone."""
        raise NotImplementedError(f"{type(self).__name__} needs a method waveform(frame, count, length, generator)")

    def at_antennas(
        self, frame: Frame, count: int, length: int, generator: torch.Generator, array: Array | None
    ) -> Tensor:
        """[count, A, length], for a signal of unit power. It reaches an array from one direction."""
        samples = self.waveform(frame, count, length, generator)
        if not isinstance(samples, Tensor) or samples.shape != (count, length):
            raise InputError(f"{type(self).__name__}.waveform must return a tensor of {[count, length]}")
        return 10 ** (self.power_db / 20) * self._gains(frame, count, generator, array) * samples[:, None]

    def _gains(self, frame: Frame, count: int, generator: torch.Generator, array: Array | None) -> Tensor:
        if array and array.has_geometry:
            azimuth = MAX_AZIMUTH_DEG * (2 * uniform((count, 1), generator) - 1)
            return array.steering(frame, azimuth if self.azimuth_deg is None else azimuth.fill_(self.azimuth_deg))
        if self.azimuth_deg is not None:
            raise InputError("interferer.azimuth_deg needs an array with a geometry: give array.spacing")
        return phasor(2 * math.pi * uniform((count, array.elements if array else 1, 1), generator))

    def on(self, frame: Frame, signal: Tensor, generator: torch.Generator, array: Array | None) -> Tensor:
        """What it adds to the received frames `signal` [B, A, Q]. It passes the same filters as the noise."""
        samples = remove_prefix(frame, self.at_antennas(frame, len(signal), frame.length, generator, array))
        return abs2(signal.detach()).mean((1, 2), keepdim=True).sqrt() * coloured(frame, samples.to(signal))

    def _check(self, name: str, low: float, high: float) -> None:
        ends = [number(f"interferer.{name}", end, low, high) for end in pair(f"interferer.{name}", getattr(self, name))]
        object.__setattr__(self, name, tuple(ends))


def _between(span: Span, count: int, generator: torch.Generator) -> Tensor:
    """[count, 1], uniform."""
    return span[0] + (span[1] - span[0]) * uniform((count, 1), generator)


def _log_between(span: Span, count: int, generator: torch.Generator) -> Tensor:
    return _between((math.log(span[0]), math.log(span[1])), count, generator).exp()


def _ticks(length: int, generator: torch.Generator) -> Tensor:
    return torch.arange(length, dtype=torch.float64, device=generator.device)


def _frequencies(length: int, generator: torch.Generator) -> Tensor:
    return torch.fft.fftfreq(length, dtype=torch.float64, device=generator.device)


def _unit_power(samples: Tensor) -> Tensor:
    return samples * abs2(samples).mean(1, keepdim=True).rsqrt()


@dataclass(frozen=True, kw_only=True)
class Clicks(Interferer):
    """Impulses at random times, each of which rings at one frequency and dies away.

    Attributes:
        rate: the impulses a sample.
        decay: the samples in which one falls to 1 / e.
    """

    rate: Span = (0.004, 0.05)
    decay: Span = (0.2, 4.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("rate", 1e-9, 1)
        self._check("decay", 1e-3, 1e6)

    def waveform(self, frame: Frame, count: int, length: int, generator: torch.Generator) -> Tensor:
        chance = uniform((count, length), generator)
        hits = (chance < _log_between(self.rate, count, generator)) | (chance == chance.amin(1, keepdim=True))
        impulses = hits * complex_normal((count, length), generator)
        ticks = _ticks(length, generator)
        envelope = (-ticks / _log_between(self.decay, count, generator)).clamp(min=-60).exp()
        ringing = envelope * phasor(2 * math.pi * uniform((count, 1), generator) * ticks)
        return _unit_power(torch.fft.ifft(torch.fft.fft(impulses) * torch.fft.fft(ringing)))


@dataclass(frozen=True, kw_only=True)
class Sweeps(Interferer):
    """A sawtooth chirp, up or down, as a radar or a jammer sends.

    Attributes:
        period: of a sweep, in samples.
        width: the share of the band that it crosses.
    """

    period: Span = (24.0, 400.0)
    width: Span = (0.6, 1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("period", 2, 1e9)
        self._check("width", 0, 1)

    def waveform(self, frame: Frame, count: int, length: int, generator: torch.Generator) -> Tensor:
        period = _log_between(self.period, count, generator)
        width = _between(self.width, count, generator)
        start, direction, centre, phase = uniform((4, count, 1), generator)
        ramp = (_ticks(length, generator) / period + start) % 1 - 0.5
        frequency = ramp * width * (direction - 0.5).sign() + (centre - 0.5) * (1 - width)
        return phasor(2 * math.pi * (frequency.cumsum(1) + phase))


@dataclass(frozen=True, kw_only=True)
class Gfsk(Interferer):
    """A neighbour of constant envelope, with two or four smoothed frequencies.

    Attributes:
        symbol_length: in samples.
        index: the modulation index, between the outermost frequencies.
        centre: its frequency, in cycles a sample.
    """

    symbol_length: Span = (3.0, 24.0)
    index: Span = (0.3, 1.2)
    centre: Span = (-0.4, 0.4)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("symbol_length", 1, 1e9)
        self._check("index", 0, 100)
        self._check("centre", -0.5, 0.5)

    def waveform(self, frame: Frame, count: int, length: int, generator: torch.Generator) -> Tensor:
        symbol_length = _log_between(self.symbol_length, count, generator)
        start, has_four, smoothness, phase = uniform((4, count, 1), generator)
        levels = 2 + 2 * (has_four > 0.5)
        symbols = (uniform((count, length + 1), generator) * levels).floor() / (levels - 1) - 0.5
        steps = symbols.gather(1, (_ticks(length, generator) / symbol_length + start).long())
        bandwidth = (0.3 + 0.5 * smoothness) / symbol_length
        response = 2 ** (-((_frequencies(length, generator) / bandwidth) ** 2).clamp(max=200) / 2)
        swing = torch.fft.ifft(torch.fft.fft(steps) * response).real * _between(self.index, count, generator)
        frequency = swing / symbol_length + _between(self.centre, count, generator)
        return phasor(2 * math.pi * (frequency.cumsum(1) + phase))


@dataclass(frozen=True, kw_only=True)
class Patch(Interferer):
    """Gaussian noise in a part of the band for a part of the time, as a packet of another OFDM system is.

    Attributes:
        area: the share of time and band that it covers.
    """

    area: Span = (0.03, 0.3)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("area", 1e-6, 1)

    def waveform(self, frame: Frame, count: int, length: int, generator: torch.Generator) -> Tensor:
        area = _log_between(self.area, count, generator)
        shape, lowest, start = uniform((3, count, 1), generator)
        width, duration = (share.clamp(min=1.5 / length) for share in (area**shape, area ** (1 - shape)))
        in_band = (_frequencies(length, generator) - lowest) % 1 < width
        is_on = (_ticks(length, generator) / length - start) % 1 < duration
        return _unit_power(torch.fft.ifft(complex_normal((count, length), generator) * in_band) * is_on)
