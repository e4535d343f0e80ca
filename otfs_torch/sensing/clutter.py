"""Removing all that stands still."""

from torch import Tensor, nn

from otfs_torch.sensing.interval import Interval


class ClutterFilter(nn.Module):
    """Project out the reference at every delay of the window, with a gain that may change linearly in time.

    That removes the direct path, fixed reflectors, the radios' filters and what is left of the clock's drift.
    """

    def forward(self, interval: Interval, samples: Tensor) -> Tensor:
        """`samples` [A, T], with the oscillator's phase taken out, to what moves in them [A, T]."""
        return samples - interval.static_part(samples)
