"""The summary at the end of a sweep of `train`."""

import csv
import statistics
from pathlib import Path
from typing import Any

import yaml
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from otfs_torch.commands.messages import Failure
from otfs_torch.commands.spelling import key_of
from otfs_torch.experiments.results import Row, table, write_csv
from otfs_torch.experiments.seeds import margin


def _row(folder: Path) -> tuple[Row, Row]:
    """What was typed for one job, and how it ended."""
    words = yaml.safe_load((folder / ".hydra" / "overrides.yaml").read_text(encoding="utf-8"))
    typed = {key_of(word): word.partition("=")[2] for word in words}
    if typed.get("receiver", "").startswith("_"):  # Hydra's name for a file, between the file's and a digest.
        typed["receiver"] = typed["receiver"][1:].rpartition("_")[0]
    result: Row = {}
    for log in sorted(folder.glob("csv/*/metrics.csv"), key=lambda path: (len(str(path)), path)):
        for line in csv.DictReader(log.read_text(encoding="utf-8").splitlines()):
            result |= {key: float(value) for key, value in line.items() if value and key.startswith("val_")}
    names = ("receiver.yaml", "weights.safetensors")
    return typed, result | {"result": next((str(folder / name) for name in names if (folder / name).exists()), "")}


def _over_seeds(rows: list[Row], swept: list[str]) -> list[Row]:
    """The mean of each figure with its 95% interval, for each setting of the other `swept` keys."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple((key, row[key]) for key in swept if key != "seed"), []).append(row)
    means = []
    for setting, group in groups.items():
        means.append(mean := dict(setting) | {"seeds": len(group)})
        for name in [key for key in group[0] if key.startswith("val_") and all(key in row for row in group)]:
            middle = statistics.fmean(values := [row[name] for row in group])
            half = margin(values)
            mean |= {name: middle, f"{name}_low": middle - half, f"{name}_high": middle + half}
    return means


class ReportTrainings(Callback):
    """Write summary.csv: a row a job, with the swept keys, the last validation and the word for `receiver=`.

    A sweep over `seed` also gets seeds.csv, with the means.
    """

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        try:
            records = sorted(folder.glob("*/.hydra/overrides.yaml"), key=lambda path: (len(str(path)), path))
            if jobs := [_row(path.parents[1]) for path in records]:
                swept = [key for key in jobs[0][0] if len({typed.get(key) for typed, _ in jobs}) > 1]
                rows = [{key: typed.get(key) for key in swept} | result for typed, result in jobs]
                write_csv(folder / "summary.csv", rows)
                print(table(rows, {key: key for key in rows[0]}), f"\nwrote {folder / 'summary.csv'}")
                if "seed" in swept:
                    write_csv(folder / "seeds.csv", means := _over_seeds(rows, swept))
                    print(table(means, {key: key for key in means[0]}), f"\nwrote {folder / 'seeds.csv'}")
        except Exception as error:
            raise Failure(error) from None
