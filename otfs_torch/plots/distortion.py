"""What a radio's amplifier does to each amplitude, and its filters to each frequency."""

from collections.abc import Callable

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from otfs_torch.plots.canvas import COLOURS, panels
from otfs_torch.stages.response import RadioResponse, band_positions
from otfs_torch.support.randomness import seeded_generator
from otfs_torch.support.tensors import abs2
from otfs_torch.waveform import Frame, Modulator
from otfs_torch.waveform.domains import spectrum_of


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


@torch.no_grad()
def response_figure(response: RadioResponse, frame: Frame) -> Figure:
    """Gain and phase against frequency, wherever the frame sends anything."""
    figure, (left, right) = panels(2)
    bits = torch.randint(2, (16, frame.num_bits), generator=seeded_generator(0))
    power = abs2(spectrum_of(frame, frame.constellation.map(bits))).view(-1, frame.block).mean(0)
    places, order = band_positions(frame, power)[: frame.block].sort()
    values = response.on(frame, power + 0j).cpu()[order].numpy()
    used = (power[order] > 1e-9).numpy()
    kilohertz = (places.numpy() - 0.5 * (frame.band == "centred")) * frame.sample_rate / 1e3
    left.plot(kilohertz, np.where(used, 20 * np.log10(abs(values) + 1e-12), np.nan), color=COLOURS[0])
    right.plot(kilohertz, np.where(used, np.degrees(np.angle(values)), np.nan), color=COLOURS[0])
    left.set(xlabel="Frequency from the carrier (kHz)", ylabel="Gain (dB), about its mean")
    right.set(xlabel="Frequency from the carrier (kHz)", ylabel="Phase (degrees), without the mean delay")
    return figure
