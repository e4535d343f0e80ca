"""Composing a command's config with Hydra, and running it as a job."""

import os
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from otfs_torch.commands.messages import one_line_warnings
from otfs_torch.commands.settings import override_value

_CONFIGS = "otfs_torch.conf"


class _Failure(BaseException):
    """Carries a job's error past Hydra, which would print a line of its own and go on with the sweep."""


def _plain(config: DictConfig) -> dict[str, Any]:
    container: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return dict(container)


def compose(name: str, overrides: Sequence[str], config_dir: Path | None = None) -> dict[str, Any]:
    """The config of a command that has no output folder, as plain containers."""
    search = [] if config_dir is None else [f"hydra.searchpath={override_value([f'file://{config_dir}'])}"]
    with hydra.initialize_config_module(_CONFIGS, version_base="1.3"):
        return _plain(hydra.compose(name, [*overrides, *search]))


def _job(name: str, command: str, config: DictConfig) -> float:
    """One job, in whichever process the launcher has chosen."""
    runtime = HydraConfig.get()
    folder, settings = Path(runtime.runtime.output_dir), _plain(config)
    with one_line_warnings():
        if name == "train":
            from otfs_torch.commands import train

            return train.run(settings, folder, command)
        from otfs_torch.commands import simulate

        if settings["threads"] is None and "submitit" in runtime.launcher["_target_"]:
            settings["threads"] = runtime.launcher.get("cpus_per_task") or 1  # Or each job would take every core.
        return simulate.run(settings, folder, runtime.mode == RunMode.MULTIRUN)


@contextmanager
def _command_line(arguments: Sequence[str]) -> Iterator[None]:
    """Hydra reads sys.argv, and prints tracebacks of its own unless told to let errors through."""
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = [argv[0], *arguments], "1"
    try:
        yield
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]


def launch(name: str, arguments: Sequence[str], config_dir: Path | None = None) -> None:
    """Run `simulate` or `train` as a Hydra app, with its launchers and sweepers."""
    command, argv, pid = shlex.join(["otfs-torch", name, *arguments]), sys.argv, os.getpid()

    def task(config: DictConfig) -> float:
        sys.argv = argv  # Lightning starts DDP's other processes with the original command line.
        try:
            return _job(name, command, config)
        except Exception as error:
            if os.getpid() != pid:  # There Hydra's own line, which names the job, is welcome.
                raise
            raise _Failure(error) from None

    search = [] if config_dir is None else ["--config-dir", str(config_dir)]
    with _command_line([*search, *sorted(arguments, key=lambda word: word not in ("-m", "--multirun"))]):
        try:
            hydra.main(f"pkg://{_CONFIGS}", name, version_base="1.3")(task)()
        except _Failure as failure:
            raise failure.args[0] from None
