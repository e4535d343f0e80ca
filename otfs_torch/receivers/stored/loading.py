"""Receivers by name, by YAML file or by weights file. Every command and `load_receiver` resolve them here."""

import inspect
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from functools import cache, partial
from pathlib import Path
from typing import Any

from torch import nn

from otfs_torch.channel import Array
from otfs_torch.coding import Coding, load_code
from otfs_torch.errors import InputError, check_keys, some_of, text, warn
from otfs_torch.receivers.loop.receiver import Receiver
from otfs_torch.receivers.loop.registry import arguments_of, estimator_config, estimator_or_refusal, foreign_setting
from otfs_torch.receivers.loop.sequence import PARTS, PerLayer, declares, sequence_of
from otfs_torch.receivers.stored.describing import OBJECT, as_plain
from otfs_torch.receivers.stored.migration import migrate
from otfs_torch.receivers.stored.shipped import shipped_file, spec_for
from otfs_torch.receivers.stored.weights import load_weights, read_header
from otfs_torch.stages import InterferenceNetwork, Schedule
from otfs_torch.support.files import existing_file
from otfs_torch.support.nested import flattened
from otfs_torch.support.own_code import importing_from
from otfs_torch.support.precision import is_own
from otfs_torch.support.presets import composed, overridden, preset, preset_names, read_yaml, resolved
from otfs_torch.waveform import Frame
from otfs_torch.waveform.frame import DEFAULTS


def receiver_names() -> list[str]:
    """The receivers that ship."""
    return preset_names("receiver")


def is_weights(name: str | Path) -> bool:
    return str(name).lower().endswith(".safetensors")


def is_file(name: str | Path) -> bool:
    """Whether a receiver is given by a file, rather than by its name."""
    return is_weights(name) or str(name).lower().endswith((".yaml", ".yml"))


def stored_config(path: str | Path) -> dict[str, Any]:
    """The config of the receiver in a weights file. It may hold this library's stages and plain values only."""
    header = read_header(path)
    config = header["config"] or preset("receiver", header.get("receiver"))
    names_more = "${" in str(config) or isinstance(config.get("noise_estimator"), Mapping)
    if setting := foreign_setting(config) or (names_more and "a reference to other settings"):
        raise InputError(
            f"{path} has a part of its own ({setting}), and a weights file runs no code: give the receiver.yaml "
            "that `train` wrote beside it, or build that receiver and give it the weights"
        )
    return {key: value for key, value in config.items() if key != "code"} | {"weights": str(path)}


def file_config(name: str | Path) -> dict[str, Any]:
    """The config in a user's YAML file. Its `weights` and its `code` are looked for from the file's own folder."""
    path = existing_file(name)
    config = composed(path, "receiver")
    config["name"] = read_yaml(path).get("name", path.stem)  # That of its defaults would pass it off as theirs.
    if is_weights(weights := str(config.get("weights"))) and (path.parent / weights).is_file():
        config["weights"] = str(path.parent / weights)
    if foreign_setting(config):
        code = (path.parent / str(config.get("code") or "")).resolve()
        if not code.is_dir():  # Release 0.3 stored the whole path, so the project may have moved since.
            code = next((folder for folder in path.resolve().parents if folder.name == code.name), code)
        config["code"] = str(code)
    return config


def receiver_config(
    name: str | Path, overrides: Mapping[str, Any] | None = None, config_dir: Path | None = None
) -> dict[str, Any]:
    """The config of a receiver's name, YAML file or weights file, with `overrides` by dotted key."""
    if is_file(name):
        config = stored_config(name) if is_weights(name) else file_config(name)
    else:
        config = preset("receiver", name, config_dir)
    for key, value in (overrides or {}).items():
        part, _, stage = key.lstrip("+").partition(".")
        if part in PARTS and stage and "." not in stage:
            config[part] = config.get(part) or {}
            if value is None:  # It would drop nothing.
                check_keys([stage], config[part], f"{part}.", lenient=True)
    return overridden(migrate(config), overrides or {}, name)


def _objects(parts: Iterable[Any], kind: Any = nn.Module) -> list[Any]:
    """The objects of this `kind` among these parts of a config, however deep. They are its caller's own."""
    found = []
    for part in parts:
        if isinstance(part, kind):
            found.append(part)
        elif isinstance(part, Mapping | list | tuple):
            found += _objects(part.values() if isinstance(part, Mapping) else part, kind)
    return found


@cache
def _shipped_patterns() -> list[Any]:
    return [preset("receiver", name).get("learn") for name in receiver_names()]


def _patterns(options: Mapping[str, Any]) -> Any:
    """What to `learn`. Patterns that were inherited lapse with the stages that they named."""
    stages = {f"{part}.{name}": _objects([stage]) for part in PARTS for name, stage in options[part].items()}
    names = [
        f"{key}.{name}"
        for key, modules in stages.items()
        for module in modules
        for name, inner in module.named_modules()
        if isinstance(inner, Schedule)
    ]
    patterns = options.get("learn", ())
    if not patterns or patterns not in _shipped_patterns():
        return patterns
    return [pattern for pattern in patterns if any(fnmatchcase(name, pattern) for name in names)]


def _load_shipped(receiver: Receiver, path: Path, config: Mapping[str, Any]) -> list[str]:
    """Into the stages that are still those that were trained. It returns the others, if they have parameters."""
    trained, now = (flattened(side, targets=True) for side in (read_header(path)["config"], receiver.config))
    others = {key.removesuffix("._target_") for key in trained if key.endswith("_") and trained[key] != now.get(key)}
    untrained = _own_stages(receiver)
    for name, stage in receiver.stages().items():
        if isinstance(stage, PerLayer) and list(stage.parameters()):
            untrained.append(name)
    # The interference network has a file of its own, so that any receiver can have it.
    networks = {name: one for name, one in receiver.named_modules() if isinstance(one, InterferenceNetwork)}
    values = [f"{name}.value" for name, one in receiver.named_modules() if isinstance(one, Schedule)]
    given = [key.removesuffix(f".{OBJECT}") for key in now if key.endswith(OBJECT) and key.count(".") == 2]
    load_weights(receiver, path, [*(f"{name}." for name in (*untrained, *others, *given, *networks)), *values])
    for network in networks.values():
        if network.idle and network not in _objects([config]):
            network.load_shipped()
    return untrained


def _own_stages(receiver: Receiver) -> list[str]:
    """Those with parameters of a user's."""
    stages = receiver.stages().items()
    return [name for name, stage in stages if any(not is_own(m) and list(m.parameters()) for m in stage.modules())]


def _load(receiver: Receiver, config: Mapping[str, Any]) -> list[str]:
    """Load the weights that the config names, and return the stages that are left untrained."""
    if (weights := receiver.config.get("weights")) == "shipped":
        return _load_shipped(receiver, shipped_file(receiver.config["shipped"]), config)
    if weights is not None:
        load_weights(receiver, text("receiver.weights", weights))
        return []
    if (
        "shipped" in config and "without_field" not in config and not receiver.has("makes_field")
    ):  # A field's receiver starts as a baseline.
        return [name for name, stage in receiver.stages().items() if list(stage.parameters())]
    return _own_stages(receiver)


def warn_if_untrained(receiver: Receiver) -> None:
    """For whatever is about to score a receiver."""
    if listed := some_of(receiver.untrained, 3):
        warn(f"{receiver.name} is untrained: no weights were given for {listed}. Run `train`, and use what it writes")


def build_receiver(
    config: Mapping[str, Any], frame: Frame, array: Array | None = None, coding: Coding | None = None
) -> Receiver:
    """The receiver that a config describes, with its weights, in evaluation mode and with gradients off."""
    options = spec_for(dict(config), frame)
    spec = as_plain({key: value for key, value in options.items() if key != "code"})
    check_keys(options, [*inspect.signature(Receiver).parameters, "weights", "shipped", "code"][1:], "receiver.")
    estimator, code, *_ = (options.pop(key, None) for key in ("noise_estimator", "code", "weights", "shipped"))
    with importing_from(code):
        options = arguments_of(options)
    options["learn"] = _patterns(options)
    if estimator is not None:
        options["noise_estimator"] = estimator_or_refusal(partial(build_receiver, estimator_config(estimator), frame))
    first_stages = (stage for part in ("start", "layer") for stage in sequence_of(options[part]))
    if frame.transmitters > 1 and not any(declares(stage, "estimates_noise") for stage in first_stages):
        # No other estimator can tell their data from noise.
        options["noise_estimator"] = estimator_or_refusal(
            partial(build_receiver, estimator_config("diffuse"), frame, array)
        )
    try:
        receiver = Receiver(frame, array=array, coding=coding, **options)
    except TypeError as error:
        raise InputError(f"cannot build the receiver: {error}") from error
    receiver.config = spec
    receiver.untrained = _load(receiver, config)
    return receiver.freeze(_objects([config]), _objects([config], nn.Parameter))


def load_receiver(
    name: str | Path, frame: Frame | None = None, array: Array | None = None, **overrides: Any
) -> Receiver:
    """A receiver for `frame` (the paper's by default). Its own gradients are off: `thaw()` switches them on.

    Args:
        name: of a shipped receiver, or the path of a YAML file or of a weights file.
        array: the antennas, for samples [..., A, MN].
        overrides: config keys, such as `layers=4`, `weights=PATH` or `**{"layer.prox.solver": "descent"}`.
            A stage may be given as an nn.Module, or as a list with one for each layer. Those are not changed.
            `code` is "ldpc", what `load_code` returns, or a `Code`; any other text is the folder of your modules.
    """
    code = overrides.get("code")
    is_folder = isinstance(code, Path) or (isinstance(code, str) and code not in preset_names("code"))
    own = {key.removeprefix("code."): overrides.pop(key) for key in list(overrides) if key.startswith("code.")}
    coding = load_code("none" if is_folder else overrides.pop("code", None) or "none", **own)
    frame = frame or Frame()
    config = resolved(
        {"receiver": receiver_config(name, overrides), "frame": {key: getattr(frame, key) for key in DEFAULTS}}
    )
    return build_receiver(config["receiver"], frame, array, coding)
