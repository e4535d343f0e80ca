"""Figures of Monte Carlo results, with 95% intervals."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from otfs_torch.config import build_frame
from otfs_torch.errors import InputError, choice
from otfs_torch.experiments.results import Curve, Row, write_csv
from otfs_torch.experiments.tally import total
from otfs_torch.plots.canvas import COLOURS, literal, panels, save
from otfs_torch.plots.lines import BAND, LABELS, column, draw_line, prepare, styles_of, with_legend
from otfs_torch.plots.roc import roc_figure, roc_table

_BAND_DASHES = ("-", (0, (2, 1)), (0, (0.6, 0.6)), (0, (3, 0.6, 0.6, 0.6)), (0, (5, 2)))
_MOST_TICKS = 10
_PANELS = {
    "ber": ["ber"],
    "detection": ["detection_rate", "false_alarm_rate"],
    "sensing": ["delay_rmse", "doppler_rmse", "nmse_db"],
    "bler": ["bler", "goodput"],
    "angle": ["azimuth_rmse"],
    "resolution": ["resolution_rate", "count_rate"],
    "gospa": ["gospa", "weakest_detection_rate"],
    "metres": ["range_rmse_m", "speed_rmse_mps"],
}
_GAPS = ("scenario.delay_gap", "scenario.doppler_gap")
SNR_AXES = ("snr_db", "ebn0_db")


def _column(curve: Curve, name: str) -> np.ndarray:
    return column(curve.rows(), name)


def _with(curves: Sequence[Curve], *names: str) -> list[Curve]:
    """The curves that have any of these figures of merit."""
    return [curve for curve in curves if any(np.isfinite(_column(curve, name)).any() for name in names)]


def _measured(curves: Sequence[Curve], names: Sequence[str]) -> tuple[list[Curve], list[str]]:
    """Without the curves and the panels that would be empty."""
    return _with(curves, *names), [name for name in names if _with(curves, name)] or list(names[:1])


def _against_snr(curves: Sequence[Curve], names: Sequence[str], across: str = "snr_db") -> Figure:
    curves, names = _measured(curves, names)
    figure, axes = panels(len(names))
    styles, legend = styles_of(curves)
    bands = {}
    # The bound is over the targets that a receiver detected: the last such receiver's, for each kind of frames.
    bounded = {_shared_setting(curve): curve for curve in _with(curves, "delay_crb") or _with(curves, "nmse_crb_db")}
    for panel, name in zip(axes, names, strict=True):
        prepare(panel, across, name)
        for curve, style in zip(curves, styles, strict=True):
            draw_line(panel, curve.rows(), name, _column(curve, across), style)
        for (setting, curve), dashes in (
            zip(bounded.items(), cycle(_BAND_DASHES)) if name.endswith(("rmse", "nmse_db")) else ()
        ):
            bound = _column(curve, "nmse_crb_db" if name == "nmse_db" else name.replace("rmse", "crb"))
            label = "Cram\xe9r-Rao bound" + literal(f", {setting}") * (len(bounded) > 1 and bool(setting))
            (bands[setting],) = panel.plot(_column(curve, across), bound, linestyle=dashes, label=label, **BAND)
    return with_legend(figure, [*legend, *bands.values()])


def _shared_setting(curve: Curve) -> str:
    """What sets a curve's frames apart from those of others."""
    return ", ".join(word for key, word in curve.labels.items() if not key.startswith(("receiver.", "run")))


def _against_key(curves: Sequence[Curve], names: Sequence[str], key: str) -> Figure:
    """A line for each receiver, setting and SNR. One that was run at a single value of `key` is a level line."""
    curves, names = _measured(curves, names)
    groups: dict[tuple[str, str], tuple[Curve, list[Row]]] = {}
    several = len({row["snr_db"] for curve in curves for row in curve.rows()}) > 1
    kept = [
        {k: v for k, v in c.labels.items() if k not in (key, "receiver.weights", "run") and not k.startswith(f"{key}.")}
        for c in curves
    ]
    points = [(c.receiver, *labels.values(), str(c.values.get(key))) for c, labels in zip(curves, kept, strict=True)]
    counts = Counter(points)
    for curve, labels, point in zip(curves, kept, points, strict=True):
        if counts[point] > 1:  # Two results at one place are no line.
            labels = labels | {k: v for k, v in curve.labels.items() if k in ("receiver.weights", "run")}
        for row in curve.rows():
            line = replace(curve, labels=labels | ({"snr_db": f"{row['snr_db']:g} dB"} if several else {}))
            groups.setdefault((line.receiver, line.setting), (line, []))[1].append(row | {key: curve.values.get(key)})
    swept = any(len(rows) > 1 for _, rows in groups.values())
    values = [row[key] for _, rows in groups.values() for row in rows if len(rows) > 1 or not swept]
    numeric = all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
    places = {
        str(v): v if numeric else n for n, v in enumerate(dict.fromkeys(v if numeric else str(v) for v in values))
    }
    figure, axes = panels(len(names))
    styles, legend = styles_of([line for line, _ in groups.values()])
    for panel, name in zip(axes, names, strict=True):
        prepare(panel, key, name)
        for (_, rows), style in zip(groups.values(), styles, strict=True):
            if len(rows) == 1 and swept:
                rows = rows * 2
                across = np.array([min(places.values()), max(places.values())], float)
            else:
                rows = sorted(rows, key=lambda row: places[str(row[key])])
                across = np.array([places[str(row[key])] for row in rows], float)
            draw_line(panel, rows, name, across, style)
        if len(places) <= _MOST_TICKS or not numeric:
            spacing = np.diff(sorted(map(float, places.values()))).min(initial=np.inf) / max(
                np.ptp(list(places.values())), 1e-30
            )
            is_crowded = max(map(len, places)) > 24 * spacing  # A panel is about so many letters wide.
            if not (numeric and is_crowded):
                panel.set_xticks(list(places.values()), map(literal, places), rotation=45 * is_crowded)
    return with_legend(figure, legend)


def _against_information(curves: Sequence[Curve], names: Sequence[str]) -> Figure:
    """A line for each receiver and SNR, along which the frame's settings change: what sensing costs the link."""
    curves, names = _measured(curves, names)
    lines: dict[tuple[str, str], tuple[Curve, list[Row]]] = {}
    for curve in curves:
        kept = {key: word for key, word in curve.labels.items() if not key.startswith("frame.")}
        for row in curve.rows():
            line = replace(curve, labels=kept | {"snr_db": f"{row['snr_db']:g} dB"})
            lines.setdefault((line.receiver, line.setting), (line, []))[1].append(row)
    figure, axes = panels(len(names))
    styles, legend = styles_of([line for line, _ in lines.values()])
    for panel, name in zip(axes, names, strict=True):
        prepare(panel, "information", name)
        for (_, rows), style in zip(lines.values(), styles, strict=True):
            draw_line(panel, rows, name, column(rows, "information"), style)
    return with_legend(figure, legend)


def _against_speed(curves: Sequence[Curve]) -> Figure:
    """BER against Eb/N0 at the highest speed, and against speed at one Eb/N0 that all curves reach."""
    groups: dict[tuple[str, str], dict[float, Curve]] = {}
    for curve in curves:
        if (speed := curve.progress.config["scenario"].get("speed")) is None:
            raise InputError("the speed figure needs a sweep over scenario.speed")
        curve = replace(curve, labels={key: word for key, word in curve.labels.items() if key != "scenario.speed"})
        groups.setdefault((curve.receiver, curve.setting), {})[float(speed)] = curve
    fastest = [group[max(group)] for group in groups.values()]
    spans = np.array([(min(values), max(values)) for values in (_column(curve, "ebn0_db") for curve in curves)])
    ebn0 = round((spans[:, 0].max() + 2 * spans[:, 1].min()) / 3)
    figure, (left, right) = panels(2)
    styles, legend = styles_of(fastest)
    left.set(
        xlabel=LABELS["ebn0_db"], ylabel=LABELS["ber"], yscale="log", title=f"At {max(map(max, groups.values())):g} m/s"
    )
    right.set(xlabel="Speed (m/s)", ylabel=LABELS["ber"], yscale="log", title=f"At Eb/N0 = {ebn0} dB, interpolated")
    for curve, group, style in zip(fastest, groups.values(), styles, strict=True):
        draw_line(left, curve.rows(), "ber", _column(curve, "ebn0_db"), style)
        low, value, high = (
            np.exp(
                [
                    np.interp(ebn0, _column(c, "ebn0_db"), np.log(_column(c, name) + 1e-12))
                    for _, c in sorted(group.items())
                ]
            )
            for name in ("ber_low", "ber", "ber_high")
        )
        right.errorbar(sorted(group), value, [value - low, high - value], elinewidth=0.6, linewidth=1.3, **style)
    return with_legend(figure, legend)


def _convergence(curves: Sequence[Curve]) -> Figure:
    figure, (left, middle, right) = panels(3)
    styles, legend = styles_of(curves)
    for curve, style in zip(curves, styles, strict=True):
        sums = total(curve.progress.counted(curve.progress.snrs[0]))
        layers = range(sum(key.startswith("objective@") for key in sums))
        if not layers:
            raise InputError("the convergence figure needs an iterating receiver and trace=true")
        names = ("objective", "penalty", "inner_iterations", "running")
        objective, penalty, inner, running = (
            np.array([sums[f"{name}@{t}"] for t in layers]) / sums["frames"] for name in names
        )
        # The growing penalty swamps the objective. Adding rho D makes it vanish for decided symbols.
        shifted = objective + penalty * build_frame(curve.progress.config["frame"]).num_symbols
        inner = inner / np.where(running > 0.05, running, np.nan)
        line: dict[str, Any] = style | {"marker": ""}
        for panel, values in ((left, objective), (middle, shifted), (right, inner)):
            panel.plot(np.add(layers, 1), values, **line)
    left.set(xlabel="Outer iteration", ylabel="Mean objective", yscale="symlog")
    middle.set(xlabel="Outer iteration", ylabel=r"Mean objective + $\rho D$")
    right.set(xlabel="Outer iteration", ylabel="Mean inner iterations", ylim=(0, None))
    return with_legend(figure, legend)


def _example(curves: Sequence[Curve]) -> Figure:
    example = curves[0].progress.example
    if example is None:
        raise InputError("the example figure needs a run with figures=[example]")
    figure, (left, right) = panels(2)
    for name, marker, colour in (("truth", "o", COLOURS[0]), ("estimate", "+", COLOURS[1])):
        delay, doppler, gain = example[name]
        face = {"facecolors": "none", "edgecolors": colour} if marker == "o" else {"color": colour}
        left.scatter(doppler, delay, 40 + 160 * np.array(gain), marker=marker, label=name, **face)  # type: ignore[arg-type]
    frame = build_frame(curves[0].progress.config["frame"])
    left.set(xlim=frame.doppler_window, ylim=frame.delay_window, title=f"Paths found by {literal(curves[0].receiver)}")
    left.legend()
    right.grid(False)
    right.set(title="Received grid")
    figure.colorbar(right.imshow(example["grid"], origin="lower", aspect="auto"), label="Magnitude")
    for panel in (left, right):
        panel.set(xlabel="Doppler (bins)", ylabel="Delay (bins)")
    return figure


def _tradeoff(curves: Sequence[Curve]) -> Figure:
    figure, axes = panels(2)
    styles, legend = styles_of(curves)
    for panel, name in zip(axes, ("ber", "nmse_db"), strict=True):
        prepare(panel, "Time per frame (ms)", name)
        panel.set_xscale("log")
        for curve, style in zip(curves, styles, strict=True):
            draw_line(panel, curve.rows(), name, 1e3 * _column(curve, "seconds_per_frame"), style | {"markersize": 5})
    return with_legend(figure, legend)


FIGURES: dict[str, Callable[[Sequence[Curve]], Figure]] = {
    **{name: partial(_against_snr, names=names) for name, names in _PANELS.items()},
    "ebn0": partial(_against_snr, names=["ber", "delay_rmse", "nmse_db"], across="ebn0_db"),
    "speed": _against_speed,
    "convergence": _convergence,
    "example": _example,
    "tradeoff": _tradeoff,
    "roc": roc_figure,
}


def figure_names(names: Sequence[str] | str) -> list[str]:
    """The checked names of figures."""
    return [
        choice("figure", name, FIGURES)
        for name in (names if isinstance(names, Sequence) and not isinstance(names, str) else [names])
    ]


def _with_panels(curves: Sequence[Curve], name: str, shown: Sequence[str], folder: Path, x: str | None) -> Path:
    if x is None and name == "resolution":
        x = next((key for key in _GAPS if key in curves[0].swept), None)
    if x == "information":
        return save(_against_information(curves, shown), folder / f"{name}_by_{x}")
    if x is None or x in SNR_AXES:
        return save(_against_snr(curves, shown, x or ("ebn0_db" if name == "bler" else "snr_db")), folder / name)
    return save(_against_key(curves, shown, x), folder / f"{name}_by_{x.rpartition('.')[2]}")


def draw(
    curves: Sequence[Curve],
    folder: Path,
    names: Sequence[str] | None = None,
    x: str | None = None,
    panels: Sequence[str] | str | None = None,
) -> Iterator[Path]:
    """Write the named figures, or else all that the results allow, and yield the paths of the PNGs.

    Args:
        x: what to draw against, in place of each figure's own choice.
        panels: the figures of merit for one figure, in place of its own.
    """
    if panels is not None:
        merits = [name for name in LABELS if name not in SNR_AXES]
        shown = [choice("panel", one, merits) for one in (panels if isinstance(panels, list | tuple) else [panels])]
        if not shown or (missing := [name for name in shown if not _with(curves, name)]):
            raise InputError(f"these results have no {missing[0]}" if shown else "panels is empty")
        if len(chosen := ["panels"] if names is None else figure_names(names)) != 1 or chosen[0] not in (
            *_PANELS,
            "panels",
        ):
            raise InputError(f"panels are those of one figure: leave figures out, or name one of {', '.join(_PANELS)}")
        yield _with_panels(curves, chosen[0], shown, folder, x)
        return
    if names is None:
        needs = {"ber": "ber", "bler": "bler", "detection": "delay_rmse", "sensing": "nmse_db", "angle": "azimuth_rmse"}
        names = [name for name, shown in needs.items() if _with(curves, shown)]
        configs = [curve.progress.config for curve in curves]
        names += (
            ["convergence"]
            if x is None and all(c["trace"] and c["receiver"].get("layers", 0) > 0 for c in configs)
            else []
        )
    for name in figure_names(names):
        if name == "bler" and not _with(curves, name):
            raise InputError("the bler figure needs a run with code=ldpc")
        if name in _PANELS:
            yield _with_panels(curves, name, _PANELS[name], folder, x)
        elif x is None or x == "snr_db":
            if name == "roc":
                write_csv(folder / "roc.csv", roc_table(curves))
            yield save(FIGURES[name](curves), folder / name)
        else:
            raise InputError(f"the figure {name} has an axis of its own: with x=, choose from {', '.join(_PANELS)}")
