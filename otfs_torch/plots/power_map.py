"""Where a scattered channel has its power."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from otfs_torch.plots.canvas import panels

_RANGE_DB = 40
_HALF_A_CELL = 0.25  # Bins.


def power_map_figure(stored: Mapping[str, Any]) -> Figure:
    """From the `power_map` in a result of `receive`."""
    figure, (panel,) = panels(1)
    (left, right), (low, high) = (
        (first - _HALF_A_CELL, last + _HALF_A_CELL) for first, last in (stored["doppler"], stored["delay"])
    )
    picture = panel.imshow(
        stored["db"], origin="lower", aspect="auto", extent=(left, right, low, high), vmin=-_RANGE_DB, vmax=0
    )
    panel.grid(False)
    panel.set(xlabel="Doppler (bins)", ylabel="Delay (bins)", title=f"Power map of frame {int(stored['frame'])}")
    figure.colorbar(picture, label="dB")
    return figure
