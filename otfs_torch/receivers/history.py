"""What the shipped receivers have gained since a release, so that what was stored with them still fits."""

from collections.abc import Collection, Mapping
from copy import deepcopy
from functools import reduce
from typing import Any

from otfs_torch.support.nested import flattened

ADDED: tuple[str, ...] = ("finish.tails", "finish.phase", "finish.waves")
ADDED += ("layer.refine.lean", "layer.search.lean", "layer.detect.lean_steps", "stop.lean_channel")
RETUNED = {"omp": {"start.paths.threshold": 3.0, "start.paths.leak": 0.005}}  # With the values that they had.


def _under(key: str, group: str) -> bool:
    return f"{key}.".startswith(f"{group}.")


def added_since(key: str, stored: Collection[str]) -> bool:
    """Whether a receiver's dotted `key` belongs to a part that its `stored` keys are too old to have."""
    return any(_under(key, part) and not any(_under(other, part) for other in stored) for part in ADDED)


def as_stored(config: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """A receiver's `config` without the parts, and with the values, that tell it from an older `stored` one."""
    older, keys = deepcopy(dict(config)), flattened(stored, targets=True)
    for part in ADDED:
        *groups, name = part.split(".")
        node = reduce(lambda node, group: node.get(group) or {}, groups, older)
        if added_since(part, keys) and name in node:
            del node[name]
    if older.get("finish") == {} and "finish" not in stored:
        del older["finish"]
    for key, then in RETUNED.get(older.get("name", ""), {}).items():
        group, name, last = key.split(".")
        if keys.get(key) == then and last in (older[group].get(name) or ()):
            older[group][name][last] = then
    return older
