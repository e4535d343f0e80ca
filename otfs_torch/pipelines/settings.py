"""A command's config from settings by dotted keys, be they words of the command line or arguments in Python.

Beside the command's own keys, a config has `given`: the keys that the user has set. What a file states yields to those.
"""

import os
from collections.abc import Collection, Mapping
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

from otfs_torch.coding import load_code
from otfs_torch.config import Config, with_own_guard
from otfs_torch.errors import InputError, check_keys
from otfs_torch.receivers.stored.loading import is_file, receiver_config
from otfs_torch.support.nested import flattened
from otfs_torch.support.presets import composed, folder_of, overridden, preset, read_yaml, resolved
from otfs_torch.waveform.frame import DEFAULTS

_NESTED = ("data", "loss", "frontend")


def defaults_of(command: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The command's own keys with their defaults, and the default choice of each of its groups."""
    defaults = read_yaml(folder_of("") / f"{command}.yaml")
    groups = {k: v for entry in defaults.pop("defaults", []) if isinstance(entry, dict) for k, v in entry.items()}
    defaults.pop("hydra", None)
    return defaults, groups


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else getattr(value, "tolist", lambda: value)()


def _group(group: str, name: Any, own: Mapping[str, Any], config_dir: Path | None) -> Any:
    """The settings of the choice `name`, with the user's `own`."""
    if group == "code" and not isinstance(name, str):  # An object.
        return load_code(name, **own)
    if not isinstance(name, str):
        raise InputError(f"{group} takes a name, or its settings as {group}.KEY, not {name!r}")
    if group == "receiver":
        return receiver_config(name, own, config_dir)
    settings = composed(Path(name).expanduser(), group) if is_file(name) else preset(group, name, config_dir)
    if group == "code" and own and not settings:
        raise InputError(f"code.{min(own).lstrip('+')} is a setting of a code: add code=ldpc")
    # Clutter takes the keys of its scenario, which checks them.
    return (
        settings | {k.lstrip("+"): v for k, v in own.items()}
        if group == "clutter"
        else overridden(settings, own, group)
    )


def config_for(command: str, settings: Mapping[str, Any], config_dir: Path | None = None) -> dict[str, Any]:
    """The config of `command` with these `settings`. A key may begin with Hydra's + or ~."""
    config, groups = defaults_of(command)
    rest: dict[str, Any] = {}
    for key, value in settings.items():
        spelled_out = key in (*groups, "frontend") and key != "code" and isinstance(value, Mapping)
        rest |= {f"{key}.{name}": _plain(one) for name, one in value.items()} if spelled_out else {key: _plain(value)}
    given = [key.lstrip("+~") for key in rest]
    for group, default in groups.items():
        keys = [key for key in rest if key.lstrip("+~").startswith(f"{group}.")]
        own = {key.replace(f"{group}.", "", 1): rest.pop(key) for key in keys}
        config[group] = _group(group, rest.pop(group, default), own, config_dir)
    check_keys({key.partition(".")[0] for key in rest if key[0] not in "+~"}, _known_keys(command))
    if "frame.pilot_region" in given and "frame" in groups:
        config["frame"]["region_given"] = True
    referred_to = [
        str(value) for value in flattened(overridden(config, rest, command)).values() if isinstance(value, str | list)
    ]
    return completed(command, resolved(config), given, " ".join(referred_to))


def _known_keys(command: str) -> list[str]:
    defaults, groups = defaults_of(command)
    nested = [f"{key}.{inner}" for key in _NESTED for inner in defaults.get(key, ())]
    return [*defaults, *groups, *nested, *(f"frame.{key}" for key in DEFAULTS if "frame" in groups)]


def completed(command: str, config: dict[str, Any], given: Collection[str], unresolved: str) -> dict[str, Any]:
    """A composed `config` with every key that its command reads, as one that was saved earlier may lack some.

    A key that nothing reads is refused or warned about, unless the `unresolved` text of the config refers to it.
    """
    defaults, groups = defaults_of(command)
    check_keys([key for key in config if "${" + key not in unresolved], _known_keys(command), lenient=True)
    for key in (*groups, *_NESTED, "optimizer", "scheduler"):
        is_group = isinstance(config.get(key, {}), dict) or (config[key] is None and defaults.get(key) == {})
        if key in (*defaults, *groups) and key not in ("code", "link") and not is_group:
            raise InputError(f"{key} is a group of settings, and cannot be {config[key]!r}")
    for key in defaults.keys() & _NESTED:
        if "_target_" not in config[key] or key != "loss":
            check_keys(config[key], defaults[key], f"{key}.")
        config[key] = defaults[key] | config[key]
    if "receiver" in groups:
        config["receiver"] = {"name": "custom"} | config["receiver"]
    if "frame" in groups:
        config["frame"] = with_own_guard(config["frame"], given)
    return defaults | config | {"given": sorted(given)}


def receiver_in_place(name: str, config: Config) -> dict[str, Any]:
    """The config of this receiver in place of the command's default, with the receiver's keys that the user gave."""
    keys = [key.removeprefix("receiver.") for key in config["given"] if key.startswith("receiver.")]
    if "receiver" in config["given"] or "name" in keys or "weights" in keys:
        return dict(config["receiver"])
    return receiver_config(name, {key: reduce(getitem, key.split("."), config["receiver"]) for key in keys})
