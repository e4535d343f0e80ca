"""A command's config from Python's keyword arguments. Hydra is global, and would refuse inside a user's own app."""

import os
from collections.abc import Collection, Mapping
from functools import reduce
from importlib.resources import files
from operator import getitem
from typing import Any

import yaml

from otfs_torch.coding import load_code
from otfs_torch.config import with_own_guard
from otfs_torch.errors import InputError, check_keys
from otfs_torch.receivers.stored.loading import receiver_config
from otfs_torch.support.presets import overridden, preset


def defaults_of(command: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The command's own keys with their defaults, and the default choice of each of its groups."""
    defaults = yaml.safe_load(files("otfs_torch.conf").joinpath(f"{command}.yaml").read_text(encoding="utf-8"))
    groups = {k: v for entry in defaults.pop("defaults", []) if isinstance(entry, dict) for k, v in entry.items()}
    defaults.pop("hydra", None)
    return defaults, groups


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else getattr(value, "tolist", lambda: value)()


def _dotted(settings: Mapping[str, Any], groups: Mapping[str, Any]) -> dict[str, Any]:
    """With a dictionary for a group spelled out, and without the signs that Hydra needs before a new key."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if key in (*groups, "frontend") and key != "code" and isinstance(value, Mapping):
            flat |= {f"{key}.{name}": _plain(item) for name, item in value.items()}
        else:
            flat[key.lstrip("+~")] = None if key.startswith("~") else _plain(value)
    return flat


def config_for(command: str, settings: Mapping[str, Any]) -> tuple[dict[str, Any], set[str]]:
    """The config of `command` with these `settings`, and the keys that were given."""
    config, groups = defaults_of(command)
    given = _dotted(settings, groups)
    check_keys({key.partition(".")[0] for key in given}, [*config, *groups])
    for group, default in groups.items():
        own = {key.partition(".")[2]: value for key, value in given.items() if key.startswith(f"{group}.")}
        if group == "code":
            config[group] = load_code(given.get(group, default), **own)
            continue
        if not isinstance(name := given.get(group, default), str):
            raise InputError(f"{group} takes a name, or its settings as {group}.KEY, not {name!r}")
        config[group] = (
            receiver_config(name, own) if group == "receiver" else overridden(preset(group, name), own, group)
        )
    rest = {key: value for key, value in given.items() if key.partition(".")[0] not in groups}
    check_keys([key for key in rest if key.startswith("frontend.")], [f"frontend.{key}" for key in config["frontend"]])
    typed = set(given)
    if "frame.pilot_region" in typed:
        config["frame"]["region_given"] = True
        typed = typed | {"frame.region_given"}
    return overridden(config, rest, command) | {"frame": with_own_guard(config["frame"], typed)}, typed


def receiver_in_place(name: str, config: Mapping[str, Any], typed: Collection[str]) -> dict[str, Any]:
    """The config of this receiver in place of the command's default, with the receiver's keys that the user typed."""
    keys = [key.removeprefix("receiver.") for key in typed if key.startswith("receiver.")]
    if "receiver" in typed or "name" in keys or "weights" in keys:  # A saved config spells out a whole receiver.
        return dict(config["receiver"])
    return receiver_config(name, {key: reduce(getitem, key.split("."), config["receiver"]) for key in keys})
