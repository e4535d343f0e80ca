"""A frame with the pilot alone before each frame of data alone, as in MathWorks' OTFS example."""

from typing import Any

import torch
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.channel.paths import later
from otfs_torch.receivers.loading import load_receiver
from otfs_torch.receivers.receiver import Receiver
from otfs_torch.receivers.sequence import named
from otfs_torch.waveform import Frame


class Sounder:
    """Finds in sounding frames what a `receiver` needs to start on the data frames behind them.

    A receiver that only reads the pilot reads the sounding frame in its own way. For any other, `turbo` does.
    Either knows all that the receiver has learned of the radio.
    """

    def __init__(self, receiver: Receiver, frame: Frame) -> None:
        radio = named(receiver.start, "holds_radio") | named(receiver.layer, "holds_radio")
        radio, own = {f"radio_{name}": stage for name, stage in radio.items()}, named(receiver.start, "reads_pilot")
        options: dict[str, Any] = {"max_paths": receiver.max_paths, "array": receiver.array}
        turbo = load_receiver("turbo", frame, **options | {"layer.modulation": None})
        self.frame, self.turbo = frame, turbo.variant(start=radio | named(turbo.start))
        self.own = Receiver(frame, start=radio | own, **options) if own and not receiver.layers else None

    def __call__(self, samples: Tensor, noise_var: Tensor | None) -> tuple[Paths, Tensor]:
        """The paths [B, L] at the start of the next frame, and the noise level [B]."""
        if self.own is None or noise_var is None:
            estimate = self.turbo(samples, noise_var)
            noise_var = estimate.noise_var.clamp(min=torch.finfo(estimate.noise_var.dtype).tiny)
        estimate = estimate if self.own is None else self.own(samples, noise_var)
        return later(self.frame, estimate.channel.strongest_first()), noise_var
