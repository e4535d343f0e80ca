"""`otfs-torch plot`: tables and figures of a run or a sweep, or the targets in a result of `receive` or `sense`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from otfs_torch.config import Config
from otfs_torch.errors import InputError, check_keys, text
from otfs_torch.experiments.results import Curve, gather, paired_rows, table, write_csv, write_latex
from otfs_torch.plots.canvas import printed_in, save
from otfs_torch.plots.curves import SNR_AXES, draw
from otfs_torch.plots.plan import plan_figure
from otfs_torch.plots.power_map import power_map_figure
from otfs_torch.plots.radar import link_figure, map_figure, tracks_figure
from otfs_torch.plots.sensing import draw_result
from otfs_torch.plots.spectrogram import spectrogram_figure
from otfs_torch.plots.targets import targets_figure
from otfs_torch.recordings.result_file import Record, read_result
from otfs_torch.support.files import reading


def _relabelled(curves: Sequence[Curve], labels: object) -> list[Curve]:
    """With the user's words: a list for the receivers or the curves in order, or a mapping from the present words."""
    receivers = list(dict.fromkeys(curve.receiver for curve in curves))
    if isinstance(labels, list) and len(labels) == len(receivers):
        labels = dict(zip(receivers, labels, strict=True))
    elif isinstance(labels, list) and len(labels) == len(curves):
        return [replace(curve, receiver=str(label), labels={}) for curve, label in zip(curves, labels, strict=True)]
    if not isinstance(labels, dict):
        raise InputError(
            f"labels must be as {{{receivers[0]}:Ours}}, or list a word for each of the {len(curves)} curves"
        )
    words = {str(old): str(new) for old, new in labels.items()}
    present = [*receivers, *dict.fromkeys(word for curve in curves for word in curve.labels.values())]
    if unknown := [old for old in words if old not in present]:
        raise InputError(f"labels: {unknown[0]} is none of {', '.join(present)}")
    return [
        replace(c, receiver=words.get(c.receiver, c.receiver), labels={k: words.get(v, v) for k, v in c.labels.items()})
        for c in curves
    ]


def report(
    folder: Path,
    figures: Sequence[str] | None,
    baseline: str | None,
    out: Path | None = None,
    x: str | None = None,
    panels: Sequence[str] | None = None,
    labels: object = None,
    columns: object = None,
) -> None:
    """Gather the jobs under `folder` into summary.csv and figures, and paired.csv if there is a `baseline`.

    summary.tex gets the `columns`, if any are given.
    """
    curves = gather(folder)
    out = out or folder
    if x is not None and x not in (*SNR_AXES, "information"):
        check_keys([x], {key for curve in curves for key in curve.values})
        curves = [replace(curve, swept=[*curve.swept, x]) for curve in curves]
    shown = curves if labels is None else _relabelled(curves, labels)
    rows = [row for curve in curves for row in curve.rows()]
    write_csv(out / "summary.csv", rows)
    if columns is not None:
        write_latex(out / "summary.tex", rows, columns)
    print(table(rows))
    if baseline is not None and (pairs := paired_rows(curves, baseline)):
        write_csv(out / "paired.csv", pairs)
        print(table(pairs, {name: name for name in pairs[0]}))
    names = (
        curves[0].progress.config["figures"] or None if figures is None and x is None and panels is None else figures
    )
    print("wrote", out / "summary.csv", *(path.name for path in draw(shown, out, names, x, panels)))


def run(config: Config, path: Path) -> None:
    """Plot a folder of `simulate` or a JSON file of `receive` or `sense`."""
    with printed_in(config["columns"]):
        _plot(config, path)


def _draw_frames(result: Record, stem: Path) -> list[Path]:
    figures = {"": targets_figure(result), "_map": map_figure(result) if "map" in result else None}
    figures |= {"_tracks": tracks_figure(result), "_link": link_figure(result)}
    if stored := result.get("power_map"):
        figures["_power"] = power_map_figure(stored, result["frames"][stored["frame"]]["paths"])
    figures |= {"_interference": spectrogram_figure(result["spectrogram"])} if "spectrogram" in result else {}
    if "transmitter_m" in result:
        targets = [path for frame in result["frames"] for path in frame["paths"] if not path["direct"]]
        figures["_plan"] = plan_figure(result["transmitter_m"], targets)
    return [save(figure, stem.with_name(stem.name + end)) for end, figure in figures.items() if figure]


def _plot(config: Config, path: Path) -> None:
    out = None if config["out"] is None else Path(text("out", config["out"]))
    if path.is_dir():
        x = None if config["x"] is None else text("x", config["x"])
        report(path, config["figures"], config["baseline"], out, x, config["panels"], config["labels"], config["table"])
    elif path.exists():
        if any(config[key] is not None for key in ("figures", "baseline", "x", "panels", "labels", "table")):
            raise InputError(
                f"x, figures, panels, labels, table and baseline are for a folder of `simulate`, and {path} is a file"
            )
        stem = out or path
        stem = stem.with_suffix("") if stem.suffix.lower() in (".json", ".png", ".pdf") else stem / path.stem
        result = read_result(path)
        with reading(path, "a result of `receive` or `sense`"):
            written = draw_result(result, stem) if "intervals" in result else _draw_frames(result, stem)
        print("wrote", *written)
    else:
        raise InputError(f"{path}: no such file or folder")
