"""A frame before and after its interference was taken out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from otfs_torch.plots.canvas import RANGE_DB, panels


def spectrogram_figure(stored: Mapping[str, Any]) -> Figure:
    """From the `spectrogram` in a result of `receive`."""
    figure, axes = panels(2)
    extent = (0, 1e3 * stored["duration_s"], -stored["band_hz"] / 2e3, stored["band_hz"] / 2e3)
    titles = {"before_db": f"Frame {int(stored['frame'])} as received", "after_db": "Without the interference"}
    for panel, (key, title) in zip(axes, titles.items(), strict=True):
        levels = np.array(stored[key], float).T
        picture = panel.imshow(levels, origin="lower", aspect="auto", extent=extent, vmin=-RANGE_DB, vmax=0)
        panel.grid(False)
        panel.set(xlabel="Time (ms)", ylabel="Frequency (kHz)", title=title)
    figure.colorbar(picture, label="dB")
    return figure
