"""The YAML files of conf/, and a user's own, composed without Hydra.

Hydra's composer is global, and refuses to run inside a user's own Hydra app. So `defaults` is followed here.
"""

from collections.abc import Mapping
from copy import deepcopy
from functools import lru_cache, reduce
from importlib.resources import files
from pathlib import Path
from typing import Any

from otfs_torch.errors import InputError, choice
from otfs_torch.support.files import read_text, reading

_MOST_BYTES = 1 << 20
_MOST_PARENTS = 16


def folder_of(group: str) -> Path:
    return Path(str(files("otfs_torch.conf")), group)


def preset_names(group: str) -> list[str]:
    """The choices of a group that ship."""
    return sorted(path.stem for path in folder_of(group).glob("[!_]*.yaml"))


def preset(group: str, name: object) -> dict[str, Any]:
    """The settings of one of them."""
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
    from omegaconf import OmegaConf

    return OmegaConf.to_container(OmegaConf.create(text.expandtabs(2)))


def composed(path: Path, group: str, depth: int = 0) -> dict[str, Any]:
    """The settings of a YAML file over those of its `defaults`, which lie beside it or are presets of `group`."""
    with reading(path, "a YAML file of settings"):
        own = deepcopy(_parsed(read_text(path, _MOST_BYTES)))
    if not isinstance(own, dict) or not isinstance(names := own.pop("defaults", []), list) or depth > _MOST_PARENTS:
        raise InputError(f"{path} must hold `key: value` lines, and a list of `defaults` that does not lead back to it")
    layers = []
    for name in names + (["_self_"] if "_self_" not in names else []):
        places = (folder / f"{str(name).removesuffix('.yaml')}.yaml" for folder in (path.parent, folder_of(group)))
        parent = next((place for place in places if place != path and place.is_file()), None)
        if parent is None and name != "_self_":
            raise InputError(f"{path}: the default {name} is neither beside it nor in {', '.join(preset_names(group))}")
        layers.append(own if parent is None else composed(parent, group, depth + 1))
    return dict(reduce(_merged, layers))


def overridden(config: dict[str, Any], overrides: Mapping[str, Any], name: object) -> dict[str, Any]:
    """`config`, changed in place by dotted keys."""
    for key, value in overrides.items():
        *groups, last = key.split(".")
        node = config
        for group in groups:
            if not isinstance(node.get(group), dict):
                raise InputError(f"{name} has no {group!r} for {key}: it has {', '.join(node)}")
            node = node[group]
        node[last] = value
    return config
