"""A frame with the pilot alone before each frame of data alone, as in MathWorks' OTFS example."""

import math
from typing import Any

import torch
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.channel.paths import channel_energy, channel_error, later
from otfs_torch.receivers.loop.receiver import Receiver
from otfs_torch.receivers.loop.sequence import named
from otfs_torch.receivers.results.estimate import Estimate
from otfs_torch.receivers.stored.loading import load_receiver
from otfs_torch.waveform import Frame

_FLIP_ODDS = 1e-2  # A frame does not fit if the odds against its decoded phase are higher than this.
_MOVED = 0.02  # The channel may change by this share of its power between the two frames,
_CHANCE = 10.0  # plus this many times the error of its estimates.


class Sounder:
    """Finds in sounding frames what a `receiver` needs to start on the data frames behind them.

    A receiver that only reads the pilot reads the sounding frame in its own way. For any other, `turbo` does.
    Either knows all that the receiver has learned of the radio, and `turbo` cancels interference as it does.

    Args:
        lead: the time from a sounding frame to its data frame, in frames.
    """

    def __init__(self, receiver: Receiver, frame: Frame, lead: float = 1.0) -> None:
        self.receiver = receiver
        self.lead = lead
        radio = named(receiver.start, "holds_radio") | named(receiver.layer, "holds_radio")
        radio = {f"radio_{name}": stage for name, stage in radio.items()}
        own = named(receiver.start, "reads_pilot")
        options: dict[str, Any] = {"max_paths": receiver.max_paths, "array": receiver.array}
        turbo = load_receiver("turbo", frame, **options | {"layer.modulation": None})
        self.frame = frame
        cancelling = named(receiver.layer, "cancels")
        self.turbo = turbo.variant(start=radio | named(turbo.start), layer=cancelling | named(turbo.layer))
        self.own = Receiver(frame, start=radio | own, **options) if own and not receiver.layers else None

    def _sounded(self, samples: Tensor, noise_var: Tensor | None) -> tuple[Estimate, Tensor]:
        if self.own is None or noise_var is None:
            estimate = self.turbo(samples, noise_var)
            noise_var = estimate.noise_var.clamp(min=torch.finfo(estimate.noise_var.dtype).tiny)
        return estimate if self.own is None else self.own(samples, noise_var), noise_var

    def __call__(self, samples: Tensor, noise_var: Tensor | None) -> tuple[Paths, Tensor]:
        """The paths [B, L] at the start of the data frame, and the noise level [B]."""
        estimate, noise_var = self._sounded(samples, noise_var)
        return later(self.frame, estimate.channel.strongest_first(), self.lead), noise_var

    def decode(self, sounding: Tensor, samples: Tensor, noise_var: Tensor | None, **options: Any) -> Estimate:
        """The data frames `samples`, each from the frame of `sounding` before it."""
        heard, noise_var = self._sounded(sounding, noise_var)
        start = later(self.frame, heard.channel.strongest_first(), self.lead)
        estimate = self.receiver(samples, noise_var, start=start, **options)
        if self.receiver.frame.pilot_energy or estimate.crc_ok is not None or self.receiver.told:
            return estimate
        return estimate.replace(fits=estimate.fits & self._phase_is_sure(heard, start, estimate))

    def _phase_is_sure(self, heard: Estimate, start: Paths, estimate: Estimate) -> Tensor:
        """Data alone fit as well when they are turned by a step of the alphabet. Only the `start` tells them apart.

        The phase by which it missed is weighed against the next such turn. Its variance is what the sounding frame's
        Doppler and phase noise predict, or else what these frames show. A start that missed in more than a common phase
        says nothing.
        """
        frame = self.receiver.frame
        found = estimate.channel.to(start.gain)
        own, other = channel_energy(frame, start), channel_energy(frame, found)
        real, imag = (
            own + other - channel_error(frame, start, found.times(turn)) for turn in start.gain.new_tensor([[1], [1j]])
        )
        missed = torch.atan2(imag, real).abs()
        apart = 1 - (real**2 + imag**2) / (4 * own * other)
        error = (start.count + found.count) * estimate.noise_var / (frame.cells * own)
        walk = 2 * math.pi * torch.maximum(heard.linewidth_hz, estimate.linewidth_hz) / frame.doppler_resolution
        variance = walk * self.lead + error
        if start.doppler_std is not None:
            variance = variance + (2 * math.pi * self.lead * start.doppler_std[:, 0]).square()
        variance = torch.maximum(variance, missed[estimate.fits].square().mean().nan_to_num())
        step = frame.constellation.least_turn
        return (apart < _MOVED + _CHANCE * error) & (step * (step - 2 * missed) > -2 * math.log(_FLIP_ODDS) * variance)
