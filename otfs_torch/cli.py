"""The `otfs-torch` command. Heavy imports wait until a subcommand needs them."""

import argparse
import atexit
import gc
import os
import re
import shlex
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module
from importlib.resources import files
from pathlib import Path

from otfs_torch import __version__
from otfs_torch.commands.interrupts import interruptible
from otfs_torch.commands.messages import any_console, explain, one_line_warnings
from otfs_torch.errors import InputError, Interrupted
from otfs_torch.support import early_input
from otfs_torch.support.files import guarding_inputs

# Name: what it does, and the path that it takes, if any.
_COMMANDS = {
    "simulate": ("run receivers on simulated frames; -m sweeps", None),
    "receive": ("decode a SigMF, WAV, raw, text, NumPy or MATLAB file, or live: -, a FIFO, ZeroMQ or UDP", "FILE"),
    "sense": ("find, place and track weak moving targets in a recorded burst", "FILE"),
    "transmit": ("write a waveform and its bits, or what a receiver in a scene records", "FILE"),
    "dataset": ("write simulated frames with their labels, as .npz, .mat or .h5", "FILE"),
    "train": ("train an unrolled receiver", None),
    "adapt": ("learn a radio's amplifier and filters, or a band's interference, from a recording", "FILE"),
    "plot": ("draw a folder of `simulate`, or a result of `receive` or `sense`", "PATH"),
    "layout": ("draw a frame's pilot, guard, data and labels", None),
    "bench": ("time the receivers against the dense reference", None),
}
# The imports make a million objects. Collecting among them as they come, and at the exit, takes over a second.
_GC_THRESHOLD = 50_000
_HYDRA_APPS = ("simulate", "train")
_OF_RECORDINGS = ("receive", "adapt", "sense")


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


def _split_path(name: str, words: list[str]) -> tuple[Path | str | None, list[str]]:
    """The path is the first word if that exists or is no setting, so any character may be in it."""
    for index, word in enumerate(words):
        if not re.match(r"[+~]*[\w./@]+=", word) or (index == 0 and os.path.lexists(word)):
            is_stream = word == "-" or "://" in word
            if is_stream and name not in ("receive", "sense") and (name, word) != ("transmit", "-"):
                raise InputError(f"{name} needs a {_COMMANDS[name][1]}, and {word} is a stream")
            return word if is_stream else Path(word).expanduser(), words[:index] + words[index + 1 :]
    if name == "transmit":
        return None, words
    raise InputError(f"{words[0]}: no such file" if words else f"{name} needs a {_COMMANDS[name][1]}")


def _run(arguments: argparse.Namespace, words: list[str]) -> None:
    from otfs_torch.commands import settings, spelling
    from otfs_torch.config import thread_count
    from otfs_torch.pipelines.settings import config_for
    from otfs_torch.support.threads import using_threads

    name = arguments.command
    path = None
    if _COMMANDS[name][1]:
        path, words = _split_path(name, words)
    if name in _OF_RECORDINGS and (more := [word for word in words if not re.match(r"[+~-]|[\w./@]+=", word)]):
        words = [*(word for word in words if word not in more), f"files={spelling.override_value(more)}"]
    if name == "bench":  # It takes a list where the others take one.
        words = [re.sub(r"^receiver=(.*)", r"receivers=[\1]", word) for word in words]
    command = shlex.join(
        ["otfs-torch", name, *(["--config", str(arguments.config)] if arguments.config else []), *words]
    )
    is_app = name in _HYDRA_APPS
    from_file = settings.words_of(arguments.config, words, is_app) if arguments.config else []
    words = list(spelling.for_hydra(from_file + words))
    folder = arguments.config_dir and arguments.config_dir.expanduser()
    if folder and not folder.is_dir():
        raise InputError(f"--config-dir {folder}: no such folder")
    if is_app:
        import_module("otfs_torch.commands.launch").launch(name, words, command, folder)
        return
    config = config_for(name, spelling.settings_in(words), folder)
    with using_threads(thread_count(config)):
        import_module(f"otfs_torch.commands.{name}").run(config, *[path] * bool(_COMMANDS[name][1]))


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand and return its exit code. OTFS_TORCH_TRACEBACK=1 shows where an error came from."""
    arguments, words = _parser().parse_known_args(argv)
    own_process = argv is None
    handles_signals = own_process and arguments.command != "train"  # Lightning has its own way.
    try:
        if own_process:
            if arguments.command in ("receive", "sense"):
                early_input.start(str(_split_path(arguments.command, words)[0]))
            gc.set_threshold(_GC_THRESHOLD)
            atexit.register(gc.freeze)
            import_module("otfs_torch.support.threads").keep_freed_memory()
        signals = interruptible() if handles_signals else nullcontext()
        with signals, any_console(), one_line_warnings(), guarding_inputs():
            _run(arguments, words)
    except KeyboardInterrupt as stop:
        print(f"otfs-torch: interrupted{f': {stop}' if str(stop) else ''}", file=sys.stderr)
        return stop.code if isinstance(stop, Interrupted) else 130
    except BrokenPipeError:  # The reader has had enough, as `head` has.
        return 128 + 13
    except Exception as error:
        if (line := explain(error)) is None or os.environ.get("OTFS_TORCH_TRACEBACK"):
            raise
        print(f"otfs-torch: error: {line}", file=sys.stderr)
        return 1
    return 0
