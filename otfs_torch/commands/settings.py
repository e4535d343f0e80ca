"""Users' own YAML files, however they were saved."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from otfs_torch.commands.choices import offered
from otfs_torch.commands.spelling import GROUPS, TEXT_KEYS, key_of, override_value
from otfs_torch.errors import InputError, warn
from otfs_torch.receivers.stored.loading import is_file
from otfs_torch.support.files import read_text
from otfs_torch.support.presets import MAX_SETTINGS_BYTES, read_yaml
from otfs_torch.waveform.frame import ALWAYS_STORED

_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_OPENS_YAML = re.compile(r"""\s*(#|---|%|\{|$)|\s*["']?[\w./+@-]+["']?\s*:(\s|$)""")


def _key(name: object) -> str:
    """Keys are lower case, but for the grid's M and N."""
    word = str(name).strip().lower()
    return re.sub(r"(^|\.)([mn])$", lambda match: match[0].upper(), word)


def _normalised(node: yaml.Node, path: Path, depth: int = 0, name: str = "") -> Any:
    where = f"{path}, line {node.start_mark.line + 1}"
    if depth > 12:
        raise InputError(f"{where}: nested too deeply")
    if isinstance(node, yaml.SequenceNode):
        return [_normalised(item, path, depth + 1, name) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        items = {_key(k.value): _normalised(v, path, depth + 1, f"{name}.{_key(k.value)}") for k, v in node.value}
        if len(items) < len(node.value):
            raise InputError(f"{where}: a key appears twice")
        return items
    text = str(node.value).strip().replace("\N{MINUS SIGN}", "-")
    if name[1:] in TEXT_KEYS and text.lower() not in ("null", "~", "", "true", "false"):
        return str(node.value).strip()
    if _DECIMAL_COMMA.fullmatch(text):
        raise InputError(f"{where}: {text} could be one number or two: write {text.replace(',', '.')} or [{text}]")
    if getattr(node, "style", None):
        return text
    if _NUMBER.fullmatch(text):  # YAML 1.1 would take 3e4 for a word and 010 for eight.
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    return {"true": True, "yes": True, "false": False, "no": False, "null": None, "~": None, "": None}.get(
        text.lower(), text
    )


def read_settings(path: Path) -> dict[str, Any]:
    """The mapping in a YAML file. A title on its first line is passed over."""
    lines = read_text(path, MAX_SETTINGS_BYTES).replace("\N{NO-BREAK SPACE}", " ").expandtabs(2).split("\n")
    first = next((index for index, line in enumerate(lines) if line.strip()), 0)
    if not _OPENS_YAML.match(lines[first]):
        if setting := re.match(r"""\s*["']?([\w.+]+)["']?(?:\s*[=:]\s*|\s+(?=[-\d.\[\], ]+$))(.*)""", lines[first]):
            raise InputError(f"{path}, line {first + 1}: write `{setting[1]}: {setting[2]}`, or put # before a title")
        warn(f"{path}: the first line, {lines[first].strip()!r}, is taken as a title")
        lines[first] = ""
    text = "\n".join(lines)
    try:
        if any(isinstance(token, yaml.AliasToken) for token in yaml.scan(text)):
            raise InputError(f"{path}: YAML aliases (*name) are not read; use Hydra's ${{key}}")
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or "not valid YAML"
        raise InputError(f"{path}{f', line {mark.line + 1}' if mark else ''}: {problem}") from None
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path} must hold `key: value` lines")
    return dict(_normalised(root, path))


def as_overrides(settings: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """Settings as overrides. A group is chosen by its name (`receiver: turbo`), or by `name:` inside it."""
    for key, value in settings.items():
        if not prefix and key in GROUPS:
            chosen = value.get("name") if isinstance(value, Mapping) else value
            if chosen is not None:
                yield f"{key}={chosen if is_file(str(chosen)) else str(chosen).lower()}"
            if isinstance(value, Mapping):
                yield from as_overrides({k: v for k, v in value.items() if k != "name"}, f"{key}.")
        elif isinstance(value, Mapping) and prefix + key != "objective":
            yield from as_overrides(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}={override_value(value)}"


def _is_saved(settings: Mapping[str, Any]) -> bool:
    """Whether this is a whole config, as a run saves it."""
    frame = settings.get("frame")
    return "threads" in settings and isinstance(frame, Mapping) and frame.keys() >= set(ALWAYS_STORED)


def _replayed(saved: Mapping[str, Any], given: Collection[str]) -> Iterator[str]:
    """A saved config's groups take the place of the presets, whose keys may be others."""
    for key, value in saved.items():
        if key in GROUPS and isinstance(value, Mapping):
            if key not in given:
                yield f"{key}={offered(key, 'saved', value)}"
                # These two are spelled out, as the commands' own configs would otherwise win over them.
                spelled = value if key == "frame" else {k: v for k, v in value.items() if k == "weights"}
                yield from (f"++{word}" for word in as_overrides(spelled, f"{key}."))
        elif key in ("link", "objective"):
            yield from as_overrides({key: value}) if value else ()
        elif key != "experiment":
            yield from (f"++{word}" for word in as_overrides({key: value}))


def words_of(path: Path, typed: Sequence[str], replays: bool) -> list[str]:
    """A file of settings as overrides, without those that the `typed` ones replace."""
    settings = read_settings(path)
    given = set(map(key_of, typed))
    # A saved config is read as it was written, since a user's own stage may have keys in any case.
    words = _replayed(read_yaml(path), given) if replays and _is_saved(settings) else as_overrides(settings)
    return [word for word in words if key_of(word) not in given]
