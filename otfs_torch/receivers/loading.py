"""Receivers by name, from the YAML files in conf/receiver."""

import inspect
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

from torch import nn

from otfs_torch import stages
from otfs_torch.errors import InputError, check_keys, choice, text
from otfs_torch.nested import flattened
from otfs_torch.receivers.receiver import Receiver
from otfs_torch.receivers.weights import load_weights, nearest_weights, read_header
from otfs_torch.waveform import Frame

_PARTS = ("start", "layer", "finish")


def _conf() -> Path:
    return Path(str(files("otfs_torch.conf")))


def receiver_names() -> list[str]:
    """The receivers that ship."""
    return sorted(path.stem for path in (_conf() / "receiver").glob("[!_]*.yaml"))


def _estimators() -> list[str]:
    return ["quick", *receiver_names()]


def stored_config(path: str | Path) -> dict[str, Any]:
    """The config of the receiver in a weights file. A file may name this library's stages, and no other code."""
    header = read_header(path)
    config = header["config"] or receiver_config(header.get("receiver", ""))
    allowed = [f"otfs_torch.stages.{name}" for name in stages.__all__]
    for key, value in flattened(config, targets=True).items():
        hidden = isinstance(value, list) and any(isinstance(item, list | dict) for item in value)
        special = key.rpartition(".")[2].startswith("_") and not (key.endswith("._target_") and value in allowed)
        if (
            special
            or hidden
            or "${" in str(value)
            or (key == "noise_estimator" and value not in (None, *_estimators()))
        ):
            raise InputError(
                f"{path} has a part of its own ({key}={value}): build that receiver, and give it the weights"
            )
    return config | {"weights": str(path)}


def _shipped_config(name: str) -> Any:
    """Hydra's composer is global and refuses to run inside a user's own Hydra app, so `defaults` is followed here."""
    from omegaconf import OmegaConf

    config: Any = OmegaConf.load(_conf() / "receiver" / f"{name}.yaml")
    parents = [_shipped_config(parent) for parent in config.pop("defaults", []) if parent != "_self_"]
    return OmegaConf.to_container(OmegaConf.merge(*parents, config))


def receiver_config(name: str | Path, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The config of a shipped receiver or of a weights file, with `overrides` by dotted key."""
    merged = (
        stored_config(name)
        if str(name).lower().endswith(".safetensors")
        else _shipped_config(choice("receiver", name, receiver_names()))
    )
    for key, value in (overrides or {}).items():
        *groups, last = key.split(".")
        node = merged
        for group in groups:
            if not isinstance(node.get(group), dict):
                raise InputError(f"{name} has no {group!r} for {key}: it has {', '.join(node)}")
            node = node[group]
        if value is None and len(groups) == 1 and groups[0] in _PARTS:  # It would drop nothing.
            check_keys([last], node, f"{groups[0]}.", lenient=True)
        node[last] = value
    return dict(merged)


def instantiate(config: Any, what: str, **arguments: Any) -> Any:
    """Hydra's `instantiate`, with a one-line error for a target or an argument that does not exist."""
    from hydra import errors, utils

    try:
        return utils.instantiate(config, _convert_="all", **arguments)
    except errors.InstantiationException as error:
        cause = error.__cause__
        if isinstance(cause, InputError):
            raise cause from None
        reasons = [str(cause or error).partition("\nAre you sure")[0].partition("\nfull_key")[0]]
        while cause and (cause := cause.__cause__):
            reasons += [str(cause)] * (str(cause) not in reasons[0])
        raise InputError(f"cannot build the {what}: {' '.join(' '.join(reasons).split())}") from error


def _built(part: Any) -> Any:
    return instantiate(part, "receiver") if isinstance(part, Mapping) else part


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
    options["stop"] = _built(options.get("stop"))
    for part in _PARTS:
        if not isinstance(given := options.get(part) or {}, Mapping):
            raise InputError(f"receiver.{part} must map names to stages, not {given!r}")
        options[part] = {name: _built(stage) for name, stage in given.items()}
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
        own = [f"{p}.{n}." for p in _PARTS for n, s in (config.get(p) or {}).items() if isinstance(s, nn.Module)]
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
