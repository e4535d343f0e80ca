"""The error and the warning addressed to users, and the checks that raise them."""

import difflib
import math
import signal
import warnings
from collections.abc import Collection, Iterable, Sequence
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """A setting, array or file that cannot be used. The message is one line that names the cause."""


class MismatchWarning(UserWarning):
    """The run goes on, but the input does not fit what the receiver assumes."""


class Interrupted(KeyboardInterrupt):
    """A job was stopped from outside. The message says what is saved, and `code` is the exit code."""

    def __init__(self, message: str, code: int = 130) -> None:
        super().__init__(message)
        self.code = code


def ending_signals() -> list[signal.Signals]:
    """Those that end a job in good order. Background jobs ignore one of them, and `nohup` another."""
    numbers = (getattr(signal, name, None) for name in ("SIGINT", "SIGTERM", "SIGHUP"))
    return [number for number in numbers if number and signal.getsignal(number) is not signal.SIG_IGN]


def warn(message: str) -> None:
    """Issue a `MismatchWarning`."""
    warnings.warn(message, MismatchWarning, stacklevel=3)


def whole(name: str, value: object, low: int = 0, high: float = math.inf) -> int:
    """`value` as an integer in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}")
    return int(value)


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a finite float in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if not low <= float(value) <= high:
        span = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {span}, not {value!r}")
    return float(value)


def positive(name: str, value: object) -> float:
    """`value` as a finite float above zero."""
    result = number(name, value)
    if result <= 0:
        raise InputError(f"{name} must be above zero, not {value!r}")
    return result


def flag(name: str, value: object) -> bool:
    """`value` as a boolean; a string such as "no" would otherwise count as true."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def choice(name: str, value: object, options: Collection[str]) -> str:
    """`value` as one of the lower-case `options`, whatever its letter case."""
    word = str(value).strip().lower()
    if word not in options:
        raise InputError(f"unknown {name} {value!r}: choose from {', '.join(options)}")
    return word


def module(name: str, value: Any) -> Any:
    """`value` as a network or None. A config that lacks its `_target_` gives a dictionary instead."""
    if value is not None and not callable(value):
        raise InputError(f"{name} must be an nn.Module (a config needs its _target_), not {value!r}")
    return value


def pair(name: str, value: object) -> tuple[object, object]:
    """`value` as a tuple of two items."""
    if isinstance(value, str) or not isinstance(value, Collection) or len(value) != 2:
        raise InputError(f"{name} must be a pair such as [1,2], not {value!r}")
    first, second = value
    return first, second


def text(name: str, value: object) -> str:
    """`value` as a path or a name."""
    if isinstance(value, bool | list | dict) or value == "":
        raise InputError(f"{name} takes one path or name, not {value!r}: put it in quotes if it is meant as one")
    return str(value)


def some_of(words: Sequence[str], most: int = 4, between: str = ", ") -> str:
    """The first few of them, for a message."""
    return between.join([*words[:most], *["..."] * (len(words) > most)])


def nearest(key: str, known: Iterable[str]) -> str | None:
    """The known dotted key that `key` most likely misspells, whole or in its last part."""
    by_spelling = {name.rpartition(".")[2].lower(): name for name in known} | {name.lower(): name for name in known}
    matches = difflib.get_close_matches(key.lower(), by_spelling, 2, 0.65)
    matches.sort(key=lambda name: (-difflib.SequenceMatcher(None, name, key.lower()).ratio(), name))  # For ties.
    return by_spelling[matches[0]] if matches else None


def check_keys(given: Iterable[str], known: Collection[str], prefix: str = "", lenient: bool = False) -> None:
    """Refuse a key that is not known, naming the nearest. With `lenient`, one with none near is only warned about."""
    for key in given:
        if key not in known:
            if near := nearest(str(key), known):
                raise InputError(f"unknown setting {prefix}{key}: did you mean {prefix}{near}?")
            if not lenient:
                raise InputError(f"unknown setting {prefix}{key}")
            warn(f"nothing reads the setting {prefix}{key}")
