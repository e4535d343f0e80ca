"""Configs from the YAML files of conf/ and a user's own: their `defaults`, overrides and interpolations.

Hydra's composer is global, and refuses to run inside a user's own Hydra app. It is also slow to start.
"""

from collections.abc import Mapping
from copy import deepcopy
from functools import lru_cache, reduce
from importlib.resources import files
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from otfs_torch.errors import InputError, choice
from otfs_torch.support.files import read_text, reading

MAX_SETTINGS_BYTES = 1 << 20
_MOST_PARENTS = 16


def folder_of(group: str) -> Path:
    return Path(str(files("otfs_torch.conf")), group)


def preset_names(group: str) -> list[str]:
    """The choices of a group that ship."""
    return sorted(path.stem for path in folder_of(group).glob("[!_]*.yaml"))


def preset(group: str, name: object, config_dir: Path | None = None) -> dict[str, Any]:
    """The settings of one of them, or of a choice in the user's own `config_dir`."""
    if config_dir and (own := config_dir / group / f"{name}.yaml").is_file():
        return composed(own, group)
    return composed(folder_of(group) / f"{choice(group, name, preset_names(group))}.yaml", group)


def _merged(base: Any, change: Any) -> Any:
    """`change` over `base`. A part with another `_target_` takes the old one's place, without its arguments."""
    if not (isinstance(base, Mapping) and isinstance(change, Mapping)):
        return change
    if "_target_" in base and change.get("_target_", base["_target_"]) != base["_target_"]:
        return change
    return {**base, **{key: _merged(base.get(key), value) for key, value in change.items()}}


@lru_cache(maxsize=256)
def _parsed(text: str) -> Any:
    """Parsing is slow, and most receivers share their parents."""
    return OmegaConf.to_container(OmegaConf.create(text.expandtabs(2)))


def read_yaml(path: Path) -> dict[str, Any]:
    """The mapping in a YAML file, as Hydra reads it."""
    with reading(path, "a YAML file of settings"):
        settings = deepcopy(_parsed(read_text(path, MAX_SETTINGS_BYTES)))
    if not isinstance(settings, dict):
        raise InputError(f"{path} must hold `key: value` lines")
    return settings


def composed(path: Path, group: str, depth: int = 0) -> dict[str, Any]:
    """The settings of a YAML file over those of its `defaults`, which lie beside it or are presets of `group`."""
    own = read_yaml(path)
    if not isinstance(names := own.pop("defaults", []), list) or depth > _MOST_PARENTS:
        raise InputError(f"{path} must have a list of `defaults` that does not lead back to it")
    layers = []
    for name in names if "_self_" in names else [*names, "_self_"]:
        file = str(name).removeprefix(f"/{group}/").removesuffix(".yaml") + ".yaml"
        places = (folder / file for folder in (path.parent, folder_of(group)))
        parent = next((place for place in places if place != path and place.is_file()), None)
        if parent is None and name != "_self_":
            raise InputError(f"{path}: the default {name} is neither beside it nor in {', '.join(preset_names(group))}")
        layers.append(own if parent is None else composed(parent, group, depth + 1))
    return dict(reduce(_merged, layers))


def _entries(node: dict[str, Any] | list[Any]) -> dict[str, Any]:
    return node if isinstance(node, dict) else {str(index): value for index, value in enumerate(node)}


def overridden(config: dict[str, Any], overrides: Mapping[str, Any], name: object) -> dict[str, Any]:
    """`config`, changed in place by dotted keys. As in Hydra, `+key` may add a group, and `~key` removes one."""
    for key, value in overrides.items():
        *groups, last = key.lstrip("+~").split(".")
        node: Any = config
        for group in groups:
            if key.startswith("+") and isinstance(node, dict) and not isinstance(node.get(group), dict | list):
                node[group] = {}
            if not isinstance(node := _entries(node).get(group), dict | list):
                raise InputError(f"{name} has no {group!r} for {key}")
        if last not in _entries(node) and (key.startswith("~") or isinstance(node, list)):
            raise InputError(f"{name} has no {key.lstrip('+~')}")
        place = int(last) if isinstance(node, list) else last
        if key.startswith("~"):
            del node[place]
        else:
            node[place] = value
    return config


def resolved(config: dict[str, Any], root: Any = None, key: str = "") -> dict[str, Any]:
    """`config`, in which each `${key}` has been replaced by that key's value. The user's own objects stay theirs."""
    for name, value in config.items():
        if isinstance(value, dict):
            resolved(value, root or config, f"{key}{name}.")
        elif isinstance(value, str | list) and ("${" in str(value) or value == "???"):
            try:
                whole = OmegaConf.create(root or config, flags={"allow_objects": True})
                found = OmegaConf.select(whole, f"{key}{name}", throw_on_missing=True)
                config[name] = OmegaConf.to_object(found) if OmegaConf.is_config(found) else found
            except MissingMandatoryValue:
                raise InputError(f"give a value for {key}{name}") from None
            except OmegaConfBaseException as error:
                raise InputError(f"{key}{name}={value}: {str(error).splitlines()[0]}") from None
    return config
