"""Composing a command's config with Hydra, and running it as a job."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import chdir, contextmanager
from functools import partial, reduce
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from otfs_torch.commands.keys import settings_of
from otfs_torch.commands.messages import Failure, explain, one_line_warnings
from otfs_torch.commands.spelling import PATH_KEYS, key_of, override_value
from otfs_torch.config import thread_count
from otfs_torch.errors import InputError
from otfs_torch.receivers.loop.registry import foreign_setting
from otfs_torch.support.files import guarding_inputs, is_input, write_text
from otfs_torch.support.own_code import importing_from
from otfs_torch.support.threads import keep_freed_memory, using_threads

_CONFIGS = "otfs_torch.conf"


def compose(name: str, overrides: Sequence[str], config_dir: Path | None = None) -> dict[str, Any]:
    """The config of a command that is no Hydra app, as plain containers."""
    search = [] if config_dir is None else [f"hydra.searchpath={override_value([f'file://{config_dir}'])}"]
    with hydra.initialize_config_module(_CONFIGS, version_base="1.3"):
        return settings_of(name, hydra.compose(name, [*overrides, *search]), overrides)


def _record_of(config: DictConfig) -> dict[str, str]:
    """Hydra's record of a job's settings. Hydra itself would write it before the job is accepted."""
    runtime = HydraConfig.get()
    parts = {"config": config, "hydra": {"hydra": runtime}, "overrides": runtime.overrides.task}
    return {name: OmegaConf.to_yaml(part) for name, part in parts.items()}


def _write_record(folder: Path, record: Mapping[str, str]) -> None:
    for name, text in record.items():
        if not is_input(path := folder / ".hydra" / f"{name}.yaml"):
            write_text(path, text)


def _anchor_paths(settings: dict[str, Any], home: Path) -> None:
    """Make the paths among the `settings` absolute, counted from the folder `home`."""
    for key in PATH_KEYS:
        *groups, last = key.split(".")
        node: Any = reduce(lambda node, group: node.get(group) or {}, groups, settings)
        if isinstance(path := node.get(last), str) and (key == "cache" or (home / path).is_file()):
            node[last] = str(home / path)
    if foreign_setting(receiver := settings["receiver"]):
        receiver["code"] = str(home / (receiver.get("code") or ""))


def _job(name: str, command: str, config: DictConfig) -> float:
    """One job, in whichever process the launcher has chosen."""
    runtime = HydraConfig.get()
    folder = Path(runtime.runtime.output_dir)
    words = list(runtime.overrides.task)
    with one_line_warnings(), guarding_inputs():
        with chdir(home := Path(runtime.runtime.cwd)):
            settings = settings_of(name, config, words)
            started = partial(_write_record, folder, _record_of(config))
        if has_moved := home != Path.cwd():  # By hydra.job.chdir=true. What the user named is still where it was.
            _anchor_paths(settings, home)
        if settings["threads"] is None and "submitit" in runtime.launcher["_target_"]:
            settings["threads"] = runtime.launcher.get("cpus_per_task") or 1  # Or each job would take every core.
        with using_threads(thread_count(settings)), importing_from(home if has_moved else None):
            if name == "train":
                from otfs_torch.commands import train

                return train.run(settings, folder, command, set(map(key_of, words)), started)
            from otfs_torch.commands import simulate

            settings["chosen"] = {
                group: runtime.runtime.choices.get(group) for group in ("frame", "scenario", "hardware", "interferer")
            }
            return simulate.run(settings, folder, runtime.mode == RunMode.MULTIRUN, started)


@contextmanager
def _command_line(arguments: Sequence[str]) -> Iterator[None]:
    """Hydra reads sys.argv, and prints tracebacks of its own unless told to let errors through."""
    argv = sys.argv
    full_error = os.environ.get("HYDRA_FULL_ERROR")
    sys.argv = [argv[0], *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]
        else:
            os.environ["HYDRA_FULL_ERROR"] = full_error


def launch(name: str, arguments: Sequence[str], command: str, config_dir: Path | None = None) -> None:
    """Run `simulate` or `train` as a Hydra app, with its launchers and sweepers. `command` is what was typed."""
    argv = sys.argv
    pid = os.getpid()

    def task(config: DictConfig) -> float:
        sys.argv = argv  # Lightning starts DDP's other processes with the original command line.
        if os.getpid() != pid:
            keep_freed_memory()
        try:
            return _job(name, command, config)
        except Exception as error:
            if os.getpid() == pid:
                raise Failure(error) from None
            if line := explain(error):  # Not every error survives the way back from another process.
                raise InputError(line) from None
            raise

    search = [] if config_dir is None else ["--config-dir", str(config_dir)]
    with _command_line([*search, *sorted(arguments, key=lambda word: word not in ("-m", "--multirun"))]):
        try:
            hydra.main(f"pkg://{_CONFIGS}", name, version_base="1.3")(task)()
        except Failure as failure:
            raise failure.args[0] from None
