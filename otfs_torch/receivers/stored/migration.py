"""What earlier releases stored, in today's terms."""

import json
import re
from collections.abc import Collection, Mapping
from typing import Any

from otfs_torch.errors import InputError, some_of, warn
from otfs_torch.receivers.loop.registry import foreign_parts, with_estimator
from otfs_torch.receivers.loop.sequence import PARTS
from otfs_torch.support.nested import flattened
from otfs_torch.waveform.frame import DEFAULTS, OPTIONAL

# Settings that an older run or checkpoint lacks, each with the value that means what it did.
ADDED: dict[str, Any] = {
    "array.elements": 1,
    "code.standard": False,
    "drift": 0.0,
    "follow": False,
    "frame.region_given": False,
    "gate": 0.5,
    "loss.cross_entropy": 0.0,
    "loss.targets": 0.0,
    "scenario.max_azimuth_deg": 60.0,
    "scenario.whole_bins": False,
    "snr_of": "data",
    **{f"frame.{key}": json.loads(json.dumps(DEFAULTS[key])) for key in OPTIONAL},
}
_STAGES = "otfs_torch.stages."
# The stages' options that were off, unless they were given, before release 0.6.
_WERE_OFF: dict[str, dict[str, Any]] = {
    "FieldStep": {"exact": False},
    "FieldError": {"leverage": False},
    "CancelInterference": {"slip": 0.0},
}
# The files that `weights: shipped` meant then, by a stage that tells the receiver. The first that is there counts.
_SHIPPED = {
    "FieldStep": {"no_guard": "diffuse_spread", "default": "diffuse_embedded"},
    "ResidualNoise": {"no_guard": "neural_spread", "default": "neural_embedded"},
    "ChannelStep": {"bpsk": "unrolled_bpsk", "default": "unrolled_qpsk"},
}


def is_before(version: str, *release: int) -> bool:
    """Whether a file was begun before a release. Its `version` may be several, joined by `+`."""
    return tuple(map(int, re.findall(r"\d+", version)[:2])) < release


def _with_options_off(part: Any, options: Mapping[str, Mapping[str, Any]]) -> Any:
    """A copy in which each stage that has one of these `options` states it."""
    if isinstance(part, list):
        return [_with_options_off(one, options) for one in part]
    if not isinstance(part, Mapping):
        return part
    off = options.get(str(part.get("_target_")).removeprefix(_STAGES), {})
    stated = {key: _with_options_off(value, options) for key, value in part.items()}
    return stated | {key: value for key, value in off.items() if key not in part}


def migrate(config: dict[str, Any], version: str | None = None, unfinished: bool = False) -> dict[str, Any]:
    """A receiver's `config` that release `version` stored, so that it means the same today.

    A YAML file states no version. It is taken for an older one if it does not name its shipped weights.
    An `unfinished` run also keeps a fault that has been cured since, as it must not mix two receivers.
    """
    unnamed = config.get("weights") == "shipped" and "shipped" not in config
    if not (unnamed if version is None else is_before(version, 0, 6)):
        return config
    flat = flattened(config, targets=True)
    config = _with_options_off(config, _WERE_OFF)
    if unfinished:
        config = _with_options_off(config, {"ExpectationPropagation": {"capped": False}})
    if unnamed and (kind := next((kind for kind in _SHIPPED if _STAGES + kind in flat.values()), None)):
        is_release_0_4 = kind == "FieldStep" and not any(key.endswith(".converging") for key in flat)
        config["shipped"] = "diffuse_release_0_4" if is_release_0_4 else _SHIPPED[kind]
    return config


def as_begun(config: Mapping[str, Any], begun: Mapping[str, Any], version: str) -> dict[str, Any]:
    """A job's `config`, with the receiver and the rays that an earlier release has `begun` it with.

    The presets may have changed since. What the user gave has to agree.
    """
    asked = config["receiver"]
    spec = dict(begun["receiver"])
    resumed = {**config, "receiver": spec | {key: asked[key] for key in asked.keys() & {"code"}}}
    if "rays" in begun["scenario"] and "rays" in config["scenario"]:
        resumed["scenario"] = config["scenario"] | {"rays": begun["scenario"]["rays"]}
    if "waveform" not in begun:  # Before release 0.5, the arguments of a user's own waveform were not kept.
        resumed.pop("waveform", None)

    then, now = (
        flattened({**side, "receiver": with_estimator(side["receiver"])}, targets=True) for side in (resumed, config)
    )
    keys = (key for key in then | now if not _is_under(key, ("receiver.shipped", "waveform")))
    changed = [key for key in keys if then.get(key) != now.get(key)]
    fixed = {"receiver.name", "receiver.weights", *config["given"]} - {"receiver", "scenario"}
    fixed = {f"{key}.name" if key == "receiver.noise_estimator" else key for key in fixed}
    refused = [key for key in changed if _is_under(key, fixed)]
    # A data file names no code, so it has to have just the stages of the user's that the config has.
    if refused or foreign_parts(spec) != foreign_parts(asked):
        raise InputError(
            f"the folder holds a run with another {[*refused, 'receiver'][0]}: choose another folder with out="
        )
    if changed:
        listed = some_of([f"{key}={then.get(key)}" for key in changed])
        warn(f"the run was begun by version {version.partition('+')[0]}, and goes on with its settings: {listed}")
    return resumed


def _is_under(key: str, groups: Collection[str]) -> bool:
    return any(f"{key}.".startswith(f"{group}.") for group in groups)


def receiver_of_checkpoint(settings: Mapping[str, Any], like: Mapping[str, Any], name: str = "receiver") -> dict:
    """The receiver in the dotted `settings` of a checkpoint before 0.6. They lack its classes, so `like` lends them."""
    spec = {}
    for key, value in like.items():
        dotted = f"{name}.{key}"
        if key == "_target_" or dotted in settings:
            spec[key] = settings.get(dotted, value)
        elif isinstance(value, Mapping) and (
            key in PARTS or not flattened(value) or any(_is_under(other, [dotted]) for other in settings)
        ):
            spec[key] = receiver_of_checkpoint(settings, value, dotted)
    return spec
