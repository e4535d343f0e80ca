"""Where a scattered channel has its power."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from otfs_torch.plots.canvas import RANGE_DB, panels

_HALF_A_CELL = 0.25  # Bins.


def power_map_figure(stored: Mapping[str, Any], targets: Sequence[Mapping[str, Any]] = ()) -> Figure:
    """From the `power_map` in a result of `receive`, with a ring for each of that frame's `targets`."""
    figure, (panel,) = panels(1)
    (left, right), (low, high) = (
        (first - _HALF_A_CELL, last + _HALF_A_CELL) for first, last in (stored["doppler"], stored["delay"])
    )
    picture = panel.imshow(
        stored["db"], origin="lower", aspect="auto", extent=(left, right, low, high), vmin=-RANGE_DB, vmax=0
    )
    places = ([target[axis] for target in targets] for axis in ("doppler", "delay"))
    panel.plot(*places, "o", markersize=11, markerfacecolor="none", markeredgecolor="red")
    panel.grid(False)
    panel.set(xlabel="Doppler (bins)", ylabel="Delay (bins)", title=f"Power map of frame {int(stored['frame'])}")
    figure.colorbar(picture, label="dB")
    return figure
