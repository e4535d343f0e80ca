"""The stage that holds a radio's own frequency response."""

import numpy as np
import torch
from torch import Tensor, nn

from otfs_torch.errors import whole
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import constant
from otfs_torch.waveform import Frame


@constant
def band_positions(frame: Frame) -> np.ndarray:
    """Where each bin of the spectrum [Q] lies in the band, from 0 at its lower edge towards 1."""
    axis = frame.delay_axis
    return np.asarray(axis.ticks[len(axis.ticks) // 2] / axis.period + 0.5 * (frame.band == "centred"))


class RadioResponse(Stage):
    """H = (the paths' channel) diag(G(f)), with G the filters of both radios. `adapt` learns it; it starts at 1.

    G is linear between knots that divide the band evenly, so it serves any frame of the same band and sample rate.

    Args:
        segments: between the knots.
    """

    holds_radio = takes_array = takes_transmitters = True

    def __init__(self, segments: int = 64) -> None:
        super().__init__()
        self.knots = nn.Parameter(torch.tensor([1.0, 0.0]).repeat(whole("segments", segments, 1, 1024) + 1, 1))

    def weights(self, frame: Frame, like: Tensor) -> tuple[Tensor, Tensor]:
        """For each bin of the spectrum [Q], the knot below it and the share of the next one."""
        places = band_positions(frame, like) * (len(self.knots) - 1)
        return places.long(), places.frac()

    def on(self, frame: Frame, like: Tensor) -> Tensor:
        """G [Q] at the bins of the frame's spectrum."""
        below, share = self.weights(frame, like)
        knots = torch.view_as_complex(self.knots).to(like)
        return knots[below] * (1 - share) + knots[below + 1] * share

    def forward(self, state: State) -> State:
        return state.replace(response=self.on(state.frame, state.samples).expand(len(state.samples), -1))
