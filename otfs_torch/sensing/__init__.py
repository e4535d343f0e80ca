"""Weak moving targets in a decoded burst, which serves as one long pilot. Nothing here knows a file."""

from otfs_torch.sensing.clutter import ClutterFilter
from otfs_torch.sensing.detection import CfarDetector
from otfs_torch.sensing.interval import Interval
from otfs_torch.sensing.maps import Correlator, RangeDopplerMap
from otfs_torch.sensing.phase import PhaseTracker
from otfs_torch.sensing.scoring import SceneScore
from otfs_torch.sensing.sensor import Scan, Sensor

__all__ = [
    "CfarDetector",
    "ClutterFilter",
    "Correlator",
    "Interval",
    "PhaseTracker",
    "RangeDopplerMap",
    "Scan",
    "SceneScore",
    "Sensor",
]
