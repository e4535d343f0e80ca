"""What each cell of the grid sees of a channel, where the cells are not alike."""

import numpy as np
from torch import Tensor

from otfs_torch.channel.effective import EffectiveChannel
from otfs_torch.support.tensors import constant
from otfs_torch.waveform import Frame


@constant
def _footprint(key: tuple[Frame, int, bool]) -> np.ndarray:
    """The bins or samples that any cell occupies, or else each cell's numbers among those."""
    frame, side, numbers = key
    places = frame.transform.footprint(frame.window)[side]
    return np.asarray(np.unique(places, return_inverse=True)[1].reshape(places.shape) if numbers else np.unique(places))


def cell_views(channel: EffectiveChannel) -> Tensor:
    """h(t, f) [B, A, M, N, G] at each antenna, and at a few of the times and frequencies that each cell occupies."""
    frame, (in_time, in_frequency) = channel.frame, channel.factors
    if frame.whitens:
        in_frequency = in_frequency / frame.delay_axis.noise_root(in_time)
        in_time = in_time / frame.doppler_axis.noise_root(in_time)
    (bins, times), (rows, columns) = (
        [_footprint((frame, side, kind), in_time) for side in (0, 1)] for kind in (False, True)
    )
    table = in_frequency[:, None, :, bins].mT @ in_time[..., times]
    return table[:, :, rows[..., None], columns[:, :, None]].flatten(4).expand(-1, -1, frame.M, frame.N, -1)
