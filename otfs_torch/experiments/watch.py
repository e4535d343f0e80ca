"""Warnings about a simulation whose figures would look right and mean something else."""

from collections import Counter

import torch

from otfs_torch.channel import PathTable, Scenario, Transmission
from otfs_torch.channel.scenarios import warn_if_faint, warn_if_outside
from otfs_torch.errors import warn
from otfs_torch.receivers import Estimate, Receiver
from otfs_torch.receivers.results.verdict import FEW_MISFITS
from otfs_torch.support.tensors import abs2

_STRONG = 4.0  # The power of the samples over the noise, at which a frame should be explained.
_MOST_CAPPED = 0.1  # A sparse prox fills its slots now and then, with atoms that do no harm.


class Watch:
    """Looks at a whole path table at once, and at other scenarios batch by batch."""

    def __init__(self, scenario: Scenario, receiver: Receiver, highest_snr_db: float, has_interferer: bool) -> None:
        self.has_interferer = has_interferer
        self.receiver = receiver
        self.outside = isinstance(scenario, PathTable) and warn_if_outside(
            receiver.frame, scenario(receiver.frame, range(len(scenario.gain)), torch.Generator())
        )
        warn_if_faint(scenario, highest_snr_db)

    def see(self, truth: Transmission, estimate: Estimate) -> Counter[str]:
        """The frames that are well above the noise, and those of them that are in trouble."""
        self.outside = self.outside or warn_if_outside(self.receiver.frame, truth.channel)
        strong = abs2(truth.samples).flatten(1).mean(1) > _STRONG * truth.noise_var
        seen = Counter(strong=int(strong.sum()), capped=int((strong & self.receiver.at_the_cap(estimate)).sum()))
        if estimate.crc_ok is None and not self.has_interferer:  # Otherwise lost frames are what the run is to show.
            seen["misfits"] = int((strong & ~estimate.fits).sum())
        return seen

    def conclude(self, seen: Counter[str]) -> None:
        receiver = self.receiver
        if not receiver.layers:  # A one-shot baseline has an error floor by design, which is what the run is to show.
            return
        frames = f"of {seen['strong']} frames that are well above the noise"
        if seen["capped"] > _MOST_CAPPED * seen["strong"]:
            warn(
                f"{receiver.name} uses up receiver.max_paths={receiver.max_paths} in {seen['capped']} {frames}: "
                "raise that, or try receiver=diffuse"
            )
        if seen["misfits"] > max(FEW_MISFITS * seen["strong"], 1):
            warn(
                f"the model that {receiver.name} found does not fit {seen['misfits']} {frames}: check the pilot's "
                "strength and the search window" + ("" if receiver.has("makes_field") else ", or try receiver=isac")
            )
