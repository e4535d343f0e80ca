"""Figures of Monte Carlo results, with 95% intervals."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, count, cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from otfs_torch.config import build_frame
from otfs_torch.errors import InputError, choice
from otfs_torch.experiments.results import Curve
from otfs_torch.experiments.tally import total
from otfs_torch.plots.canvas import COLOURS, literal, panels, save

_MARKERS = "os^DPX*<>p"  # One more than the colours, so that 90 pairs differ.
_LABELS = {
    "snr_db": "SNR (dB)",
    "ebn0_db": "Eb/N0 (dB)",
    "ber": "Bit error rate",
    "detection_rate": "Detection rate",
    "false_alarm_rate": "False alarms per estimate",
    "delay_rmse": "Delay RMSE (bins)",
    "doppler_rmse": "Doppler RMSE (bins)",
    "nmse_db": "Channel NMSE (dB)",
}


def _styles(curves: Sequence[Curve]) -> tuple[list[dict[str, Any]], list[Line2D]]:
    """A colour for each receiver and a line for each setting, or the reverse where settings are more."""
    names = [[literal(curve.receiver) for curve in curves], [literal(curve.setting) for curve in curves]]
    by_colour, by_line = sorted(names, key=lambda side: -len(set(side)))
    colours = dict(zip(dict.fromkeys(by_colour), zip(cycle(COLOURS), cycle(_MARKERS)), strict=False))
    dashes = chain(("-", "--", ":", "-."), ((0, (5, 1, *(1, 1) * dots)) for dots in count(2)))
    lines: dict[str, Any] = dict(zip(dict.fromkeys(by_line), dashes, strict=False))
    styles = [
        {"color": colours[one][0], "marker": colours[one][1], "linestyle": lines[other], "markersize": 4}
        for one, other in zip(by_colour, by_line, strict=True)
    ]
    legend = [Line2D([], [], color=c, marker=m, markersize=4, label=name) for name, (c, m) in colours.items() if name]
    return styles, legend + [Line2D([], [], color="0.3", linestyle=v, label=k) for k, v in lines.items() if k]


def _legend(figure: Figure, handles: Sequence[Any]) -> Figure:
    figure.legend(handles=handles, loc="outside right upper", frameon=False, fontsize=9)
    return figure


def _column(curve: Curve, name: str) -> np.ndarray:
    return np.array([row[name] for row in curve.rows()], dtype=float)


def _draw(panel: Axes, curve: Curve, name: str, across: np.ndarray, style: dict[str, Any]) -> bool:
    """One curve. On a log axis a point without events is drawn as its upper limit; returns whether any was."""
    value, low, high = (_column(curve, name + suffix) for suffix in ("", "_low", "_high"))
    empty = (value == 0) & (panel.get_yscale() == "log")
    shown = np.where(empty, np.nan, value)
    if np.isfinite(shown).any():
        panel.errorbar(across, shown, np.abs([shown - low, high - shown]), elinewidth=0.6, linewidth=1.3, **style)
    if (limits := empty & (high > 0)).any():
        panel.plot(across[limits], high[limits], "v", color=style["color"], markerfacecolor="none")
    return bool(limits.any())


_UPPER_LIMIT = {
    "linestyle": "",
    "marker": "v",
    "color": "0.3",
    "markerfacecolor": "none",
    "label": "none seen: upper limit",
}


def _against_snr(curves: Sequence[Curve], names: Sequence[str], across: str = "snr_db") -> Figure:
    figure, axes = panels(len(names))
    (styles, legend), limits, bounded = _styles(curves), False, {}
    for panel, name in zip(axes, names, strict=True):
        scale = "linear" if name in ("detection_rate", "nmse_db") else "log"
        panel.set(xlabel=_LABELS[across], ylabel=_LABELS[name], yscale=scale)
        for curve, style in zip(curves, styles, strict=True):
            limits |= _draw(panel, curve, name, _column(curve, across), style)
        if "mse" in name:
            # The bound is over the targets that a receiver detected: one receiver's for each setting.
            bounded = {c.setting: (c, s) for c, s in zip(curves, styles, strict=True) if _sensing([c])}
            for curve, style in bounded.values():
                bound = _column(curve, "nmse_crb_db" if name == "nmse_db" else name.replace("rmse", "crb"))
                panel.plot(_column(curve, across), bound, color=style["color"], linewidth=4, alpha=0.25)
    legend += [Line2D([], [], color="0.3", linewidth=4, alpha=0.25, label="Cram\xe9r-Rao bound")] * bool(bounded)
    return _legend(figure, legend + [Line2D([], [], **_UPPER_LIMIT)] * limits)  # type: ignore[arg-type]


def _against_speed(curves: Sequence[Curve]) -> Figure:
    """BER against Eb/N0 at the highest speed, and against speed at one Eb/N0 that all curves reach."""
    groups: dict[tuple[str, str], dict[float, Curve]] = {}
    for curve in curves:
        if (speed := curve.progress.config["scenario"].get("speed")) is None:
            raise InputError("the speed figure needs a sweep over scenario.speed")
        setting = ", ".join(word for word in curve.setting.split(", ") if word.split("=")[0] != "speed")
        groups.setdefault((curve.receiver, setting), {})[float(speed)] = curve
    fastest = [replace(group[max(group)], setting=setting) for (_, setting), group in groups.items()]
    spans = np.array([(min(values), max(values)) for values in (_column(curve, "ebn0_db") for curve in curves)])
    ebn0 = round((spans[:, 0].max() + 2 * spans[:, 1].min()) / 3)
    (figure, (left, right)), (styles, legend) = panels(2), _styles(fastest)
    left.set(
        xlabel=_LABELS["ebn0_db"],
        ylabel=_LABELS["ber"],
        yscale="log",
        title=f"At {max(map(max, groups.values())):g} m/s",
    )
    right.set(xlabel="Speed (m/s)", ylabel=_LABELS["ber"], yscale="log", title=f"At Eb/N0 = {ebn0} dB, interpolated")
    for curve, group, style in zip(fastest, groups.values(), styles, strict=True):
        _draw(left, curve, "ber", _column(curve, "ebn0_db"), style)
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
    return _legend(figure, legend)


def _convergence(curves: Sequence[Curve]) -> Figure:
    figure, (left, middle, right) = panels(3)
    styles, legend = _styles(curves)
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
    right.set(xlabel="Outer iteration", ylabel="Mean inner iterations of running frames", ylim=(0, None))
    return _legend(figure, legend)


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
    (styles, legend), limits = _styles(curves), False
    for panel, name in zip(axes, ("ber", "nmse_db"), strict=True):
        scale = "log" if name == "ber" else "linear"
        panel.set(xlabel="Time per frame (ms)", ylabel=_LABELS[name], xscale="log", yscale=scale)
        for curve, style in zip(curves, styles, strict=True):
            limits |= _draw(panel, curve, name, 1e3 * _column(curve, "seconds_per_frame"), style | {"markersize": 7})
    return _legend(figure, legend + [Line2D([], [], **_UPPER_LIMIT)] * limits)  # type: ignore[arg-type]


FIGURES: dict[str, Callable[[Sequence[Curve]], Figure]] = {
    "ber": lambda curves: _against_snr(curves, ["ber"]),
    "detection": lambda curves: _against_snr(_sensing(curves), ["detection_rate", "false_alarm_rate"]),
    "sensing": lambda curves: _against_snr(_sensing(curves), ["delay_rmse", "doppler_rmse", "nmse_db"]),
    "ebn0": lambda curves: _against_snr(
        curves, ["ber", *["delay_rmse", "nmse_db"] * bool(_sensing(curves))], "ebn0_db"
    ),
    "speed": _against_speed,
    "convergence": _convergence,
    "example": _example,
    "tradeoff": _tradeoff,
}


def _sensing(curves: Sequence[Curve]) -> list[Curve]:
    """Those of receivers that estimate paths."""
    return [c for c in curves if any(not math.isnan(row["delay_rmse"]) for row in c.rows())]


def figure_names(names: Sequence[str] | str) -> list[str]:
    """The checked names of figures."""
    return [
        choice("figure", name, FIGURES)
        for name in (names if isinstance(names, Sequence) and not isinstance(names, str) else [names])
    ]


def draw(curves: Sequence[Curve], folder: Path, names: Sequence[str] | None = None) -> Iterator[Path]:
    """Write the named figures, or else all that the results allow, and yield the paths of the PNGs."""
    if names is None:
        names = ["ber", *["detection", "sensing"] * bool(_sensing(curves))]
        names += ["convergence"] * all(
            c.progress.config["trace"] and c.progress.config["receiver"].get("layers", 0) > 0 for c in curves
        )
    for name in figure_names(names):
        yield save(FIGURES[name](curves), folder / name)
