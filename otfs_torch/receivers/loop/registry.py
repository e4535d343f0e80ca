"""Building a receiver's parts: our own from a registry, and a user's through Hydra.

A weights file is held to the registry, so it can name nothing else.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import nn

from otfs_torch import stages
from otfs_torch.errors import InputError, choice, flag, whole
from otfs_torch.receivers.loop.sequence import MAX_LAYERS, PARTS
from otfs_torch.support.nested import placed
from otfs_torch.support.own_code import importing_from
from otfs_torch.support.presets import composed, folder_of, preset_names

REGISTRY = {
    f"otfs_torch.stages.{name}": getattr(stages, name) for name in stages.__all__ if name not in ("State", "Memory")
}
PLACING = ("_before_", "_after_")  # Keys of a stage that name another, beside which it goes.
PER_LAYER = "_per_layer_"
_DEEPEST = 8


def _is_plain(value: Any) -> bool:
    items = value if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    return all(item is None or isinstance(item, str | int | float) for item in items)


def _foreign(part: Any, key: str, depth: int = 0) -> str | None:
    """The first setting under `key` that is neither a plain value nor a registered class with its own arguments."""
    if isinstance(part, list) and part and all(isinstance(one, Mapping) for one in part) and not depth:
        return next(filter(None, (_foreign(one, key, 1) for one in part)), None)  # A stage for each layer.
    if not isinstance(part, Mapping):
        return None if _is_plain(part) else f"{key}={part}"
    target = part.get("_target_")
    if not isinstance(target, str) or target not in REGISTRY or depth > _DEEPEST:
        return f"{key}={part}" if target is None else f"{key}._target_={target}"
    named = [name for name, p in inspect.signature(REGISTRY[target]).parameters.items() if p.kind < p.VAR_POSITIONAL]
    for name, value in part.items():
        if name not in ("_target_", *named, *((*PLACING, PER_LAYER) if not depth else ())):
            return f"{key}.{name}={value}"
        if found := _foreign(value, f"{key}.{name}", depth + 1):
            return found
    return None


def foreign_parts(config: Mapping[str, Any]) -> dict[str, Any]:
    """The stages and settings of a receiver's config that the registry cannot build, by dotted key."""
    parts: dict[str, Any] = {}
    for key, value in config.items():
        if key == "noise_estimator" and isinstance(value, Mapping):
            parts |= {f"{key}.{name}": part for name, part in foreign_parts(value).items()}
            continue
        named = value if key in (*PARTS, "shipped") and isinstance(value, Mapping) else {"": value}
        parts |= {f"{key}.{name}".rstrip("."): part for name, part in named.items()}
    return {key: part for key, part in parts.items() if _foreign(part, key)}


def foreign_setting(config: Mapping[str, Any]) -> str | None:
    """The first such setting, for a message."""
    return next((str(_foreign(part, key))[:200] for key, part in foreign_parts(config).items()), None)


def instantiate(config: Any, what: str, **arguments: Any) -> Any:
    """Hydra's `instantiate`, with a one-line error. It runs whatever the config names, so it is for users' own."""
    from hydra import errors, utils

    try:
        with importing_from():
            return utils.instantiate(config, _convert_="all", **arguments)
    except errors.InstantiationException as error:
        cause = error.__cause__
        if isinstance(cause, InputError):
            raise cause from None
        reasons = [str(cause or error).partition("\nAre you sure")[0].partition("\nfull_key")[0]]
        while cause and (cause := cause.__cause__):
            reasons += [str(cause)] if str(cause) not in reasons[0] else []
        raise InputError(f"cannot build the {what}: {' '.join(' '.join(reasons).split())}") from error


def built(part: Any) -> Any:
    """The object that a part of a config describes. Anything but a mapping is that object already."""
    if not isinstance(part, Mapping):
        return part
    part = {key: value for key, value in part.items() if key not in (*PLACING, PER_LAYER)}
    if (
        not isinstance(target := part.get("_target_"), str)
        or target not in REGISTRY
        or any(key[:1] == "_" for key in part.keys() - {"_target_"})
    ):
        return instantiate(part, "receiver")
    # Hydra would copy the objects among the arguments, and a user's own would then never be trained.
    arguments = {name: _argument(value) for name, value in part.items() if name != "_target_"}
    try:
        return REGISTRY[target](**arguments)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot build the receiver: {error}") from error


def _argument(value: Any) -> Any:
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else built(value)


def _stage(config: Any, layers: Any) -> Any:
    if isinstance(config, Mapping) and flag(PER_LAYER, config.get(PER_LAYER, False)):
        return [built(config) for _ in range(whole("layers", layers, 1, MAX_LAYERS))]
    return list(map(built, config)) if isinstance(config, list | tuple) else built(config)


def _stages(part: str, given: Any, layers: Any) -> dict[str, Any]:
    """The stages of one part, each in its place."""
    if not isinstance(given, Mapping):
        raise InputError(f"receiver.{part} must map names to stages, not {given!r}")
    named = {name: _stage(stage, layers) for name, stage in given.items()}
    for name, stage in given.items():
        if isinstance(stage, Mapping):
            named = placed(named, name, *map(stage.get, PLACING))
    return named


def arguments_of(config: Mapping[str, Any]) -> dict[str, Any]:
    """A receiver's config with its stages and its stopping rule built."""
    parts = {part: _stages(part, config.get(part) or {}, config.get("layers", 1)) for part in PARTS}
    return {**config, **parts, "stop": built(config.get("stop"))}


def instantiate_callable(config: Mapping[str, Any], what: str) -> Any:
    """An instance of the class that `_target_` names, or the function with these arguments bound."""
    bound = instantiate({**config, "_partial_": True}, what)
    try:
        return bound() if isinstance(bound.func, type) else bound
    except TypeError as error:
        raise InputError(f"cannot build the {what}: {error}") from error


class _NoEstimator(nn.Module):
    """Stands in for one that refuses the frame, which matters only to a caller who gives no noise level."""

    def __init__(self, reason: str) -> None:
        super().__init__()
        self.reason = reason

    def forward(self, _: object) -> None:
        raise InputError(f"give noise_var, since it cannot be estimated here: {self.reason}")


def estimator_config(name: object) -> dict[str, Any]:
    """That of the shipped receiver of this name, or of `quick`, with nothing to train. A run stores it written out."""
    if isinstance(name, Mapping):
        return dict(name)
    name = choice("noise_estimator", name, ["quick", *preset_names("receiver")])
    config = composed(folder_of("receiver") / f"{'_quick' if name == 'quick' else name}.yaml", "receiver")
    return config if config.get("weights") else config | {"learn": []}


def with_estimator(config: Mapping[str, Any]) -> dict[str, Any]:
    """A receiver's config in which the estimator of the noise is written out, as its preset may change."""
    name = config.get("noise_estimator")
    return {**config, "noise_estimator": estimator_config(name)} if name else dict(config)


def estimator_or_refusal(build: Callable[[], nn.Module]) -> nn.Module:
    try:
        return build()
    except InputError as error:
        return _NoEstimator(str(error))
