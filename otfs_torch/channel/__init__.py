"""Paths, the effective channel, noise, and scenarios that draw paths."""

from otfs_torch.channel.array import Array
from otfs_torch.channel.clusters import RandomClusters
from otfs_torch.channel.clutter import Clutter, FadingGround
from otfs_torch.channel.effective import EffectiveChannel
from otfs_torch.channel.hardware import (
    Amplifier,
    CarrierOffset,
    DcOffset,
    Hardware,
    Impairment,
    IqImbalance,
    PhaseNoise,
    Quantiser,
    Transmitter,
)
from otfs_torch.channel.impulse_responses import ImpulseResponses
from otfs_torch.channel.interferers import Clicks, Gfsk, Interferer, Patch, Sweeps
from otfs_torch.channel.paths import Paths, channel_map
from otfs_torch.channel.profiles import DelayProfile
from otfs_torch.channel.scenarios import Anywhere, RandomTargets, Scenario, TargetPair
from otfs_torch.channel.table import PathTable
from otfs_torch.channel.transmission import Transmission, add_noise, draw_frames
from otfs_torch.channel.twisted import effective_response, twisted_convolution

__all__ = [
    "Amplifier",
    "Anywhere",
    "Array",
    "CarrierOffset",
    "Clicks",
    "Clutter",
    "DcOffset",
    "DelayProfile",
    "EffectiveChannel",
    "FadingGround",
    "Gfsk",
    "Hardware",
    "Impairment",
    "ImpulseResponses",
    "Interferer",
    "IqImbalance",
    "Patch",
    "PathTable",
    "Paths",
    "PhaseNoise",
    "Quantiser",
    "RandomClusters",
    "RandomTargets",
    "Scenario",
    "Sweeps",
    "TargetPair",
    "Transmission",
    "Transmitter",
    "add_noise",
    "channel_map",
    "draw_frames",
    "effective_response",
    "twisted_convolution",
]
