"""A scenario of scattered channels that follows no standard profile, to train on."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.errors import number, whole
from otfs_torch.support.tensors import complex_normal, uniform
from otfs_torch.waveform import Frame

_MARGIN = 0.5  # Bins at each end of the window, which frames leave to spare.


@dataclass(frozen=True)
class RandomClusters:
    """Channels of unit mean power within the frame's window, from one ray to a rich field.

    Each frame draws its number of clusters, how much of the window they fill and how fast their power falls with delay.
    It also draws its own shares of three kinds: a single ray, a narrow cluster, and a tap with Jakes' spectrum.

    Attributes:
        clusters, rays: the most clusters, and the rays in each.
        edges: the chance, for each end of the window, that the channel may reach it. A network that never sees
            power there learns to suppress it.
    """

    clusters: int = 16
    rays: int = 12
    edges: float = 0.0

    has_targets = False

    def __post_init__(self) -> None:
        whole("scenario.clusters", self.clusters, 1, 64)
        whole("scenario.rays", self.rays, 1, 64)
        number("scenario.edges", self.edges, 0, 1)

    def __call__(self, frame: Frame, numbers: range, generator: torch.Generator) -> Paths:
        def draw(depth: int, low: float = 0.0, high: float = 1.0) -> Tensor:
            """For each frame (1), cluster (2) or ray (3)."""
            shape = (len(numbers), self.clusters, self.rays)[:depth] + (1,) * (3 - depth)
            return low + (high - low) * uniform(shape, generator)

        def spare(width: float) -> Any:
            margin = min(_MARGIN, width / 2)
            return margin * (draw(1) >= self.edges).double() if self.edges else margin

        kind = (-draw(1).log() * draw(2) ** 2, -draw(1).log() * draw(2) ** 2 / 2, -draw(1).log() * draw(2) ** 2)
        _, narrow, fading = torch.stack(kind).argmax(0) == torch.arange(3, device=generator.device).view(3, 1, 1, 1)
        (first, last), (left, right) = (
            (low + spare(high - low), high - spare(high - low)) for low, high in frame.window
        )
        place, fastest = draw(2) ** draw(1, 1, 3), (right - left) / 2 * (10 ** draw(1, -1.3, 0.5)).clamp(max=1)
        delay = (
            first + (last - first) * draw(1, 0.3, 1.5).clamp(max=1) * place + narrow * draw(2, 0, 0.3) * draw(3, -1, 1)
        )
        angle = draw(2, 0, math.pi) + (narrow * draw(2, 0, 0.4) + fading * math.pi) * draw(3, -1, 1)
        used = torch.arange(self.clusters, device=generator.device)[:, None] < self.clusters ** draw(1, 0, 1.1)
        power = used * 10 ** ((draw(2, -10, 0) - draw(1, 0, 25) * place) / 10)
        gain = complex_normal(delay.shape, generator) * (power / power.sum(1, keepdim=True) / self.rays).sqrt()
        doppler = (left + right) / 2 + fastest * angle.cos()
        return Paths.of(gain.flatten(1), delay.clamp(first, last).flatten(1), doppler.flatten(1))
