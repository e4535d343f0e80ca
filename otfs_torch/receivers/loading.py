"""Receivers by name, from the YAML files in conf/receiver."""

import inspect
from collections.abc import Mapping, Sequence
from functools import reduce
from importlib.resources import files
from pathlib import Path
from typing import Any

from torch import nn

from otfs_torch.errors import InputError, check_keys, choice, text
from otfs_torch.files import existing_file, read_text, reading
from otfs_torch.receivers.receiver import PARTS, Receiver
from otfs_torch.receivers.registry import built, foreign_setting
from otfs_torch.receivers.weights import load_weights, nearest_weights, read_header
from otfs_torch.waveform import Frame

_MOST_YAML_BYTES, _MOST_PARENTS = 1 << 20, 16


def _conf() -> Path:
    return Path(str(files("otfs_torch.conf")))


def receiver_names() -> list[str]:
    """The receivers that ship."""
    return sorted(path.stem for path in (_conf() / "receiver").glob("[!_]*.yaml"))


def _estimators() -> list[str]:
    return ["quick", *receiver_names()]


def stored_config(path: str | Path) -> dict[str, Any]:
    """The config of the receiver in a weights file. It may hold this library's stages and plain values only."""
    header = read_header(path)
    config = header["config"] or _shipped_config(choice("receiver", header.get("receiver"), receiver_names()))
    if setting := foreign_setting(config):
        raise InputError(f"{path} has a part of its own ({setting}): build that receiver, and give it the weights")
    return dict(config) | {"weights": str(path)}


def _shipped_config(name: str) -> Any:
    return _composed(_conf() / "receiver" / f"{name}.yaml")


def _composed(path: Path, depth: int = 0) -> Any:
    """Hydra's composer is global and refuses to run inside a user's own Hydra app, so `defaults` is followed here."""
    from omegaconf import OmegaConf

    with reading(path, "a receiver's YAML file"):
        config: Any = OmegaConf.create(read_text(path, _MOST_YAML_BYTES).expandtabs(2))
        if not OmegaConf.is_dict(config) or depth > _MOST_PARENTS:
            raise InputError(f"{path} must hold `key: value` lines, and `defaults` that do not lead back to it")
        names, layers = list(config.pop("defaults", [])), []
        for name in names + ["_self_"] * ("_self_" not in names):
            folders = [
                folder / f"{str(name).removesuffix('.yaml')}.yaml" for folder in (path.parent, _conf() / "receiver")
            ]
            parent = next((other for other in folders if other != path and other.is_file()), None)
            if name != "_self_" and parent is None:
                raise InputError(
                    f"{path}: the default {name} is neither beside it nor one of {', '.join(receiver_names())}"
                )
            layers.append(config if parent is None else OmegaConf.create(_composed(parent, depth + 1)))
        merged: Any = OmegaConf.to_container(reduce(_merged, layers))
    return merged if "name" in config else merged | {"name": path.stem}


def _merged(base: Any, change: Any) -> Any:
    """A stage with another `_target_` takes the old one's place, without its arguments."""
    from omegaconf import OmegaConf

    for part in PARTS:
        for name, stage in (change.get(part) or {}).items():
            old = (base.get(part) or {}).get(name)
            if old and OmegaConf.is_dict(stage) and stage.get("_target_", old._target_) != old._target_:
                base[part][name] = {}
    return OmegaConf.merge(base, change)


def is_weights(name: str | Path) -> bool:
    return str(name).lower().endswith(".safetensors")


def is_file(name: str | Path) -> bool:
    """Whether a receiver is given by a file, rather than by its name."""
    return is_weights(name) or str(name).lower().endswith((".yaml", ".yml"))


def file_config(name: str | Path) -> dict[str, Any]:
    """The config in a user's YAML file. Its `weights` may be given from the file's own folder."""
    config = _composed(path := existing_file(name))
    if is_weights(weights := config.get("weights") or "") and (path.parent / weights).is_file():
        config["weights"] = str(path.parent / weights)
    return dict(config)


def receiver_config(name: str | Path, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The config of a shipped receiver, a YAML file or a weights file, with `overrides` by dotted key."""
    if is_file(name):
        merged = stored_config(name) if is_weights(name) else file_config(name)
    else:
        merged = _shipped_config(choice("receiver", name, receiver_names()))
    for key, value in (overrides or {}).items():
        *groups, last = key.split(".")
        node = merged
        for group in groups:
            if not isinstance(node.get(group), dict):
                raise InputError(f"{name} has no {group!r} for {key}: it has {', '.join(node)}")
            node = node[group]
        if value is None and len(groups) == 1 and groups[0] in PARTS:  # It would drop nothing.
            check_keys([last], node, f"{groups[0]}.", lenient=True)
        node[last] = value
    return dict(merged)


def _described(value: Any) -> Any:
    """A config as plain data, with the name of its class for anything that was given as an object."""
    if isinstance(value, Mapping):
        return {key: _described(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return list(map(_described, value))
    if value is None or isinstance(value, str | int | float):
        return value
    return str(value) if isinstance(value, Path) else {"_object_": type(value).__name__}


class _NoEstimator(nn.Module):
    """Stands in for one that refuses the frame, which matters only to a caller who gives no noise level."""

    def __init__(self, reason: str) -> None:
        super().__init__()
        self.reason = reason

    def forward(self, _: object) -> None:
        raise InputError(f"give noise_var, since it cannot be estimated here: {self.reason}")


def _estimator(name: str, frame: Frame) -> nn.Module:
    try:
        config = _shipped_config("_quick" if name == "quick" else name)
        return build_receiver(config if config.get("weights") else config | {"learn": []}, frame)
    except InputError as error:
        return _NoEstimator(str(error))


def build_receiver(config: Mapping[str, Any], frame: Frame) -> Receiver:
    """The receiver that a config describes, with its weights, in evaluation mode and with gradients off."""
    options = dict(config)
    check_keys(options, [*inspect.signature(Receiver).parameters, "weights"][1:], "receiver.")
    weights, estimator = options.pop("weights", None), options.pop("noise_estimator", None)
    options["stop"] = built(options.get("stop"))
    for part in PARTS:
        if not isinstance(given := options.get(part) or {}, Mapping):
            raise InputError(f"receiver.{part} must map names to stages, not {given!r}")
        options[part] = {name: built(stage) for name, stage in given.items()}
    if estimator is not None:
        options["noise_estimator"] = _estimator(choice("noise_estimator", estimator, _estimators()), frame)
    try:
        receiver = Receiver(frame, **options)
    except TypeError as error:
        raise InputError(f"cannot build the receiver: {error}") from error
    receiver.config = _described(config)
    if weights == "shipped":
        if (path := nearest_weights((_conf() / "weights").glob(f"{receiver.name}_*.safetensors"), frame)) is None:
            raise InputError(f"no weights ship for {receiver.name}: give receiver.weights a path, or null")
        own = [f"{p}.{n}." for p in PARTS for n, s in (config.get(p) or {}).items() if isinstance(s, nn.Module)]
        load_weights(receiver, path, own)
    elif weights is not None:
        load_weights(receiver, text("receiver.weights", weights))
    return receiver.eval().requires_grad_(False)


def load_receiver(name: str | Path, frame: Frame | None = None, **overrides: Any) -> Receiver:
    """A shipped receiver for `frame` (the paper's by default). Call `requires_grad_()` on it to train it.

    Args:
        name: or the path of a weights file, which holds its receiver's config.
        overrides: config keys, such as `layers=4`, `weights=PATH` or `**{"layer.prox.solver": "descent"}`.
            A stage may be given as an nn.Module.
    """
    return build_receiver(receiver_config(name, overrides), frame or Frame())
