"""A frame with the pilot alone before each frame of data alone, as in MathWorks' OTFS example."""

import torch
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.channel.paths import later
from otfs_torch.receivers.loading import load_receiver
from otfs_torch.receivers.receiver import Receiver
from otfs_torch.receivers.sequence import reads_pilot
from otfs_torch.waveform import Frame


class Sounder:
    """Finds in sounding frames what a `receiver` needs to start on the data frames behind them.

    A receiver that only reads the pilot reads the sounding frame in its own way. For any other, `turbo` does.
    """

    def __init__(self, receiver: Receiver, frame: Frame) -> None:
        own = {name: stage for name, stage in receiver.start.named_children() if reads_pilot(stage)}
        self.frame, self.turbo = (
            frame,
            load_receiver("turbo", frame, max_paths=receiver.max_paths, array=receiver.array),
        )
        self.own = (
            Receiver(frame, start=own, max_paths=receiver.max_paths, array=receiver.array)
            if own and not receiver.layers
            else None
        )

    def __call__(self, samples: Tensor, noise_var: Tensor | None) -> tuple[Paths, Tensor]:
        """The paths [B, L] at the start of the next frame, and the noise level [B]."""
        if self.own is None or noise_var is None:
            estimate = self.turbo(samples, noise_var)
            noise_var = estimate.noise_var.clamp(min=torch.finfo(estimate.noise_var.dtype).tiny)
        estimate = estimate if self.own is None else self.own(samples, noise_var)
        return later(self.frame, estimate.channel.strongest_first()), noise_var
