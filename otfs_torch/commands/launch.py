"""Running `simulate` and `train` as Hydra apps, which its sweepers and launchers need."""

import os
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import chdir, contextmanager, nullcontext
from functools import partial, reduce
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from otfs_torch.commands.choices import STORED, as_choices
from otfs_torch.commands.messages import Failure, explain, one_line_warnings
from otfs_torch.commands.spelling import PATH_KEYS, key_of
from otfs_torch.config import thread_count
from otfs_torch.errors import InputError
from otfs_torch.pipelines.settings import completed
from otfs_torch.receivers.loop.registry import foreign_setting
from otfs_torch.receivers.stored.loading import receiver_config, receiver_names
from otfs_torch.support.files import guarding_inputs, is_input, read_text, write_text
from otfs_torch.support.nested import flattened
from otfs_torch.support.own_code import importing_from
from otfs_torch.support.presets import MAX_SETTINGS_BYTES
from otfs_torch.support.threads import keep_freed_memory, using_threads


def _settings_of(command: str, composed: DictConfig, words: Sequence[str]) -> dict[str, Any]:
    """A job's config as plain containers, with that of its weights file if the receiver was chosen by one."""
    config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    if isinstance(own := config["receiver"], dict):
        if path := own.pop(STORED, own["weights"] if own.keys() == {"weights"} else None):  # As release 0.2 saved it.
            changes = {key: value for key, value in flattened(own, targets=True).items() if key != "weights" or value}
            config["receiver"] = receiver_config(path, changes)
        dropped = [key_of(word) for word in words if re.fullmatch(r"\++receiver\.(start|layer|finish)\.\w+=null", word)]
        if dropped and own.get("name") in receiver_names():  # It refuses to drop a stage that is not there.
            receiver_config(own["name"], {key.removeprefix("receiver."): None for key in dropped})
    return completed(command, config, set(map(key_of, words)), OmegaConf.to_yaml(composed) + " ".join(words))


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
            settings = _settings_of(name, config, words)
            started = partial(_write_record, folder, _record_of(config))
        if has_moved := home != Path.cwd():  # By hydra.job.chdir=true. What the user named is still where it was.
            _anchor_paths(settings, home)
        if settings["threads"] is None and "submitit" in runtime.launcher["_target_"]:
            settings["threads"] = runtime.launcher.get("cpus_per_task") or 1  # Or each job would take every core.
        with using_threads(thread_count(settings)), importing_from(home) if has_moved else nullcontext():
            if name == "train":
                from otfs_torch.commands import train

                return train.run(settings, folder, command, started)
            from otfs_torch.commands import simulate

            settings["chosen"] = {
                group: runtime.runtime.choices.get(group)
                for group in ("frame", "scenario", "hardware", "interferer", "clutter")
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


@contextmanager
def _readable(folder: Path | None) -> Iterator[list[str]]:
    """Hydra's words for a folder of groups. It reads only plain UTF-8, so it may get a copy."""
    paths = (path for depth in range(3) for path in folder.glob("*/" * depth + "*.yaml")) if folder else ()
    texts = {path: read_text(path, MAX_SETTINGS_BYTES) for path in paths if path.stat().st_size}
    if not folder or all(path.read_bytes().replace(b"\r\n", b"\n") == text.encode() for path, text in texts.items()):
        yield ["--config-dir", str(folder.resolve())] if folder else []
        return
    with tempfile.TemporaryDirectory() as scratch:
        for path, text in texts.items():
            write_text(scratch / path.relative_to(folder), text)
        yield ["--config-dir", scratch]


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

    words = sorted(as_choices(arguments), key=lambda word: word not in ("-m", "--multirun"))
    with _readable(config_dir) as search, _command_line([*search, *words]):
        try:
            hydra.main("pkg://otfs_torch.conf", name, version_base="1.3")(task)()
        except Failure as failure:
            raise failure.args[0] from None
