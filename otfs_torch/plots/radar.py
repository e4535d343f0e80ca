"""A result of `receive` as a radar engineer reads it: bistatic range in metres, and range rate in m/s."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from otfs_torch.plots.canvas import COLOURS, panels
from otfs_torch.recordings.result_file import Record

RANGE = "Bistatic range (m)"
RATE = "Range rate (m/s)"
_DEPTH_DB = 35  # About the dynamic range of one frame.
_LINK = {"snr_db": "SNR (dB)", "carrier_offset_hz": "Carrier offset (Hz)", "clock_offset_ppm": "Clock offset (ppm)"}
_LEAST_SPAN = {"snr_db": 3.0, "carrier_offset_hz": 200.0, "clock_offset_ppm": 4.0}


def draw_map(panel: Axes, stored: Record, limits: tuple[float, float], label: str) -> None:
    """A `stored` range-Doppler map, with a bar for its colours between these `limits` in dB."""
    level = np.array(stored["db"])
    ranges, rates = map(np.linspace, *zip(stored["range_m"], stored["range_rate_mps"], strict=True), level.shape)
    mesh = panel.pcolormesh(rates, ranges, level, vmin=limits[0], vmax=limits[1], shading="gouraud", rasterized=True)
    panel.figure.colorbar(mesh, ax=panel, label=label)
    panel.set(xlabel=RATE, ylabel=RANGE)
    panel.grid(False)


def map_figure(result: Record) -> Figure:
    """The range-Doppler map of one frame, with its detections."""
    figure, (panel,) = panels(1)
    stored = result["map"]
    draw_map(panel, stored, (-_DEPTH_DB, 0), "Power (dB below the peak)")
    found = [(path["range_rate_mps"], path["range_m"]) for path in result["frames"][stored["frame"]]["paths"]]
    panel.plot(
        *np.reshape(found, (-1, 2)).T, "+", color=COLOURS[1], markersize=12, markeredgewidth=2, label="detections"
    )
    panel.set_title(f"Frame {stored['frame']}")
    panel.legend(loc="upper right")
    return figure


def _times(result: Record) -> tuple[np.ndarray, str]:
    if all("time_s" in frame for frame in result["frames"]):
        return 1e3 * np.array([frame["time_s"] for frame in result["frames"]], float), "Time (ms)"
    starts = np.array([frame["start"] for frame in result["frames"]], float)
    return (1e3 * starts / result["sample_rate"], "Time (ms)") if "sample_rate" in result else (starts, "Sample")


def tracks_figure(result: Record) -> Figure:
    """Every path's range and range rate against time, coloured by power."""
    figure, axes = panels(2)
    times, label = _times(result)
    frames = zip(times, result["frames"], strict=True)
    rows = sorted((np.hypot(*p["gain"]), at, p["range_m"], p["range_rate_mps"]) for at, f in frames for p in f["paths"])
    gain, time, *values = np.reshape(rows, (-1, 4)).T
    power = 20 * np.log10(np.maximum(gain / gain.max(initial=1e-300), 1e-6))
    for panel, value, name in zip(axes, values, (RANGE, RATE), strict=True):
        points = panel.scatter(time, value, 8, power, vmin=-_DEPTH_DB, vmax=0, cmap="viridis_r", rasterized=True)
        panel.set(xlabel=label, ylabel=name)
    figure.colorbar(points, label="Power (dB below the strongest)")
    return figure


def link_figure(result: Record) -> Figure | None:
    """SNR, carrier and clock against time, as far as the result has them."""
    frames = result["frames"]
    times, label = _times(result)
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
