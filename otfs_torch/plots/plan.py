"""Transmitter, receiver and targets as seen from above."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from otfs_torch.plots.canvas import COLOURS, legend_below, panels

_MOST_ELLIPSES = 300
_95_PERCENT = 2.448  # Standard deviations, in two dimensions.


def colour_of(target: Mapping[str, Any]) -> str:
    """Targets of one `track` share a colour, and those of none are grey."""
    return "0.5" if (track := target.get("track", 0)) is None else COLOURS[track % len(COLOURS)]


def draw_plan(panel: Axes, transmitter: Sequence[float], targets: Sequence[Mapping[str, Any]]) -> list[Line2D]:
    """Draw the `targets`, each with a `position_m` and a `position_cov_m2`, and return the legend's entries."""
    panel.plot([0, transmitter[0]], [0, transmitter[1]], ":", color="0.5", linewidth=1)
    handles = panel.plot(0, 0, "v", color="k", label="receiver") + panel.plot(
        *transmitter, "^", color="k", label="transmitter"
    )
    if targets:
        places = np.array([target["position_m"] for target in targets])
        colours = [colour_of(target) for target in targets]
        panel.scatter(places[:, 0], places[:, 1], 9, colours, zorder=3)
        some = slice(None, None, -(-len(targets) // _MOST_ELLIPSES))
        sizes, turns = np.linalg.eigh(np.array([target["position_cov_m2"] for target in targets[some]]))
        widths = 2 * _95_PERCENT * np.sqrt(sizes.clip(min=0))
        angles = np.degrees(np.arctan2(*turns[:, ::-1, 0].T))
        options: dict[str, Any] = {"offsets": places[some], "offset_transform": panel.transData, "linewidths": 0.6}
        ellipses = EllipseCollection(
            widths[:, 0], widths[:, 1], angles, units="xy", facecolors="none", edgecolors=colours[some], **options
        )
        panel.add_collection(ellipses, autolim=False)
        handles += [Line2D([], [], linestyle="", marker="o", markersize=3, color="0.3", label="target")]
        handles += [Line2D([], [], linestyle="", marker="o", fillstyle="none", color="0.3", label="95% ellipse")]
    panel.set(xlabel="x (m)", ylabel="y (m)")
    panel.margins(0.12)
    panel.set_aspect("equal", "datalim")
    return handles


def plan_figure(transmitter: Sequence[float], targets: Sequence[Mapping[str, Any]]) -> Figure:
    """The plan view by itself."""
    figure, (panel,) = panels(1)
    return legend_below(figure, draw_plan(panel, transmitter, targets))
