"""Detection against false alarms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from otfs_torch.errors import InputError
from otfs_torch.experiments.results import Curve, Row
from otfs_torch.experiments.roc import roc_rows
from otfs_torch.experiments.tally import total
from otfs_torch.plots.canvas import panels
from otfs_torch.plots.lines import LABELS, Style, column, styles_of, with_legend


def _lines(curves: Sequence[Curve]) -> list[tuple[Curve, float, list[Row]]]:
    points = [
        (curve, snr, curve.reported(total(curve.progress.counted(snr))))
        for curve in curves
        for snr in curve.progress.snrs
    ]
    if not (lines := [(curve, snr, roc_rows(sums)) for curve, snr, sums in points if sums.get("ranked")]):
        raise InputError("the roc figure needs a receiver that reports paths, run under release 0.4 or later")
    return lines


def roc_table(curves: Sequence[Curve]) -> list[Row]:
    heads = (({"receiver": c.receiver, "setting": c.setting, "snr_db": snr}, rows) for c, snr, rows in _lines(curves))
    return [head | row for head, rows in heads for row in rows]


def roc_figure(curves: Sequence[Curve]) -> Figure:
    """A line for each receiver and SNR. The second panel is all that frames without a target can show."""
    lines = _lines(curves)
    styles, legend = styles_of([replace(c, labels={**c.labels, "snr_db": f"{snr:g} dB"}) for c, snr, _ in lines])
    has_targets = any(np.isfinite(column(rows, "detection_rate")).any() for *_, rows in lines)
    figure, axes = panels(1 + has_targets)
    false = "False alarms a frame"
    axes[-1].set(xlabel="Least score of a reported path", ylabel=false, xscale="symlog")
    for (*_, rows), style in zip(lines, styles, strict=True):
        line: Style = style | {"marker": "", "linewidth": 1.1}
        alarms = column(rows, "false_alarms_per_frame")
        axes[-1].plot(column(rows, "threshold"), alarms, **line)
        if has_targets:
            axes[0].plot(alarms, column(rows, "detection_rate"), **line)
    # Linear below one alarm in the whole run, so that none has a place too.
    least = min(
        (row["false_alarms_per_frame"] for *_, rows in lines for row in rows if row["false_alarms_per_frame"]),
        default=1,
    )
    axes[-1].set_yscale("symlog", linthresh=least)
    axes[-1].set_ylim(bottom=0)
    if has_targets:
        axes[0].set_xscale("symlog", linthresh=least)
        axes[0].set(xlabel=false, ylabel=LABELS["detection_rate"], xlim=(0, None))
    return with_legend(figure, legend)
