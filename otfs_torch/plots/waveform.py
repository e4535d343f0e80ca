"""What a waveform costs: its peaks in time, and its sidelobes in delay and Doppler."""

import numpy as np
import torch
from matplotlib.figure import Figure

from otfs_torch.frontend.air import Air
from otfs_torch.plots.canvas import COLOURS, RANGE_DB, panels
from otfs_torch.solvers.ambiguity import ambiguity
from otfs_torch.support.randomness import seeded_generator
from otfs_torch.support.tensors import abs2
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import samples_of, to_frequency

_CELLS, _OVERSAMPLING = 1 << 17, 4  # Of the random frames, and for the peaks between the samples.
_AVERAGED, _REACH = 8, 12  # Frames, and bins to each side, of the ambiguity function.


def random_frames(frame: Frame) -> torch.Tensor:
    """Samples [F, MN]."""
    bits = torch.randint(2, (max(_CELLS // frame.cells, 2), frame.num_bits), generator=seeded_generator(0))
    return samples_of(frame, frame.place(frame.constellation.map(bits)))


def peak_to_average_db(frame: Frame, samples: torch.Tensor) -> np.ndarray:
    """Of each frame [F] as it goes out, in rising order."""
    air = Air(frame)
    pieces = air.shaped([air.send(samples.numpy()).reshape(1, -1)], _OVERSAMPLING)
    stream = np.concatenate(list(pieces), 1)[0, : len(samples) * air.length * _OVERSAMPLING]
    power = abs(stream.reshape(len(samples), -1)) ** 2
    return np.sort(10 * np.log10(power.max(1) / power.mean()))


def waveform_figure(frame: Frame, samples: torch.Tensor, peaks_db: np.ndarray) -> Figure:
    figure, (left, right) = panels(2)
    left.plot(peaks_db, 1 - np.arange(len(peaks_db)) / len(peaks_db), color=COLOURS[0])
    left.set(xlabel="Peak over average power (dB)", ylabel="Share of frames above", yscale="log")
    rows, columns = (min(_REACH, size // 2) for size in (frame.block, frame.cells))
    delays, dopplers = (torch.arange(-2 * reach, 2 * reach + 1) for reach in (rows, columns))
    few = samples[:_AVERAGED]
    power = abs2(ambiguity(frame, to_frequency(frame, few), few, delays.double() / 2, dopplers, 2)).mean(0)
    levels = 10 * (power / power.max()).clamp(min=1e-9).log10()
    extent = (-columns, columns, -rows, rows)
    picture = right.imshow(levels.numpy(), origin="lower", aspect="auto", extent=extent, vmin=-RANGE_DB, vmax=0)
    right.grid(False)
    right.set(xlabel="Doppler (bins)", ylabel="Delay (bins)", title="Ambiguity function")
    figure.colorbar(picture, label="dB")
    return figure
