"""What a scenario is, and the paper's: a few point targets."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.errors import InputError, number, warn, whole
from otfs_torch.tensors import complex_normal, uniform
from otfs_torch.waveform import Frame

MAX_PATHS = 256


class Scenario(Protocol):
    """Anything that draws the paths of numbered frames."""

    def __call__(self, frame: Frame, numbers: range, generator: torch.Generator) -> Paths:
        """Paths [len(numbers), L] in double precision, with all randomness from `generator`."""
        ...


@dataclass(frozen=True)
class RandomTargets:
    """The paper's scenario: CN(0, 1) gains, one target at delay 0, and uniform delays and Dopplers.

    Attributes:
        targets: how many; 0 leaves noise alone.
        separation: kappa. Any two targets differ by kappa / N bins in delay and kappa / M in Doppler.
        max_delay, max_doppler: in bins.
    """

    targets: int = 2
    separation: float = 4.0
    max_delay: float = 1.5
    max_doppler: float = 1.5

    def __post_init__(self) -> None:
        whole("scenario.targets", self.targets, 0, MAX_PATHS)
        for name in ("separation", "max_delay", "max_doppler"):
            number(f"scenario.{name}", getattr(self, name), 0)

    def __call__(self, frame: Frame, numbers: range, generator: torch.Generator) -> Paths:
        shape = (len(numbers), self.targets)
        first_at_zero = torch.arange(self.targets, device=generator.device) > 0
        delay = self._spread(uniform(shape, generator) * first_at_zero, self.max_delay, frame.N, "delay")
        doppler = self._spread(uniform(shape, generator), 2 * self.max_doppler, frame.M, "Doppler")
        return Paths.of(complex_normal(shape, generator), delay, doppler - self.max_doppler)

    def _spread(self, draws: Tensor, span: float, bins: int, axis: str) -> Tensor:
        """Uniform given the gaps, without rejection: draw in the room the gaps leave, then insert them."""
        gap = self.separation / bins
        room = span - (self.targets - 1) * gap
        if room < 0:
            raise InputError(
                f"{self.targets} targets at separation {self.separation:g} need {span - room:g} bins of "
                f"{axis}, and the scenario spans {span:g}"
            )
        return draws * room + draws.argsort(-1).argsort(-1).to(draws.dtype) * gap


def warn_unless_fits(frame: Frame, paths: Paths) -> bool:
    """Warn if paths lie outside the search window or the pilot region, and return whether they do."""
    reaches = frame.pilot_region if frame.layout == "embedded" else (frame.cells, frame.cells)
    axes = ("delay", "Doppler"), (paths.delay, paths.doppler), frame.window, reaches
    for axis, shifts, (low, high), reach in zip(*axes, strict=True):
        shifts = shifts[paths.active]
        if len(shifts) and (shifts.min() < max(low, -reach) or shifts.max() > min(high, reach)):
            region = f" or the pilot region of {reach} bins" * (reach < frame.cells)
            warn(
                f"the channel's {axis} spans {shifts.min():.2f} to {shifts.max():.2f} bins, outside the search "
                f"window [{low:g}, {high:g}]{region}: set frame.max_delay_s and "
                "frame.max_doppler_hz to derive them"
            )
            return True
    return False
