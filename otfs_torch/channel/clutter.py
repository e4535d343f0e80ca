"""Echoes that are part of the channel, and no targets."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenarios import Scenario
from otfs_torch.errors import number, pair, whole
from otfs_torch.support.tensors import complex_normal, uniform
from otfs_torch.waveform import Frame


@dataclass(frozen=True)
class Clutter:
    """The channels of a `scenario`, with `power_db` more than its own power. A target has a power of about 1."""

    scenario: Scenario
    power_db: float = 21.0

    def __post_init__(self) -> None:
        number("clutter.power_db", self.power_db, -100, 100)


@dataclass(frozen=True)
class FadingGround:
    """Rays of unit total power, at exponential delays, and at the Dopplers centre + spread cos(angle), all in bins.

    Each frame draws its `mean_delay`, `centre` and `spread` evenly between their two ends. Delays stay in the window.
    """

    mean_delay: tuple[float, float] = (0.8, 0.8)
    centre: tuple[float, float] = (0.0, 0.0)
    spread: tuple[float, float] = (0.4, 0.4)
    rays: int = 80

    has_targets = False

    def __post_init__(self) -> None:
        whole("scenario.rays", self.rays, 1, 1024)
        for name in ("mean_delay", "centre", "spread"):
            for end in pair(f"scenario.{name}", getattr(self, name)):
                number(f"scenario.{name}", end)

    def __call__(self, frame: Frame, numbers: range, generator: torch.Generator) -> Paths:
        def between(ends: tuple[float, float]) -> Tensor:
            return ends[0] + (ends[1] - ends[0]) * uniform((len(numbers), 1), generator)

        shape = len(numbers), self.rays
        delay = -between(self.mean_delay) * (1 - uniform(shape, generator)).log()
        doppler = between(self.centre) + between(self.spread) * (2 * math.pi * uniform(shape, generator)).cos()
        return Paths.of(complex_normal(shape, generator) / self.rays**0.5, delay % frame.delay_window[1], doppler)
