"""What users type, turned into Hydra's grammar without changing what it means."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString

from otfs_torch.errors import InputError
from otfs_torch.receivers.stored.loading import is_file
from otfs_torch.support.nested import flattened

GROUPS = (
    "frame",
    "scenario",
    "receiver",
    "experiment",
    "trainer",
    "hardware",
    "array",
    "scene",
    "code",
    "interferer",
    "clutter",
)
PATH_KEYS = (
    *("out", "cache", "bits", "data.file", "scenario.path", "receiver.weights", "frame.layout", "preamble", "sounding"),
    *("truth", "payload", "interferer.path", "clutter.path", "hydra.run.dir", "hydra.sweep.dir"),
)
TEXT_KEYS = (*PATH_KEYS, "label", "variable", "data.variable", "baseline")
_LEFT_TO_HYDRA = re.compile(r"""null|true|false|'.*'|".*"|\[.*\]|(choice|glob|range)\(.*\)""", re.IGNORECASE)
_OPEN = re.compile(
    r"(optimizer|scheduler|loss|clutter(?=\.)|labels(?=\.)|code\.own|scenario\.powers_db|frame\.waveform(?=\.)|trainer\.logger)(\..*)?|.*\._per_layer_"
)  # New keys need no + here.
_NUMBER = r"[+-]?[\d.]+"
_SECOND = "${now:%Y-%m-%d_%H-%M-%S}"  # The default folder in saved configs, which jobs may share.


def override_value(value: Any) -> str:
    """`value` in Hydra's override grammar."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(override_value, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{override_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, str):
        return QuotedString(value, Quote.double).with_quotes()
    return "null" if value is None else str(value).lower()


def key_of(word: str) -> str:
    return word.partition("=")[0].lstrip("+~")


def _as_text(key: str, value: str, sweeping: bool) -> str:
    def quoted(text: str) -> str:
        if not _LEFT_TO_HYDRA.fullmatch(text := text.strip()):
            text = override_value(text)
        home = key in PATH_KEYS and re.match(r"""['"](~[\w.-]*)(?=[/\\'"])""", text)
        return text.replace(home[1], os.path.expanduser(home[1]), 1) if home else text  # noqa: PTH111

    if key == "out" and re.fullmatch(r"""\[[^'"]*\]""", value):
        return f"[{','.join(map(quoted, filter(None, value[1:-1].split(','))))}]"
    several = sweeping and key != "out" and not _LEFT_TO_HYDRA.fullmatch(value)
    return ",".join(map(quoted, value.split(",") if several else [value])).replace(_SECOND, _SECOND[:-1] + "-%f}")


def _check_numbers(key: str, value: str, sweeping: bool) -> None:
    if match := re.fullmatch(rf"\[?({_NUMBER}):(?:({_NUMBER}):)?({_NUMBER})\]?", value):
        low, step, high = (float(part or 1) for part in match.groups())
        values = [f"{low + i * step:g}" for i in range(min(int((high - low) / (step or 1) + 1e-9) + 1, 50))]
        raise InputError(f"{key}={value} is MATLAB's range: write {key}=[{','.join(values)}]")
    if not sweeping and re.fullmatch(rf"{_NUMBER}(, ?{_NUMBER})+", value):
        raise InputError(f"{key}={value} is several values: write {key}=[{value}] for a list, or add -m to sweep them")


def names_in(value: str, sweeping: bool) -> list[str]:
    """The names in `receiver=`. A comma is part of a path that is quoted, or that exists."""
    several = sweeping and not Path(value).is_file()
    return [word.strip().strip("'\"") for word in (re.findall(r"""'.*?'|".*?"|[^,]+""", value) if several else [value])]


def is_sweep(words: Sequence[str]) -> bool:
    return any(w in ("-m", "--multirun") or re.match(r"\+?(experiment=(?!null)|hydra.mode=M)", w) for w in words)


def for_hydra(words: Sequence[str]) -> Iterator[str]:
    """Paths and names stay text, groups may be in any letter case, and an `objective` replaces the one before."""
    sweeping = is_sweep(words)
    for word in words:
        head, _, value = word.partition("=")
        key = key_of(word)
        if word == "~objective.ber":
            yield "++objective.ber=0"
        elif "=" not in word or word.startswith(("-", "~")):
            yield word
        elif key in TEXT_KEYS:
            yield f"{head}={_as_text(key, value, sweeping)}"
        elif key in ("receiver", "scene") and any(map(is_file, names := names_in(value, sweeping))):
            yield f"{head}={','.join(map(override_value, names))}"
        elif key == "objective":
            yield from ("~objective", f"+objective={value}")
        elif key.startswith("objective.") or _OPEN.fullmatch(key):
            yield f"++{key}={value}"
        elif key == "code" and value.lower() == "null":
            yield "code=none"
        elif key == "experiment" and value.lower() in ("null", "none"):
            continue
        else:
            _check_numbers(key, value, sweeping)
            if head == "frame.pilot_region" and "[2,3]" in value.replace(" ", ""):  # It would pass for the preset's.
                yield "++frame.region_given=true"
            yield word.lower() if key in GROUPS and re.fullmatch(r"[A-Z0-9_,]+", value) else word


def settings_in(words: Sequence[str]) -> dict[str, Any]:
    """Overrides in Hydra's grammar as values by dotted keys, each with its + or ~."""
    settings: dict[str, Any] = {}
    for word, override in zip(words, OverridesParser.create().parse_overrides(list(words)), strict=True):
        if override.is_sweep_override():
            raise InputError(f"{word} is several values, and only `simulate` and `train` sweep")
        head = word.partition("=")[0]
        value: Any = override.value()
        # A dictionary is merged into what is there.
        is_merged = isinstance(value, dict) and value and key_of(word) not in ("labels", "others")
        settings |= flattened(value, f"+{head}.", targets=True) if is_merged else {head: value}
    return settings
