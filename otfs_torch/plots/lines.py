"""How a curve of Monte Carlo results is drawn: its style, its intervals, and its points without events."""

from collections.abc import Sequence
from itertools import chain, count, cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from otfs_torch.experiments.results import Curve, Row
from otfs_torch.plots.canvas import COLOURS, legend_below, literal

Style = dict[str, Any]
_MARKERS = "os^DPX*<>p"  # One more than the colours, so that 90 pairs differ.
_MOST_DASHES = 4  # More cannot be told apart.
LABELS = {
    "snr_db": "SNR (dB)",
    "ebn0_db": "Eb/N0 (dB)",
    "ber": "Bit error rate",
    "bler": "Block error rate",
    "information": "Information (bits a cell)",
    "goodput": "Goodput (bit/s/Hz)",
    "detection_rate": "Detection rate",
    "false_alarm_rate": "False alarms per estimate",
    "delay_rmse": "Delay RMSE (bins)",
    "doppler_rmse": "Doppler RMSE (bins)",
    "range_rmse_m": "Range RMSE (m)",
    "speed_rmse_mps": "Range rate RMSE (m/s)",
    "gospa": "GOSPA (bins)",
    "resolution_rate": "Share resolved",
    "count_rate": "Share with the right count",
    "weakest_detection_rate": "Detection rate of the weakest",
    "azimuth_rmse": "Azimuth RMSE (degrees)",
    "nmse_db": "Channel NMSE (dB)",
}
BAND: Style = {"color": "0.45", "linewidth": 3.5, "alpha": 0.35, "marker": "_", "markeredgewidth": 3.5, "zorder": 1}
_NONE_SEEN: Style = {"linestyle": "", "marker": "v", "markersize": 4, "markerfacecolor": "none"}


def styles_of(curves: Sequence[Curve]) -> tuple[list[Style], list[Line2D]]:
    """A style for each curve, and the legend that explains them.

    Receivers differ by colour and settings by dashes, or the reverse where settings are more. If that leaves too many
    dashes or few pairs, each curve gets a colour and an entry of its own.
    """
    names = [[literal(curve.receiver) for curve in curves], [literal(curve.setting) for curve in curves]]
    by_colour, by_line = sorted(names, key=lambda side: -len(set(side)))
    sparse = len(curves) <= max(len(set(by_colour)) + len(set(by_line)), 1)
    if sparse or len(set(by_line)) > _MOST_DASHES:
        by_colour = [", ".join(filter(None, pair)) for pair in zip(*names, strict=True)]
        by_line = [""] * len(curves)
    colours = dict(zip(dict.fromkeys(by_colour), zip(cycle(COLOURS), cycle(_MARKERS)), strict=False))
    dashes = chain(("-", "--", ":", "-."), ((0, (5, 1, *(1, 1) * dots)) for dots in count(2)))
    lines: dict[str, Any] = dict(zip(dict.fromkeys(by_line), dashes, strict=False))
    styles = [
        {"color": colours[one][0], "marker": colours[one][1], "linestyle": lines[other], "markersize": 3.5}
        for one, other in zip(by_colour, by_line, strict=True)
    ]
    legend = [Line2D([], [], color=c, marker=m, markersize=3.5, label=k or "default") for k, (c, m) in colours.items()]
    legend += [
        Line2D([], [], color="0.3", linestyle=v, label=k or "default") for k, v in lines.items() if len(lines) > 1
    ]
    return styles, legend


def column(rows: Sequence[Row], name: str) -> np.ndarray:
    return np.array([row.get(name, np.nan) for row in rows], dtype=float)


def prepare(panel: Axes, across: str, name: str) -> None:
    """Label a panel that shows the figure of merit `name`."""
    scale = "log" if "rmse" in name or name in ("ber", "bler", "false_alarm_rate", "gospa") else "linear"
    panel.set(xlabel=LABELS.get(across, literal(across)), ylabel=LABELS[name], yscale=scale)


def draw_line(panel: Axes, rows: Sequence[Row], name: str, across: np.ndarray, style: Style) -> None:
    """One curve with its intervals. On a log axis a point without events is a hollow mark on the bottom edge."""
    value, low, high = (column(rows, name + suffix) for suffix in ("", "_low", "_high"))
    empty = (value == 0) & (panel.get_yscale() == "log")
    shown = np.where(empty, np.nan, value)
    if np.isfinite(shown).any():
        panel.errorbar(across, shown, np.abs([shown - low, high - shown]), elinewidth=0.5, linewidth=1.1, **style)
    if empty.any():  # Each curve's marks lie a little higher, so that none hides another.
        height = np.full(empty.sum(), 0.025 + 0.012 * sum(line.get_gid() == "none" for line in panel.lines))
        edge = panel.get_xaxis_transform()
        panel.plot(across[empty], height, color=style["color"], transform=edge, gid="none", **_NONE_SEEN)
        panel.margins(y=0.15)


def with_legend(figure: Figure, legend: Sequence[Line2D]) -> Figure:
    """With the `legend`, and entries for the bars and the marks that were drawn."""
    entries = list(legend)
    drawn = {line.get_marker() for panel in figure.axes for line in panel.lines}
    for entry in entries:
        entry.set_marker(entry.get_marker() if entry.get_marker() in drawn else "")
    if any(panel.containers for panel in figure.axes):
        entries.append(Line2D([], [], color="0.3", linestyle="", marker="|", markersize=8, label="95% interval"))
    if any(line.get_gid() == "none" for panel in figure.axes for line in panel.lines):
        entries.append(Line2D([], [], color="0.3", label="none seen", **_NONE_SEEN))
    return legend_below(figure, entries)
