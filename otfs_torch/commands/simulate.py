"""`otfs-torch simulate`: a Monte Carlo job, and the report at the end of a sweep."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from otfs_torch.commands.messages import Failure
from otfs_torch.commands.plot import report
from otfs_torch.commands.spelling import key_of
from otfs_torch.config import Config
from otfs_torch.errors import InputError, Interrupted, check_keys, number, warn, whole
from otfs_torch.experiments.monte_carlo import simulate
from otfs_torch.experiments.progress import FILE_NAME
from otfs_torch.experiments.results import curves_of, is_table, table, write_csv, write_latex
from otfs_torch.experiments.tally import COUNTS, MEANS, summarise
from otfs_torch.plots.curves import SNR_AXES, draw, figure_names
from otfs_torch.receivers import receiver_names
from otfs_torch.support.files import check_replaceable, claimed


def _objective(setting: object, has_code: bool) -> dict[str, float]:
    if not isinstance(setting, dict):
        raise InputError("objective must map columns of results.csv to weights, such as {ber:1}")
    coded = ("blocks", "block_errors") if has_code else ()
    columns = [
        *summarise(dict.fromkeys((*COUNTS, *MEANS, *coded), 1.0)),
        *(["goodput"] if coded else []),
        *("snr_db", "ebn0_db", "range_rmse_m", "speed_rmse_mps"),
    ]
    check_keys(setting, columns, "objective.")
    return {name: number(f"objective.{name}", weight) for name, weight in setting.items()} or {"ber": 1.0}


def run(config: Config, folder: Path, in_sweep: bool, started: Callable[[], None]) -> float:
    """Write the job's results, and return the `objective` for a sweeper to minimise."""
    names = None if config["figures"] is None else figure_names(config["figures"])
    objective = _objective(config["objective"], bool(config.get("code")))
    if config["x"] not in (None, *SNR_AXES, "information") and not in_sweep:
        raise InputError(f"x={config['x']} is for a sweep: add -m")
    if config["baseline"] is not None and not in_sweep:
        warn("baseline compares the receivers of a sweep, and this is one job: add -m, or use `plot FOLDER baseline=`")
    with claimed(folder, str(whole("shard", config["shard"]))):
        check_replaceable(folder / "results.csv", is_table)
        try:
            curves = curves_of([simulate({**config, "figures": names}, folder, started)])
        except KeyboardInterrupt as stop:
            out = folder.parent if in_sweep else folder
            raise Interrupted(
                f"finished batches are saved; to resume, run the same command with out={out}",
                getattr(stop, "code", 130),
            ) from None
        rows = curves[0].rows()
        write_csv(folder / "results.csv", rows)
        if not rows:  # More shards than batches.
            return math.nan
        if not in_sweep:
            print(table(rows))
            print("wrote", folder / "results.csv", *(path.name for path in draw(curves, folder, names, config["x"])))
            if config["table"] is not None:
                write_latex(folder / "summary.tex", rows, config["table"])
    return float(sum(weight * row[name] for name, weight in objective.items() for row in rows) / len(rows))


def _check_baseline(config: DictConfig) -> None:
    """Where the names of a sweep's receivers can be told in advance."""
    words = [f"{key}={value}" for key, value in (config.hydra.sweeper.get("params") or {}).items()]
    swept = {key_of(word): word.partition("=")[2] for word in (*words, *config.hydra.overrides.task)}
    names = swept.get("receiver", config.receiver.get("name", "")).split(",")
    renamed = config.label is not None or swept.keys() & {"label", "receiver.name"}
    earlier = any(Path(config.hydra.sweep.dir).rglob(FILE_NAME))
    if not (renamed or earlier) and set(names) <= set(receiver_names()) and config.baseline not in (None, *names):
        raise InputError(f"baseline={config.baseline} is none of {', '.join(names)}")


class ReportSweep(Callback):
    """Gather a sweep's jobs once the last has ended. Hydra would turn an error here into a warning."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        try:
            _check_baseline(config)
        except InputError as error:
            raise Failure(error) from None

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        try:
            if any(folder.rglob(FILE_NAME)):
                report(
                    folder,
                    config.figures,
                    config.baseline,
                    x=config.x,
                    columns=OmegaConf.to_container(config.table) if OmegaConf.is_config(config.table) else config.table,
                )
        except Exception as error:
            raise Failure(error) from None
