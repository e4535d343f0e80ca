"""What the shipped receivers have gained since a release, so that what was stored with them still fits."""

from collections.abc import Collection, Mapping
from copy import deepcopy
from functools import reduce
from typing import Any

from otfs_torch.support.nested import flattened
from otfs_torch.support.presets import preset

ADDED: tuple[str, ...] = ("finish.tails", "finish.phase", "finish.waves")
ADDED += ("layer.refine.lean", "layer.search.lean", "layer.detect.lean_steps", "stop.lean_channel")
ABSENT = object()
# The values that the keys of a shipped receiver had.
RETUNED: dict[str, dict[str, Any]] = {
    "omp": {"start.paths.threshold": 3.0, "start.paths.leak": 0.005},
    "turbo": {"layer.detect.lean_steps": 3},
    "diffuse": {
        "layer.channel.steps": 4,
        "layer.prox.updates": 1,
        "layer.prox.first_updates": 2,
        "layer.detect.damping": 0.3,
        "layer.detect.steps": 12,
        "layer.detect.warm": ABSENT,
        "layer.noise.scale": [*[0.5] * 9, 1.0],
        "layer.noise.converging": ABSENT,
        "layer.channel.exact": ABSENT,
        "layer.error.leverage": ABSENT,
        "stop": ABSENT,
        "chunk_cells": 16384,
    },
}


def _under(key: str, group: str) -> bool:
    return f"{key}.".startswith(f"{group}.")


def added_since(key: str, stored: Collection[str]) -> bool:
    """Whether a receiver's dotted `key` belongs to a part that its `stored` keys are too old to have."""
    return any(_under(key, part) and not any(_under(other, part) for other in stored) for part in ADDED)


def _place(config: Mapping[str, Any], key: str) -> tuple[Any, str]:
    """The mapping that holds a dotted key, and the key's last part."""
    *groups, name = key.split(".")
    return reduce(lambda node, group: node.get(group) or {}, groups, config), name


def as_tuned_then(config: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """A receiver's `config` with the older value of each key that has today's there and the older one in `stored`."""
    older = deepcopy(dict(config))
    keys = flattened(stored, targets=True)
    for receiver, values in RETUNED.items():
        today = preset("receiver", receiver)
        for key, then in values.items():
            (node, name), (shipped, _) = _place(older, key), _place(today, key)
            if name not in node or node[name] != shipped[name]:
                continue
            if then is ABSENT and not any(_under(other, key) for other in keys):
                del node[name]
            elif keys.get(key) == then:
                node[name] = then
    return older


def as_stored(config: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """A receiver's `config` without the parts, and with the values, that tell it from an older `stored` one."""
    older = as_tuned_then(config, stored)
    keys = flattened(stored, targets=True)
    for part in ADDED:
        node, name = _place(older, part)
        if added_since(part, keys) and name in node:
            del node[name]
    if older.get("finish") == {} and "finish" not in stored:
        del older["finish"]
    return older
