"""The weights that ship. A receiver's config names them under `shipped`, for each kind of frame."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from otfs_torch.errors import InputError, choice, warn
from otfs_torch.receivers.stored.migration import migrate
from otfs_torch.stages.field.step import suits_field
from otfs_torch.support.presets import folder_of, preset, preset_names
from otfs_torch.waveform import Frame


def _with_layers_of(other: Mapping[str, Any], config: Mapping[str, Any], frame: Frame) -> dict[str, Any]:
    """The `config`, which decodes as the `other` does. That needs no weights."""
    if config.get("weights") not in (None, "shipped"):
        raise InputError(
            f"the weights of {config.get('name')} are for a field, and this frame takes none: leave them out"
        )
    own = preset("receiver", config["name"]) if config.get("name") in preset_names("receiver") else {}
    if changed := [key for key in ("start", "layer", "layers", "stop") if config.get(key) != own.get(key)]:
        warn(f"this frame takes no field, so receiver.{changed[0]} is that of {other['name']}, and not yours")
    taken = ("start", "layer", "layers", "stop", "double", "chunk_cells")
    spec = {**config, **{key: other[key] for key in taken}, "weights": None, "attempts": 1}
    if frame.num_symbols and (cancel := config["layer"].get("cancel")):  # Without data, echoes may look like tones.
        spec["layer"] = spec["layer"] | {"cancel": cancel | {"_before_": "refine"}}
    return spec


def spec_for(config: dict[str, Any], frame: Frame) -> dict[str, Any]:
    """The `config` with the one name of the shipped weights that it takes on this frame, or with none."""
    config = migrate(config)
    if (other := config.get("without_field")) and not suits_field(frame):
        config = _with_layers_of(preset("receiver", other), config, frame)
    spec = {key: value for key, value in config.items() if key not in ("shipped", "without_field")}
    if config.get("weights") != "shipped":
        return spec
    name = config.get("shipped")
    if isinstance(name, Mapping):
        kinds = (frame.modulation, "guard" if frame.has_guard else "no_guard", "default")
        name = next((name[kind] for kind in kinds if kind in name), None)
    if name is None:
        raise InputError(f"no weights ship for {config.get('name', 'custom')}: give receiver.weights a path, or null")
    return spec | {"shipped": name}


def shipped_file(name: object) -> Path:
    files = {path.stem: path for path in sorted(folder_of("weights").glob("*.safetensors"))}
    return files[choice("receiver.shipped", name, files)]
