"""Errors and warnings as single lines on the terminal."""

import io
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from otfs_torch.errors import InputError, MismatchWarning


class Failure(BaseException):
    """Carries an error past Hydra, which would print a line of its own and go on."""


def say(words: str, end: str = "\n", file: TextIO | None = None) -> None:
    """Print in the middle of a job, which has to go on and save its results if the terminal is closed."""
    with suppress(OSError):
        print(words, end=end, file=file, flush=True)


@contextmanager
def any_console() -> Iterator[None]:
    """Print a character that the console's code page lacks as an escape, rather than fail."""
    streams = {s: s.errors for s in (sys.stdout, sys.stderr) if isinstance(s, io.TextIOWrapper)}
    for stream in streams:
        stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        for stream, errors in streams.items():
            with suppress(OSError):
                stream.reconfigure(errors=errors)


@contextmanager
def one_line_warnings() -> Iterator[None]:
    """Print each distinct warning once, without file and line."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := " ".join(str(message).split())) not in seen:
            seen.add(text)
            say(f"otfs-torch: warning: {text}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", MismatchWarning)
        warnings.showwarning = show
        yield


def say_if_assumed(result: Mapping[str, Any]) -> None:
    if carrier := result.get("assumed_carrier_hz"):
        print(f"the file states no carrier, so speeds are for an assumed {carrier:g} Hz: set frame.carrier_frequency")


def explain(error: BaseException) -> str | None:
    """The line for an error that the user can put right; None for a fault of ours, whose traceback is needed."""
    text = str(error).strip()
    library = type(error).__module__.split(".")[0]
    if isinstance(error, InputError):
        return " ".join(text.split())
    if isinstance(error, MemoryError):
        return "out of memory: use a smaller batch_size or frame"
    if options := getattr(error, "options", None):
        group, _, name = str(getattr(error, "missing_cfg_file", "")).rpartition("/")
        return f"unknown {group} {name!r}: choose from {', '.join(o for o in options if not o.startswith('_'))}"
    if isinstance(error, OSError) and library != "hydra":
        return f"{error.filename}: {error.strerror}" if error.filename else " ".join(text.split())
    if library == "omegaconf" and type(error).__name__ == "MissingMandatoryValue":
        return f"give a value for {getattr(error, 'full_key', 'the setting marked ???')}"
    if library == "submitit":  # Its message is the job's traceback or log, with the reason near the end.
        reasons = re.findall(r"InputError: (.*)", text) or re.findall(r"^[\w.]*(?:Error|Exception)\b.*", text, re.M)
        logs = re.findall(r"\S+_log\.err", text)[:1]
        return " ".join([*(reasons[-1:] or text.split()[:80]), *(f"(see {log})" for log in logs)])
    if missing := library == "hydra" and re.match(r"Could not override '(.*?)'\.", text):
        if missing[1].startswith("code."):
            return (
                f"unknown setting {missing[1]}: the settings of a code need code=ldpc, and are in conf/code/ldpc.yaml"
            )
        if missing[1] in ("interferer.power_db", "interferer.azimuth_deg"):
            return f"{missing[1]} needs a kind of interferer, such as interferer=clicks"
        return f"unknown setting {missing[1]}: see --help, or write +{missing[1]}=... to add it"
    if library == "hydra" and type(error).__name__ == "OverrideParseException":
        return f"cannot read the setting {getattr(error, 'override', '')}: write key=value, and quote odd values"
    if library in ("hydra", "omegaconf", "yaml", "lightning"):
        cause = explain(error.__cause__) if error.__cause__ else None
        lines = [line for line in text.splitlines()[:4] if not re.match(r"\s*(full_key|object_type|See https)", line)]
        return " ".join(" ".join(filter(None, [*lines, cause])).split())
    return None
