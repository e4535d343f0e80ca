"""From a frame's own power map [B, delays, Dopplers] to that of its clutter. Both are logarithms, over the noise."""

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, interpolate, max_pool2d

from otfs_torch.stages.field.prox import LOG_RANGE
from otfs_torch.stages.stage import Convolution


def outer_product(own: Tensor) -> Tensor:
    """The fixed rule: the product of the map's two profiles. A target is alone in its row and column, and drops out."""
    power = max_pool2d(own, 3, 1, 1).lerp(own, 0.5).exp()
    return (power.sum(2, keepdim=True) * power.sum(1, keepdim=True) / power.sum((1, 2), keepdim=True)).log() + 1


class SiteMap(nn.Module):
    """One map for all frames, which makes the site's own covariance."""

    def __init__(self) -> None:
        super().__init__()
        self.level = nn.Parameter(torch.ones(1, 1, 24, 24))

    def forward(self, own: Tensor) -> Tensor:
        level = interpolate(self.level, own.shape[1:], mode="bilinear", align_corners=True)[0]
        return LOG_RANGE * level.expand_as(own)


class _Residual(nn.Conv2d):
    """Each point also sees the mean of its row and of its column."""

    def forward(self, values: Tensor) -> Tensor:
        means = (values.mean(axis, keepdim=True).expand_as(values) for axis in (2, 3))
        return values + super().forward(torch.cat([gelu(values), *means], 1))


class ClutterNetwork(nn.Module):
    """A correction to the fixed rule, by three residual 3 x 3 layers of this `width`. They also see the place."""

    def __init__(self, width: int = 24) -> None:
        super().__init__()
        self.first, self.last = Convolution(4, width, 1), Convolution(width, 1, 1)
        self.one, self.two, self.three = (_Residual(3 * width, width, 3, padding=1) for _ in range(3))
        nn.init.zeros_(self.last.weight)

    def forward(self, own: Tensor) -> Tensor:
        rule = outer_product(own)
        places = torch.meshgrid(*(torch.linspace(-1, 1, size).to(own) for size in own.shape[1:]), indexing="ij")
        values = torch.stack(torch.broadcast_tensors(own / LOG_RANGE, rule / LOG_RANGE, *places), 1)
        values = self.three(self.two(self.one(self.first(values.to(self.first.weight)))))
        return rule + LOG_RANGE * self.last(gelu(values))[:, 0]
