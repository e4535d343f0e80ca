"""`otfs-torch simulate`: a Monte Carlo job, and the report at the end of a sweep."""

import math
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from otfs_torch.commands.plot import report
from otfs_torch.config import Config
from otfs_torch.errors import InputError
from otfs_torch.experiments.monte_carlo import simulate
from otfs_torch.experiments.progress import FILE_NAME
from otfs_torch.experiments.results import curves_of, table, write_csv
from otfs_torch.plots.curves import draw, figure_names


def run(config: Config, folder: Path, in_sweep: bool) -> float:
    """Write the job's results, and return the `objective` for a sweeper to minimise."""
    names = None if config["figures"] is None else figure_names(config["figures"])
    if not isinstance(config["objective"], dict):
        raise InputError("objective must map columns of results.csv to weights, such as {ber:1}")
    curves = curves_of([simulate(config, folder)])
    rows = curves[0].rows()
    write_csv(folder / "results.csv", rows)
    if not rows:  # More shards than batches.
        return math.nan
    if not in_sweep:
        print(table(rows))
        print("wrote", folder / "results.csv", *(path.name for path in draw(curves, folder, names)))
    if unknown := config["objective"].keys() - rows[0].keys():
        raise InputError(f"objective: results.csv has no column {min(unknown)}")
    return float(sum(weight * row[name] for name, weight in config["objective"].items() for row in rows) / len(rows))


class ReportSweep(Callback):
    """Gather a sweep's jobs once the last has ended."""

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        if any(folder.rglob(FILE_NAME)):
            report(folder, config.figures, config.baseline)
