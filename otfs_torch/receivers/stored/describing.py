"""The config of a receiver that was built from objects, wholly or in part."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from otfs_torch.receivers.loop.receiver import Receiver
from otfs_torch.receivers.loop.registry import REGISTRY
from otfs_torch.receivers.loop.sequence import PARTS, PerLayer, named
from otfs_torch.stages.stage import Stage
from otfs_torch.support.nested import flattened

OBJECT = "_object_"  # In place of `_target_`, for what a file cannot build.


def as_plain(value: Any) -> Any:
    """A config as plain data, with the name of its class for anything that was given as an object."""
    if isinstance(value, Mapping):
        return {key: as_plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return list(map(as_plain, value))
    if value is None or isinstance(value, str | int | float):
        return value
    return str(value) if isinstance(value, Path) else {OBJECT: type(value).__name__}


def _described(value: Any) -> Any:
    """The same, with a `_target_` and the arguments for each object of this library."""
    if isinstance(value, nn.Parameter):
        return {"_target_": "otfs_torch.stages.trainable", "value": value.tolist()}
    if isinstance(value, Tensor):
        return value.tolist()
    if isinstance(value, PerLayer):
        return list(map(_described, value))
    if REGISTRY.get(target := f"otfs_torch.stages.{type(value).__name__}") is not type(value):
        return as_plain(value)
    arguments = value.arguments() if isinstance(value, Stage) else dataclasses.asdict(value)
    return {"_target_": target} | {name: _described(argument) for name, argument in arguments.items()}


def _holds_object(part: Any) -> bool:
    if isinstance(part, list):
        return any(map(_holds_object, part))
    return isinstance(part, Mapping) and any(key.endswith(OBJECT) for key in flattened(part))


def config_of(receiver: Receiver) -> dict[str, Any]:
    """What builds this receiver again, as far as its parts are the library's."""
    config = dict(receiver.config)
    if not config:
        config = {"name": receiver.name, "layers": receiver.layers, "stop": {OBJECT: ""} if receiver.stop else None}
        config |= {"max_paths": receiver.max_paths, "double": receiver.double_only, "told": receiver.told}
        config |= {"chunk_cells": receiver.chunk_cells, **receiver.learned}
        config |= {"attempts": receiver.attempts, "first_layers": receiver.first_layers}
        config |= {"noise_estimator": receiver.noise_estimator.name} if receiver.noise_estimator else {}
        for part in PARTS:
            # A code adds its decoder by itself.
            keys = [key for key in named(getattr(receiver, part)) if key != "decoder" or not receiver.loops_decoder]
            config[part] = {key: {OBJECT: ""} for key in keys}
    for part in filter(config.get, PARTS):
        stages = named(getattr(receiver, part))
        config[part] = {
            key: _described(stages[key]) if _holds_object(one) else one for key, one in config[part].items()
        }
    return config | ({"stop": _described(receiver.stop)} if _holds_object(config.get("stop")) else {})
