"""Warnings about a simulation whose figures would look right and mean something else."""

import torch

from otfs_torch.channel import PathTable, Scenario, Transmission
from otfs_torch.channel.scenarios import warn_if_faint, warn_if_outside
from otfs_torch.errors import warn
from otfs_torch.receivers import Estimate, Receiver
from otfs_torch.support.tensors import abs2
from otfs_torch.waveform import Frame

_STRONG = 4.0  # The power of the samples over the noise, at which a frame should be explained.
_MOST_MISFITS = 0.25  # Fading alone spoils a smaller share of the frames.
_MOST_CAPPED = 0.1  # A sparse prox fills its slots now and then, with atoms that do no harm.


class Watch:
    """Looks at a whole path table at once, and at other scenarios batch by batch."""

    def __init__(
        self, frame: Frame, scenario: Scenario, receiver: Receiver, highest_snr_db: float, has_interferer: bool
    ) -> None:
        self.has_interferer = has_interferer
        self.frame = frame
        self.receiver = receiver
        self.strong = 0
        self.misfits = 0
        self.outside = False
        self.capped = 0
        if isinstance(scenario, PathTable):
            self.outside = warn_if_outside(frame, scenario(frame, range(len(scenario.gain)), torch.Generator()))
        warn_if_faint(scenario, highest_snr_db)

    def see(self, truth: Transmission, estimate: Estimate) -> None:
        self.outside = self.outside or warn_if_outside(self.frame, truth.channel)
        strong = abs2(truth.samples).flatten(1).mean(1) > _STRONG * truth.noise_var
        self.strong += int(strong.sum())
        if estimate.crc_ok is None and not self.has_interferer:  # Otherwise lost frames are what the run is to show.
            self.misfits += int((strong & ~estimate.fits).sum())
        self.capped += int((strong & self.receiver.at_the_cap(estimate)).sum())

    def conclude(self) -> None:
        if self.receiver.layers and self.capped > _MOST_CAPPED * self.strong:
            warn(
                f"{self.receiver.name} uses up receiver.max_paths={self.receiver.max_paths} in {self.capped} of "
                f"{self.strong} frames that are well above the noise: raise that, or try receiver=diffuse"
            )
        # A one-shot baseline has an error floor by design, which is what the run is to show.
        if self.receiver.layers and self.misfits > max(_MOST_MISFITS * self.strong, 1):
            alternative = "" if self.receiver.has("makes_field") else ", or try receiver=isac"
            warn(
                f"the model that {self.receiver.name} found does not fit {self.misfits} of {self.strong} frames that "
                "are well above the noise: check the pilot's strength and the search window" + alternative
            )
