"""A result of `receive` as a radar engineer reads it: bistatic range in metres, and range rate in m/s."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from otfs_torch.plots.canvas import COLOURS, panels

_RANGE, _RATE = "Bistatic range (m)", "Range rate (m/s)"
_DEPTH_DB = 35
_LINK = {"snr_db": "SNR (dB)", "carrier_offset_hz": "Carrier offset (Hz)", "clock_offset_ppm": "Clock offset (ppm)"}
_LEAST_SPAN = {"snr_db": 3.0, "carrier_offset_hz": 200.0, "clock_offset_ppm": 4.0}


def map_figure(result: dict[str, Any]) -> Figure:
    """The range-Doppler map of one frame, with its detections."""
    figure, (panel,) = panels(1)
    stored = result["map"]
    level = np.array(stored["db"])
    ranges, rates = map(np.linspace, *zip(stored["range_m"], stored["range_rate_mps"], strict=True), level.shape)
    mesh = panel.pcolormesh(rates, ranges, level, vmin=-_DEPTH_DB, vmax=0, shading="gouraud", rasterized=True)
    figure.colorbar(mesh, label="Power (dB below the peak)")
    found = [(path["range_rate_mps"], path["range_m"]) for path in result["frames"][stored["frame"]]["paths"]]
    panel.plot(
        *np.reshape(found, (-1, 2)).T, "+", color=COLOURS[1], markersize=12, markeredgewidth=2, label="detections"
    )
    panel.set(xlabel=_RATE, ylabel=_RANGE, title=f"Frame {stored['frame']}")
    panel.grid(False)
    panel.legend(loc="upper right")
    return figure


def _times(result: dict[str, Any]) -> tuple[np.ndarray, str]:
    if all("time_s" in frame for frame in result["frames"]):
        return 1e3 * np.array([frame["time_s"] for frame in result["frames"]], float), "Time (ms)"
    starts = np.array([frame["start"] for frame in result["frames"]], float)
    return (1e3 * starts / result["sample_rate"], "Time (ms)") if "sample_rate" in result else (starts, "Sample")


def tracks_figure(result: dict[str, Any]) -> Figure:
    """Every path's range and range rate against time, coloured by power."""
    figure, axes = panels(2)
    times, label = _times(result)
    frames = zip(times, result["frames"], strict=True)
    rows = sorted((np.hypot(*p["gain"]), at, p["range_m"], p["range_rate_mps"]) for at, f in frames for p in f["paths"])
    gain, time, *values = np.reshape(rows, (-1, 4)).T
    power = 20 * np.log10(np.maximum(gain / gain.max(initial=1e-300), 1e-6))
    for panel, value, name in zip(axes, values, (_RANGE, _RATE), strict=True):
        points = panel.scatter(time, value, 8, power, vmin=-_DEPTH_DB, vmax=0, cmap="viridis_r", rasterized=True)
        panel.set(xlabel=label, ylabel=name)
    figure.colorbar(points, label="Power (dB below the strongest)")
    return figure


def link_figure(result: dict[str, Any]) -> Figure | None:
    """SNR, carrier and clock against time, as far as the result has them."""
    frames, (times, label) = result["frames"], _times(result)
    if not (names := [name for name in _LINK if any(frame.get(name) is not None for frame in frames)]):
        return None
    figure, axes = panels(len(names))
    for panel, name in zip(axes, names, strict=True):
        values = np.array([frame.get(name) for frame in frames], float)
        panel.plot(times, values, ".", color=COLOURS[0], markersize=3, rasterized=True)
        margin = _LEAST_SPAN[name] / 2
        panel.set(xlabel=label, ylabel=_LINK[name], ylim=(np.nanmin(values) - margin, np.nanmax(values) + margin))
        panel.ticklabel_format(useOffset=False)
    return figure
