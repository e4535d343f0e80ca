"""The `otfs-torch` command. Heavy imports wait until a subcommand needs them."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from importlib import import_module
from importlib.resources import files
from pathlib import Path

from otfs_torch import __version__
from otfs_torch.commands.messages import explain, one_line_warnings
from otfs_torch.errors import InputError

# Name: what it does, and the path that it takes, if any.
_COMMANDS = {
    "simulate": ("run receivers on simulated frames; -m sweeps", None),
    "receive": ("decode a .npz, .npy, .mat, SigMF or cf32 file", "FILE"),
    "transmit": ("write a waveform and its bits", "FILE"),
    "train": ("train an unrolled receiver", None),
    "plot": ("draw a folder of `simulate`, or a result of `receive`", "PATH"),
    "bench": ("time the receivers against the dense reference", None),
}
_HYDRA_APPS = ("simulate", "train")
_GROUP_CHOICE = re.compile(r"(frame|scenario|receiver|experiment|trainer)=[A-Z0-9_,]+")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("otfs-torch", description="Receivers for Zak-OTFS sensing and communication.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (purpose, path) in _COMMANDS.items():
        settings = files("otfs_torch.conf").joinpath(f"{name}.yaml").read_text(encoding="utf-8")
        command = commands.add_parser(
            name,
            help=purpose,
            usage=f"otfs-torch {name} {f'{path} ' if path else ''}[key=value ...] [options]",
            description=purpose,
            epilog="settings and their defaults:\n\n" + settings.partition("\nhydra:")[0],
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        command.add_argument("--config", type=Path, metavar="YAML", help="a file of settings; key=value wins over it")
        command.add_argument("--config-dir", type=Path, metavar="DIR", help="a folder of your own config groups")
    return parser


def _split_path(name: str, words: list[str]) -> tuple[Path | None, list[str]]:
    """The path is the first word if that exists or is no setting, so any character may be in it."""
    for index, word in enumerate(words):
        if not re.match(r"[+~]*[\w./@]+=", word) or (index == 0 and os.path.lexists(word)):
            return Path(word).expanduser(), words[:index] + words[index + 1 :]
    if name == "transmit":
        return None, words
    raise InputError(f"{words[0]}: no such file" if words else f"{name} needs a {_COMMANDS[name][1]}")


def _run(arguments: argparse.Namespace, words: list[str]) -> None:
    from otfs_torch.commands import launch, settings

    name, path = arguments.command, None
    if _COMMANDS[name][1]:
        path, words = _split_path(name, words)
    words = [word.lower() if _GROUP_CHOICE.fullmatch(word) else word for word in words]
    if arguments.config:
        given = {word.partition("=")[0] for word in words}
        from_file = settings.as_overrides(settings.read_settings(arguments.config))
        words = [word for word in from_file if word.partition("=")[0] not in given] + words
    with ExitStack() as stack:
        folder = arguments.config_dir and stack.enter_context(settings.readable_config_dir(arguments.config_dir))
        if name in _HYDRA_APPS:
            launch.launch(name, words, folder)
            return
        config = launch.compose(name, words, folder)
        extra: dict[str, list[object]] = {"receive": [path, words], "transmit": [path], "plot": [path], "bench": []}
        import_module(f"otfs_torch.commands.{name}").run(config, *extra[name])


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand and return its exit code. OTFS_TORCH_TRACEBACK=1 shows where an error came from."""
    arguments, words = _parser().parse_known_args(argv)
    try:
        with one_line_warnings():
            _run(arguments, words)
    except KeyboardInterrupt:
        print("otfs-torch: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if (line := explain(error)) is None or os.environ.get("OTFS_TORCH_TRACEBACK"):
            raise
        print(f"otfs-torch: error: {line}", file=sys.stderr)
        return 1
    return 0
