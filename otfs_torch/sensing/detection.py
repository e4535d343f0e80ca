"""Deciding where a map holds a target."""

import math

import torch
from scipy.special import gammaincinv
from torch import Tensor, nn
from torch.nn.functional import max_pool1d

from otfs_torch.errors import number
from otfs_torch.sensing.maps import PER_CELL, RangeDopplerMap
from otfs_torch.solvers.thresholds import peak_threshold

_WINDOWS = (32, 128, 1 << 30)  # Resolution cells along Doppler, over which a raised floor is looked for.
_SCATTER = 1.44  # The deviation of the median of n exponential variables, times sqrt(n), over that median.
# The map's points see a peak of noise above the threshold less often than theory says, by this measured factor.
_MISSED_PEAKS = 1.4
_DEVIATIONS = 3.0  # A local floor counts once it stands out by this many deviations.


def map_floor(picture: RangeDopplerMap) -> float:
    """The noise's power at one antenna, from the median of the map."""
    cells = picture.power[:, picture.visible] if picture.visible.any() else picture.power
    return float(cells.median()) / float(gammaincinv(picture.antennas, 0.5))


class CfarDetector(nn.Module):
    """A constant false-alarm rate: the threshold follows the map's median, and rises wherever a local median does.

    Args:
        false_alarm: the mean number of false detections in an interval.
    """

    def __init__(self, false_alarm: float = 0.01) -> None:
        super().__init__()
        self.false_alarm = number("false_alarm", false_alarm, 1e-12, 1)

    def _raised(self, picture: RangeDopplerMap, floor: float) -> Tensor:
        """The factor [D, V] by which what is left of the clutter lifts the floor."""
        power = picture.power[:, ::PER_CELL] / (floor * float(gammaincinv(picture.antennas, 0.5)))
        places = torch.arange(len(picture.doppler), device=power.device)
        factor = torch.ones_like(picture.power)
        for cells in {min(cells, power.shape[1]) for cells in _WINDOWS}:
            stride = max(cells // 4, 1)
            scatter = _SCATTER / math.sqrt(cells * picture.antennas)
            local = power.unfold(1, cells, stride).median(2).values
            local = torch.where(local > 1 + _DEVIATIONS * scatter, local * (1 + 1.5 * scatter), 1)
            local = max_pool1d(local, 3, 1, 1)  # At the edge of a raised part, the higher side counts.
            nearest = ((places / PER_CELL - cells / 2) / stride).round().long().clamp(0, local.shape[1] - 1)
            factor = torch.maximum(factor, local[:, nearest])
        # The radio leaves most of the strongest clutter, which is the direct path. A higher floor elsewhere is a mover.
        return torch.minimum(factor, factor[(picture.delay - picture.direct).abs().argsort()[:PER_CELL]].amax(0))

    def forward(self, picture: RangeDopplerMap) -> Tensor:
        """A score [D, V] that is positive where there is a target, and highest at the surest one."""
        width = float(picture.delay[-1] - picture.delay[0])
        height = float((picture.doppler[1] - picture.doppler[0]) * picture.visible.sum())
        floor = map_floor(picture)
        level = peak_threshold(width, height, _MISSED_PEAKS * self.false_alarm, picture.antennas)
        return picture.power * (picture.power > level * floor * self._raised(picture, floor))
