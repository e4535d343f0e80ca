"""What each cell of the grid sees of a channel, where the cells are not alike."""

import numpy as np
from torch import Tensor

from otfs_torch.channel.effective import EffectiveChannel
from otfs_torch.channel.spans import Spans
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


def cell_variances(frame: Frame, spans: Spans, covariance: Tensor) -> Tensor:
    """The mean variance [B, M, N] of h(t, f) where each cell lies, for an image of this `covariance` [B, K, K]."""
    sides = []
    for side, (span, axis) in enumerate(zip(spans, frame.axes, strict=True)):
        columns = span.columns(covariance) / axis.noise_root(covariance) ** frame.whitens
        columns = columns[:, _footprint((frame, side, False), covariance)]
        sides.append((columns[:, None] * columns.conj()).flatten(0, 1))
    delays, dopplers = (len(span.atoms(covariance)) for span in spans)
    by_axis = covariance.reshape(-1, delays, dopplers, delays, dopplers).transpose(2, 3)
    table = (sides[0].T @ by_axis.reshape(-1, delays**2, dopplers**2) @ sides[1]).real.clamp(min=0)
    rows, columns = (_footprint((frame, side, True), covariance) for side in (0, 1))
    return table[:, rows[..., None], columns[:, :, None]].mean((3, 4)).expand(-1, frame.M, frame.N)
