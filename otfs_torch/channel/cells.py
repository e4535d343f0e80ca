"""What each cell of the grid sees of a channel, where the cells are not alike."""

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.effective import EffectiveChannel
from otfs_torch.support.tensors import constant
from otfs_torch.waveform import Frame


@constant
def _footprint(key: tuple[Frame, int]) -> np.ndarray:
    frame, side = key
    return frame.transform.footprint(frame.window)[side]


def cell_views(channel: EffectiveChannel) -> Tensor:
    """h(t, f) [B, A, M, N, G] at each antenna, and at a few of the times and frequencies that each cell occupies."""
    frame, (in_time, in_frequency) = channel.frame, channel.factors
    if frame.whitens:
        in_frequency = in_frequency / frame.delay_axis.noise_root(in_time)
        in_time = in_time / frame.doppler_axis.noise_root(in_time)
    bins, times = (_footprint((frame, side), in_time) for side in range(2))
    table = in_frequency[:, None, :, bins.flatten()].mT @ in_time[..., times.flatten()]
    rows, columns = (torch.arange(places.numel(), device=bins.device).view(places.shape) for places in (bins, times))
    return table[:, :, rows[..., None], columns[:, :, None]].flatten(4).expand(-1, -1, frame.M, frame.N, -1)
