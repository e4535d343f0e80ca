"""What an amplifier does to each amplitude."""

from collections.abc import Callable

import torch
from matplotlib.figure import Figure
from torch import Tensor

from otfs_torch.channel.link import seeded_generator
from otfs_torch.plots.canvas import COLOURS, panels
from otfs_torch.waveform import Frame, Modulator


@torch.no_grad()
def distortion_figure(transmitter: Callable[[Tensor], Tensor], frame: Frame) -> Figure:
    """Output amplitude and phase against input amplitude, over the amplitudes that the frame has."""
    figure, (left, right) = panels(2)
    sent = Modulator(frame)(
        torch.randint(2, (1 + 50_000 // frame.cells, frame.num_bits), generator=seeded_generator(0))
    )
    size = torch.linspace(1e-3, float(sent.abs().flatten().quantile(0.999)), 200, dtype=torch.float64)
    output = transmitter(size[None] + 0j)[0]
    left.plot(size, size, color="0.6", linestyle="--", label="linear")
    left.plot(size, output.abs(), color=COLOURS[0], label="learned")
    right.plot(size, output.angle().rad2deg(), color=COLOURS[0])
    left.set(xlabel="Input amplitude", ylabel="Output amplitude, up to a common gain")
    right.set(xlabel="Input amplitude", ylabel="Phase turn (degrees), up to a common one")
    left.legend()
    return figure
