"""Bit errors, target association, channel error and Cramer-Rao bounds."""

from otfs_torch.metrics.association import Matches, associate
from otfs_torch.metrics.bounds import Bounds, cramer_rao
from otfs_torch.metrics.errors import bit_errors, channel_nmse, information
from otfs_torch.metrics.sets import gospa, is_resolved

__all__ = [
    "Bounds",
    "Matches",
    "associate",
    "bit_errors",
    "channel_nmse",
    "cramer_rao",
    "gospa",
    "information",
    "is_resolved",
]
