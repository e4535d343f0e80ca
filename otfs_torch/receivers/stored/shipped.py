"""The weights that ship. A receiver's config names them under `shipped`, for each kind of frame."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from otfs_torch.errors import InputError, choice
from otfs_torch.receivers.stored.migration import migrate
from otfs_torch.support.presets import folder_of
from otfs_torch.waveform import Frame


def spec_for(config: dict[str, Any], frame: Frame) -> dict[str, Any]:
    """The `config` with the one name of the shipped weights that it takes on this frame, or with none."""
    config = migrate(config)
    spec = {key: value for key, value in config.items() if key != "shipped"}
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
