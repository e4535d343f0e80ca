"""What a radio does to a frame. Each impairment maps time samples [..., Q] to others, and passes gradients."""

import math

import torch
from torch import Tensor, nn

from otfs_torch.errors import InputError, choice, number, positive, whole
from otfs_torch.support.precision import called
from otfs_torch.support.tensors import abs2, complex_normal, phasor, uniform
from otfs_torch.waveform import Frame

_SALEH_TURN, _SALEH_KNEE = 4.0033 / 1.1517, 9.1040 / 1.1517  # Saleh's 1981 tube, with its peak at an input of 1.


class Impairment(nn.Module):
    """`forward(samples, frame, generator)`. A `transmitting` one acts before the channel, others after the noise."""

    transmitting = False


class Transmitter(Impairment):
    """Any `module` from samples [B, Q] to samples as the radio. The same one can be the belief of a `Modulation`."""

    transmitting = True

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, samples: Tensor, frame: Frame | None = None, generator: torch.Generator | None = None) -> Tensor:
        return called(self.module, samples, samples).to(samples)


class Amplifier(Impairment):
    """Of unit gain for small signals. With u = |x|^2 over the saturating power:

    Rapp: x / (1 + u^p)^(1 / 2p).  Saleh: x exp(j 3.476 u / (1 + 7.905 u)) / (1 + u).

    Args:
        backoff_db: the saturating input power over the frame's mean power.
        smoothness: Rapp's p.
    """

    transmitting = True

    def __init__(self, model: str = "rapp", backoff_db: float = 4.0, smoothness: float = 2.0) -> None:
        super().__init__()
        self.model = choice("amplifier", model, ("rapp", "saleh"))
        self.backoff_db = number("backoff_db", backoff_db, -20, 100)
        self.smoothness = positive("smoothness", smoothness)

    def forward(self, samples: Tensor, frame: Frame | None = None, generator: torch.Generator | None = None) -> Tensor:
        drive = abs2(samples) / (10 ** (self.backoff_db / 10) * (frame.sent_power(samples) if frame else 1))
        if self.model == "rapp":
            return samples / (1 + drive**self.smoothness) ** (0.5 / self.smoothness)
        return samples * phasor(_SALEH_TURN * drive / (1 + _SALEH_KNEE * drive)) / (1 + drive)


def _seconds(frame: Frame, like: Tensor) -> Tensor:
    """The time [Q] of each sample."""
    ticks = frame.doppler_axis.tick_numbers(like)
    return ticks[len(ticks) // 2].to(like.dtype.to_real()) / frame.sample_rate


class CarrierOffset(Impairment):
    """r exp(j 2 pi f t): what synchronisation has left, with f uniform within `most_hz` for each frame."""

    def __init__(self, most_hz: float = 100.0) -> None:
        super().__init__()
        self.most_hz = number("most_hz", most_hz, 0)

    def forward(self, samples: Tensor, frame: Frame, generator: torch.Generator) -> Tensor:
        offset = self.most_hz * (2 * uniform((*samples.shape[:-1], 1), generator) - 1)
        return samples * phasor(2 * math.pi * offset.to(samples.real) * _seconds(frame, samples))


class PhaseNoise(Impairment):
    """r exp(j phi), with phi a Wiener process from 0 whose variance grows as 2 pi `linewidth_hz` t."""

    def __init__(self, linewidth_hz: float = 10.0) -> None:
        super().__init__()
        self.linewidth_hz = number("linewidth_hz", linewidth_hz, 0)

    def forward(self, samples: Tensor, frame: Frame, generator: torch.Generator) -> Tensor:
        times, order = _seconds(frame, samples).sort()
        spread = (4 * math.pi * self.linewidth_hz * times.diff(prepend=times[:1])).sqrt()
        phase = (complex_normal(samples.shape, generator).real.to(spread) * spread).cumsum(-1)
        return samples * phasor(phase[..., order.argsort()])


class IqImbalance(Impairment):
    """The Q branch is `gain_db` stronger and `phase_deg` out of quadrature: I + j g (Q cos(phi) - I sin(phi))."""

    def __init__(self, gain_db: float = 0.2, phase_deg: float = 1.0) -> None:
        super().__init__()
        self.gain = 10 ** (number("gain_db", gain_db, -20, 20) / 20)
        self.phase = math.radians(number("phase_deg", phase_deg, -80, 80))

    def forward(self, samples: Tensor, frame: Frame | None = None, generator: torch.Generator | None = None) -> Tensor:
        skewed = samples.imag * math.cos(self.phase) - samples.real * math.sin(self.phase)
        return torch.complex(samples.real, self.gain * skewed)


def _rms(samples: Tensor) -> Tensor:
    return abs2(samples.detach()).mean(-1, keepdim=True).sqrt()


class DcOffset(Impairment):
    """A constant at `level_db` of each frame's power."""

    def __init__(self, level_db: float = -35.0) -> None:
        super().__init__()
        self.level = 10 ** (number("level_db", level_db, high=60) / 20)

    def forward(self, samples: Tensor, frame: Frame | None = None, generator: torch.Generator | None = None) -> Tensor:
        return samples + self.level * _rms(samples)


class Quantiser(Impairment):
    """I and Q at 2^bits even levels, clipped `headroom_db` above each frame's RMS. Gradients pass straight through."""

    def __init__(self, bits: int = 8, headroom_db: float = 12.0) -> None:
        super().__init__()
        self.top = 2 ** (whole("bits", bits, 1, 24) - 1)
        self.headroom = 10 ** (number("headroom_db", headroom_db, -20, 100) / 20)

    def forward(self, samples: Tensor, frame: Frame | None = None, generator: torch.Generator | None = None) -> Tensor:
        step = (self.headroom * _rms(samples) / self.top).clamp(min=1e-30)[..., None]
        levels = (torch.view_as_real(samples.detach()) / step).floor().clamp(-self.top, self.top - 1) + 0.5
        return samples + (torch.view_as_complex(levels * step) - samples.detach())


class Hardware(nn.ModuleDict):
    """Named impairments, applied in order. None leaves one out."""

    def __init__(self, **impairments: Impairment | None) -> None:
        for name, impairment in impairments.items():
            if not isinstance(impairment, Impairment | None):
                raise InputError(
                    f"hardware.{name} must be an Impairment (a config needs its _target_), not {impairment!r}"
                )
        super().__init__({name: impairment for name, impairment in impairments.items() if impairment is not None})

    def forward(self, samples: Tensor, frame: Frame, generator: torch.Generator, transmitting: bool) -> Tensor:
        for impairment in self.values():
            if impairment.transmitting == transmitting:
                samples = impairment(samples, frame, generator)
        return samples
