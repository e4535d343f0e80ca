"""Gathering the jobs under a folder into curves and tables."""

import csv
import io
import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

from otfs_torch.config import build_frame, build_sounding
from otfs_torch.errors import InputError, check_keys, warn
from otfs_torch.experiments.identity import OF_THE_FRAMES, identity_of
from otfs_torch.experiments.progress import FILE_NAME, Progress
from otfs_torch.experiments.seeds import by_recipe, mean_job, with_scatter
from otfs_torch.experiments.tally import BY_TRANSMITTER, Tally, paired, summarise, total, without_sensing
from otfs_torch.receivers.stored.migration import ADDED
from otfs_torch.support.files import check_replaceable, write_text
from otfs_torch.support.nested import flattened
from otfs_torch.waveform import Frame
from otfs_torch.waveform.layout import MAX_TRANSMITTERS
from otfs_torch.waveform.own_transform import STORED

Row = dict[str, Any]
_SHOWN = {
    "receiver": "receiver",
    "setting": "setting",
    "snr_db": "SNR dB",
    "frames": "frames",
    "training_seeds": "seeds",
    "bit_errors": "errors",
    **{f"{BY_TRANSMITTER}{t}": f"of {t}" for t in range(MAX_TRANSMITTERS)},
    "ber": "BER",
    "information": "bit/cell",
    "bler": "BLER",
    "goodput": "bit/s/Hz",
    "detection_rate": "detected",
    "false_alarm_rate": "false",
    "gospa": "GOSPA",
    "delay_over_crb": "delay/CRB",
    "doppler_over_crb": "Doppler/CRB",
    "azimuth_over_crb": "angle/CRB",
    "nmse_db": "NMSE dB",
    "median_nmse_db": "median",
    "misfit_rate": "misfit",
    "iterations_per_frame": "iterations",
}
_OUR_COLUMNS = re.compile(rb"receiver.{1,3}(setting|ms_per_frame)|val_loss|\bresult$|\bseeds\b")
_SHORT = {
    "scenario.targets": "P",
    "scenario.separation": "\N{GREEK SMALL LETTER KAPPA}",
    "receiver.layer.penalty.growth": "c",
}


def data_snr_db(frame: Frame, snr_db: float, snr_of: str) -> float:
    """A data symbol's energy over the noise, if `snr_db` is that or, with `total`, the frame's mean power over it."""
    return snr_db - (10 * math.log10(frame.mean_power) if snr_of == "total" else 0)


@dataclass(frozen=True)
class Curve:
    """One receiver in one setting, with all its shards.

    Attributes:
        labels: for each key that sets it apart from the other curves, its value in a few words.
        swept: the keys that differ between any of the curves.
        seeds: if `progress` is the mean over several seeds of training, the job of each.
    """

    receiver: str
    labels: Mapping[str, str]
    progress: Progress
    swept: Sequence[str] = ()
    seeds: Sequence[Progress] = ()

    @property
    def setting(self) -> str:
        return ", ".join(self.labels.values())

    @cached_property
    def values(self) -> dict[str, Any]:
        """Its settings by dotted key, with the name of the preset under each group's own key."""
        config = self.progress.config
        return flattened({key: value for key, value in config.items() if key != "chosen"}) | config.get("chosen", {})

    def reported(self, sums: Tally) -> Tally:
        """The sums to draw figures from. Those on the paths would say nothing of a bound that is told them."""
        return without_sensing(sums) if self.progress.config["receiver"].get("told") == "paths" else sums

    def rows(self) -> list[Row]:
        """One for each SNR that has frames."""
        config = self.progress.config
        rows = []
        frame = build_frame(config["frame"])
        sent = list(filter(None, (frame, build_sounding(config, frame))))
        energy = sum((part.length - part.padding) * part.mean_power * part.transmitters for part in sent)
        described = flattened({"scenario": config["scenario"]}) | {
            "modulation": frame.constellation.name,
            "seed": config["seed"],
        }
        described |= {key: self.values.get(key) for key in self.swept}
        in_metres = [
            ("range_rmse_m", "delay_rmse", frame.delay_resolution * frame.wave_speed),
            ("speed_rmse_mps", "doppler_rmse", frame.doppler_resolution * frame.wavelength),
        ]
        for snr in self.progress.snrs:
            if tallies := self.progress.counted(snr):
                bits = tallies[0].get("block_bits", tallies[0]["frames"] * frame.num_bits) / tallies[0]["frames"]
                ebn0 = data_snr_db(frame, snr, config.get("snr_of", "data")) + 10 * math.log10(energy / bits)
                head = {"receiver": self.receiver, "setting": self.setting, "snr_db": snr, "ebn0_db": ebn0}
                tail = {"version": self.progress.version, "config": self.progress.fingerprint}
                each = [summarise(self.reported(total(job.counted(snr)))) for job in self.seeds]
                row = with_scatter(summarise(self.reported(total(tallies))), each)
                if "bler" in row:  # In information bits a sample, which is bit/s/Hz.
                    most = bits / sum(part.length for part in sent)
                    ends = {"": "", "_low": "_high", "_high": "_low"}
                    row |= {f"goodput{end}": most * max(1 - row[f"bler{other}"], 0) for end, other in ends.items()}
                for (name, source, factor), end in product(in_metres, ("", "_low", "_high")):
                    row[name + end] = factor * row[source + end]
                rows.append(head | row | described | tail)
        return rows


def curves_of(jobs: Iterable[Progress]) -> list[Curve]:
    """Merge the shards and SNRs of equal jobs, and name each result by the settings that differ."""
    merged: dict[tuple[str, str], Progress] = {}
    for job in jobs:
        whole = merged.setdefault((job.config["label"] or job.config["receiver"]["name"], job.fingerprint), job)
        if whole is not job:
            whole.absorb(job)
            whole.config["snr_db"] = sorted({*whole.snrs, *job.snrs})
            whole.config["frames"] = max(whole.config["frames"], job.config["frames"])
    groups = by_recipe((name, job) for (name, _), job in merged.items())
    means = [mean_job(group) for _, group in groups]
    flats = [(name, flattened(identity_of(job.config))) for (name, _), job in zip(groups, means, strict=True)]
    # A default is left out of a job's identity, and is still a value of a sweep.
    defaults = {key: value for key, value in ADDED.items() if any(key in flat for _, flat in flats)}
    flats = [(name, defaults | flat) for name, flat in flats]

    def differs(key: str, name: str) -> bool:
        # Receivers differ in most of their own settings, and links in their frames; those count only under one name.
        own = ("receiver.", "batch_size", *["frame."] * all(job.config.get("link") for job in merged.values()))
        peers = (flat for other, flat in flats if other == name or not key.startswith(own))
        return len({json.dumps(flat.get(key)) for flat in peers}) > 1

    curves = []
    for (name, flat), job, (_, group) in zip(flats, means, groups, strict=True):
        keys = [key for key in flat if differs(key, name)]
        if flat.get("scenario.targets") == 1 and "scenario.targets" in keys and "scenario.separation" in keys:
            keys.remove("scenario.separation")
        if "receiver.weights" in keys and _told_apart(name, flats, [key for key in keys if key != "receiver.weights"]):
            keys.remove("receiver.weights")
        presets = _presets_that_differ(job, means)
        keys = [
            key
            for key in keys
            if (group_ := key.partition(".")[0]) not in presets or _varies_within(key, group_, job, means)
        ]
        labels = presets | {key: f"{_SHORT.get(key, key.split('.')[-1])}={flat[key]}" for key in keys}
        labels |= {key: str(flat[key]).upper() for key in keys if key == "frame.modulation"}
        if str(own := flat.get("frame.waveform")).startswith(STORED) and "frame.waveform" in labels:
            labels["frame.waveform"] = str(own).split()[1]  # Its class, without the digest.
        curves.append(Curve(name, labels, job, seeds=group * (len(group) > 1)))
    swept = [
        key
        for key in ("frame", "scenario", "hardware", "interferer", "clutter")
        if len({c.values.get(key) for c in curves}) > 1
    ]
    swept += dict.fromkeys(
        key for (name, _), c in zip(flats, curves, strict=True) for key in c.values if differs(key, name)
    )
    seen = Counter((curve.receiver, curve.setting) for curve in curves)
    twins = [{"run": f"run {c.progress.fingerprint[:6]}"} if seen[c.receiver, c.setting] > 1 else {} for c in curves]
    return [replace(c, labels={**c.labels, **twin}, swept=swept) for c, twin in zip(curves, twins, strict=True)]


def _presets_that_differ(job: Progress, jobs: Sequence[Progress]) -> dict[str, str]:
    """Its preset of each group in which the jobs differ. That name stands for all the keys that it sets."""
    chosen = [one.config.get("chosen", {}) for one in (job, *jobs)]
    groups = (
        group for group in ("scenario", "hardware", "interferer", "clutter") if all(group in one for one in chosen)
    )
    return {group: str(chosen[0][group]) for group in groups if len({str(one[group]) for one in chosen}) > 1}


def _varies_within(key: str, group: str, job: Progress, jobs: Sequence[Progress]) -> bool:
    """Whether a key differs among the jobs that have this one's preset of the `group`."""
    alike = (one.config for one in jobs if one.config["chosen"][group] == job.config["chosen"][group])
    return len({json.dumps(flattened(config).get(key)) for config in alike}) > 1


def _told_apart(name: str, flats: Sequence[tuple[str, Mapping[str, Any]]], keys: Sequence[str]) -> bool:
    """Whether these keys alone tell all the curves of one receiver apart."""
    values = [json.dumps([flat.get(key) for key in keys]) for other, flat in flats if other == name]
    return len(set(values)) == len(values)


def gather(folder: Path) -> list[Curve]:
    """The curves of every job at or below `folder`."""
    paths = sorted(folder.rglob(FILE_NAME), key=lambda path: (len(str(path)), path))
    curves = [curve for curve in curves_of(map(Progress.load, paths)) if curve.progress.batches]
    if not curves:
        raise InputError(f"{folder} holds no results of `otfs-torch simulate`")
    for curve in curves:
        frames = curve.progress.config["frames"]
        complete = [row for row in curve.rows() if row["frames"] == frames or curve.progress.enough(row)]
        if len(complete) < len(curve.progress.snrs):
            warn(f"{curve.receiver} {curve.setting} is unfinished, or some of its shards are missing")
    return curves


def _sent(job: Progress) -> list[Any]:
    """The settings of a code that decide what goes out, and not only how it is decoded."""
    code = {"standard": False} | (job.config.get("code") or {})
    return [code.get(key) for key in ("name", "rate", "k", "crc", "scramble", "own", "standard")]


def _ratios(curve: Curve, base: Curve, snr: float) -> Row:
    mine, theirs = curve.progress, base.progress
    both = [(a, b) for n, a in mine.finished(snr).items() if (b := theirs.done(snr, mine.batch(n)))]
    ours = [curve.reported(a) for a, _ in both]
    others = [base.reported(b) for _, b in both]
    row: Row = {"frames": int(sum(a["frames"] for a, _ in both))}
    for figure, column in (
        ("ber", "ber_ratio"),
        ("nmse_db", "nmse_ratio"),
        *([("bler", "bler_ratio")] if mine.config.get("code") else []),
    ):
        row |= dict(zip((column, f"{column}_low", f"{column}_high"), paired(ours, others, figure), strict=True))
    return row


def paired_rows(curves: Sequence[Curve], baseline: str) -> list[Row]:
    """Bit errors and channel error of each curve over those of the receiver `baseline`, on the same frames."""
    bases = [curve for curve in curves if curve.receiver == baseline]
    rows = []
    if not bases:
        raise InputError(f"baseline={baseline} is none of {', '.join(dict.fromkeys(c.receiver for c in curves))}")
    for base in bases:
        for curve in curves:
            mine, theirs = curve.progress, base.progress
            if (
                curve is base
                or any(mine.identity.get(key) != theirs.identity.get(key) for key in OF_THE_FRAMES)
                or _sent(mine) != _sent(theirs)
            ):
                continue
            for snr in mine.snrs:
                row = {"receiver": curve.receiver, "setting": curve.setting, "baseline": baseline, "snr_db": snr}
                each = [_ratios(replace(curve, progress=job), base, snr) for job in curve.seeds]
                others = [_ratios(curve, replace(base, progress=job), snr) for job in base.seeds]
                rows.append(row | with_scatter(with_scatter(_ratios(curve, base, snr), others), each))
    return rows


def is_table(contents: bytes) -> bool:
    """Whether a file begins as the tables of `simulate`, `train` and `bench` do."""
    return bool(_OUR_COLUMNS.search(contents.partition(b"\n")[0])) or not contents.strip()


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    """What was not measured is left empty. Text that a spreadsheet would run as a formula gets an apostrophe."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    write_text(check_replaceable(path, is_table), text.getvalue())


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r")):
        return "'" + value
    return "" if _missing(value) else value


def _missing(value: Any) -> bool:
    return value is None or value == "" or (isinstance(value, float) and math.isnan(value))


def write_latex(path: Path, rows: Sequence[Row], columns: object) -> None:
    """A table in the style of booktabs, of these `columns` and of those that tell the rows apart."""
    from tabulate import tabulate

    names = list(map(str, columns if isinstance(columns, list | tuple) else [columns]))
    check_keys(names, {key for row in rows for key in row}, "table: ")
    shown = [
        key
        for key in dict.fromkeys(("receiver", "setting", "snr_db", *names))
        if any(row.get(key) != "" for row in rows)
    ]
    cells = [[None if _missing(row.get(key)) else row[key] for key in shown] for row in rows]
    text = tabulate(cells, [_SHOWN.get(key, key) for key in shown], "latex_booktabs", floatfmt=".3g", missingval="-")
    write_text(check_replaceable(path, lambda held: held.startswith(b"\\begin{tabular}")), text + "\n")


def table(rows: Sequence[Row], titles: Mapping[str, str] = _SHOWN) -> str:
    """Aligned text of the columns in `titles` that hold anything."""

    def text(value: Any) -> str:
        if _missing(value):
            return "-"
        if isinstance(value, float):
            return f"{value:.0f}" if abs(value) >= 100 else f"{value:.2e}" if 0 < abs(value) < 0.01 else f"{value:.3g}"
        return str(value)

    kept = [key for key in titles if not all(_missing(row.get(key)) for row in rows)]
    columns = [[titles[key], *(text(row.get(key)) for row in rows)] for key in kept]
    aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join("  ".join(line) for line in zip(*aligned, strict=True))
