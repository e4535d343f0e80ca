"""The frame, its constellations and the Zak modulator."""

from otfs_torch.waveform.constellation import Constellation
from otfs_torch.waveform.domains import add_prefix, demodulate, remove_prefix, transmit
from otfs_torch.waveform.frame import Frame
from otfs_torch.waveform.layout import Layout
from otfs_torch.waveform.learned import LearnedFrame
from otfs_torch.waveform.modulator import Demodulator, Modulator
from otfs_torch.waveform.own_transform import Transform
from otfs_torch.waveform.transforms import modulate

__all__ = [
    "Constellation",
    "Demodulator",
    "Frame",
    "Layout",
    "LearnedFrame",
    "Modulator",
    "Transform",
    "add_prefix",
    "demodulate",
    "modulate",
    "remove_prefix",
    "transmit",
]
