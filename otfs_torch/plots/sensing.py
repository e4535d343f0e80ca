"""A result of `sense`: maps, their animation, tracks and the plan view."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from otfs_torch.plots.canvas import legend_below, panels, save, save_as
from otfs_torch.plots.plan import colour_of, draw_plan, plan_figure
from otfs_torch.plots.radar import RANGE, RATE, draw_map
from otfs_torch.recordings.result_file import Record
from otfs_torch.support.files import atomic

_LIMITS_DB = (0, 35)  # Over the noise. A higher top would hide targets near the threshold.
_FEWEST_CELLS = 25  # Of Doppler, to each side of zero.
_MOST_FRAMES, _FRAME_MS = 200, 400  # Of the animation.


def _detections(result: Record) -> list[Record]:
    return [found | {"time_s": one["time_s"]} for one in result["intervals"] for found in one["detections"]]


def _reach(result: Record) -> float:
    """The range rate up to which maps are drawn. A target is one of hundreds of cells, so empty ones are cut off."""
    fastest = max((abs(found["range_rate_mps"]) for found in _detections(result)), default=np.inf)
    return float(max(1.4 * fastest, _FEWEST_CELLS * result["intervals"][0]["slowest_mps"]))


def _draw_interval(panel: Axes, interval: Record, reach: float) -> Line2D:
    draw_map(panel, interval["map"], _LIMITS_DB, "Power over the noise (dB)")
    places = np.reshape([(found["range_rate_mps"], found["range_m"]) for found in interval["detections"]], (-1, 2))
    panel.plot(*places.T, "o", color="w", fillstyle="none", markersize=12, markeredgewidth=0.9)
    low, high = sorted(interval["map"]["range_rate_mps"])
    ranges = interval["map"]["range_m"]
    panel.set(xlim=(max(low, -reach), min(high, reach)), ylim=ranges, title=f"At {interval['time_s']:.3f} s")
    return Line2D([], [], linestyle="", marker="o", color="0.3", fillstyle="none", markersize=9, label="detection")


def overview_figure(result: Record) -> Figure:
    """The first interval's map, beside all detections: from above if they have positions, or else against time."""
    figure, (left, right) = panels(2)
    handles = [_draw_interval(left, result["intervals"][0], _reach(result))]
    if "transmitter_m" in result:
        handles += draw_plan(right, result["transmitter_m"], _detections(result))
    else:
        handles += _draw_tracks(right, _detections(result), "range_rate_mps", RATE)
    return legend_below(figure, handles)


def _draw_tracks(panel: Axes, detections: Sequence[Record], name: str, label: str) -> list[Line2D]:
    handles = []
    tracks = dict[int | None, list[Record]]()
    for found in detections:
        tracks.setdefault(found["track"], []).append(found)
    for track, own in tracks.items():
        style = {"linestyle": "", "label": "no track"} if track is None else {"label": f"track {track}"}
        values = ([found[key] for found in own] for key in ("time_s", name))
        handles += panel.plot(*values, marker="o", markersize=3, linewidth=1, color=colour_of(own[0]), **style)  # type: ignore[arg-type]
    panel.set(xlabel="Time (s)", ylabel=label)
    return handles if len(handles) < 10 else []


def tracks_figure(result: Record) -> Figure:
    """Range, range rate and perhaps azimuth against time."""
    detections = _detections(result)
    labels = {"range_m": RANGE, "range_rate_mps": RATE}
    labels |= {"azimuth_deg": "Azimuth (degrees)"} if detections and "azimuth_deg" in detections[0] else {}
    figure, axes = panels(len(labels))
    handles = [_draw_tracks(panel, detections, *pair) for panel, pair in zip(axes, labels.items(), strict=True)][0]  # noqa: RUF015
    return legend_below(figure, handles) if handles else figure


def _animate(pictures: Sequence[Path], path: Path) -> Path:
    """At most _MOST_FRAMES of the `pictures`, evenly spread."""

    def frames() -> Iterator[Image.Image]:
        for picture in pictures[:: -(-len(pictures) // _MOST_FRAMES)]:
            with Image.open(picture) as image:
                yield image.convert("RGB")

    with atomic(path) as scratch:
        next(rest := frames()).save(scratch, save_all=True, append_images=rest, duration=_FRAME_MS, loop=0)
    return path


def draw_result(result: Record, stem: Path) -> list[Path]:
    """Write all pictures under names that begin with `stem`, and return those."""
    written = [save(tracks_figure(result), stem.with_name(f"{stem.name}_tracks"))]
    if "transmitter_m" in result:
        plan = plan_figure(result["transmitter_m"], _detections(result))
        written.append(save(plan, stem.with_name(f"{stem.name}_plan")))
    if not result["intervals"] or "map" not in result["intervals"][0]:
        return written
    folder = stem.with_name(f"{stem.name}_maps")
    reach = _reach(result)
    maps = []
    for number, interval in enumerate(result["intervals"]):
        figure, (panel,) = panels(1)
        legend_below(figure, [_draw_interval(panel, interval, reach)])
        maps.append(save_as(figure, folder / f"{number:05}.png", dpi=110))
    return [save(overview_figure(result), stem), *written, folder, _animate(maps, stem.with_name(f"{stem.name}.gif"))]
