"""A frame's layout at a glance."""

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from otfs_torch.plots.canvas import COLOURS, panels
from otfs_torch.waveform import Frame

_MOST_NUMBERED = 320  # Past so many cells, and so many points below, their labels would overlap.
_MOST_LABELLED = 64
_EMPTY = "0.88"


def layout_figure(frame: Frame, transmitter: int = 0) -> Figure:
    """One transmitter's grid with pilot, guard and the order in which data fill it, beside the labelled alphabet."""
    frame = frame.of_transmitter(transmitter)
    figure, (left, right) = panels(2)
    like = torch.zeros(0, dtype=torch.complex128)
    order = np.full((frame.M, frame.N), np.nan)
    order.flat[frame.data_cells(like).numpy()] = np.arange(frame.num_symbols)
    image = left.imshow(order, "Blues", vmin=-0.15 * frame.num_symbols, vmax=1.6 * frame.num_symbols, aspect="auto")
    figure.colorbar(image, label="Symbol number").ax.set_ylim(0, max(frame.num_symbols - 1, 1))
    if frame.cells <= _MOST_NUMBERED:
        for row, column in np.argwhere(frame.data_mask):
            left.text(column, row, f"{order[row, column]:.0f}", ha="center", va="center", fontsize=4.5)
    rows, columns = np.nonzero(size := abs(frame.pilot_grid) > 1e-9 * frame.pilot_value)
    area = (
        abs(frame.pilot_grid[size]) / (frame.pilot_value or 1) * max(min(60, 8000 / frame.cells), 40 / (len(rows) or 1))
    )
    left.scatter(columns, rows, area, facecolors="none", edgecolors=COLOURS[1])
    across, down = ("Symbol", "Subcarrier") if frame.waveform == "ofdm" else ("Doppler bin k", "Delay bin l")
    across, down = (across, down) if frame.shows_pilot else ("Column k", "Row l")
    share = frame.pilot_energy / (frame.mean_power * frame.cells)
    title = f"{frame.M} x {frame.N}: {frame.num_bits} bits, {share:.0%} of the energy in the pilot"
    left.set(xlabel=across, ylabel=down, title=title, facecolor=_EMPTY)
    left.locator_params(integer=True)
    left.grid(False)
    ring = Line2D([], [], linestyle="", marker="o", markerfacecolor="none", color=COLOURS[1], label="pilot")
    handles = [ring, Patch(color=COLOURS[5], label="data"), Patch(color=_EMPTY, label="no data")]
    figure.legend(handles=handles, loc="outside lower left", ncols=3, frameon=False)

    alphabet = frame.constellation
    points = alphabet.points(like).numpy()
    right.plot(points.real, points.imag, "o", color=COLOURS[0], markersize=4)
    for label, point in enumerate(points if len(points) <= _MOST_LABELLED else ()):
        bits = f"{label:0{alphabet.bits_per_symbol}b}"
        right.annotate(
            bits,
            (point.real, point.imag),
            (0, 5),
            textcoords="offset points",
            ha="center",
            fontsize=6 - 2 * (len(points) > 16),
        )
    edge = 1.2 * max(abs(points.real).max(), abs(points.imag).max())
    right.set(xlabel="In phase", ylabel="Quadrature", title=f"{alphabet.name} labels", aspect="equal")
    right.set(xlim=(-edge, edge), ylim=(-edge, edge))
    return figure
