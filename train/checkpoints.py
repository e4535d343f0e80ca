"""Checkpoints: written atomically, never unpickled, and resumed only with the settings that they were made with."""

import dataclasses
import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor
from torch.utils._pytree import tree_leaves

from otfs_torch import __version__
from otfs_torch.channel import Impairment
from otfs_torch.errors import InputError
from otfs_torch.receivers.stored.migration import ADDED, as_begun, migrate, receiver_of_checkpoint
from otfs_torch.support.files import atomic
from otfs_torch.waveform import Frame

FORMAT = 1
SOURCES = "the version of your code"  # A key of the settings.


class SafeCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        torch.save(checkpoint, buffer := io.BytesIO())  # torch's own writer hides why a write failed.
        with atomic(path) as scratch:
            scratch.write_bytes(buffer.getvalue())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        try:
            with zipfile.ZipFile(path) as archive:  # torch does not look at the checksums.
                intact = archive.testzip() is None
            checkpoint = dict(torch.load(path, map_location="cpu", weights_only=True))
            # A spawned process hands its weights back as a bare state dictionary.
            states = checkpoint.get("state_dict"), [one["state"] for one in checkpoint.get("optimizer_states", ())]
            is_whole = Path(path).name.startswith(".temp") or {"state_dict", "optimizer_states"} <= checkpoint.keys()
            if (
                intact
                and is_whole
                and all(value.isfinite().all() for value in tree_leaves(states) if isinstance(value, Tensor))
            ):
                return checkpoint
        except PermissionError:
            raise
        except Exception:  # A damaged file fails in many ways.
            pass
        raise InputError(f"{path} is damaged, or holds more than tensors: remove it to start again")


def described(value: Any) -> Any:
    """Settings as plain data that is equal for equal settings. Tensors become their checksums."""
    if isinstance(value, Tensor):
        return hashlib.sha256(value.detach().cpu().contiguous().numpy().tobytes()).hexdigest()[:12]
    if isinstance(value, Mapping | torch.nn.ModuleDict):
        return {key: described(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(described, value))
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, partial):
        return described({**value.keywords, "kind": value.func})
    if isinstance(value, type | FunctionType):
        return value.__qualname__
    if isinstance(value, Frame):
        return described(value.settings())
    if dataclasses.is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    else:
        plain = (Tensor, str, float, int) if isinstance(value, Impairment) else Tensor
        parts = {key: item for key, item in getattr(value, "__dict__", {}).items() if isinstance(item, plain)}
    return {"kind": type(value).__name__} | described(parts)


def version_of(checkpoint: Mapping[str, Any]) -> str:
    """The releases that have trained it, joined by `+`. Those up to 0.4 did not say."""
    return str(checkpoint.get("otfs_torch_version", "0.4"))


def as_checkpointed(config: Mapping[str, Any], path: Path) -> Mapping[str, Any]:
    """The config with which the run of the checkpoint at `path` goes on, if there is one."""
    checkpoint = SafeCheckpoints().load_checkpoint(path) if path.exists() else {}
    if "otfs_torch_settings" not in checkpoint or (version := version_of(checkpoint)) == __version__:
        return config
    settings = json.loads(checkpoint["otfs_torch_settings"])
    spec = checkpoint.get("otfs_torch_receiver") or receiver_of_checkpoint(settings, config["receiver"])
    scenario = {"rays": settings["scenario.rays"]} if "scenario.rays" in settings else {}
    return as_begun(config, {"receiver": migrate(spec, version, unfinished=True), "scenario": scenario}, version)


def check_settings(checkpoint: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    """Refuse other settings than the checkpoint's. One from release 0.1.0 shows only its optimiser's."""
    if stored := checkpoint.get("otfs_torch_settings"):
        earlier = json.loads(stored)
    else:
        group = checkpoint["optimizer_states"][0]["param_groups"][0]
        earlier = {**settings, "learning_rate": group["initial_lr"], "weight_decay": group["weight_decay"]}
    keys = earlier | dict(settings)
    if version_of(checkpoint) != __version__:  # It lacks newer keys, and took its digests in other ways.
        digests = [SOURCES]
        if "scenario.own_delay_s" in settings.keys() - earlier.keys():
            digests += ["scenario.delay_s", "scenario.own_delay_s", "scenario.gain"]
        keys = {key: None for key in keys if key not in digests and (key in earlier or not key.startswith("receiver."))}
    for key in keys:
        then, now = (side.get(key, ADDED.get(key)) for side in (earlier, settings))
        if then != now:
            raise InputError(
                f"the folder's checkpoint does not fit: it was made with {key}={then}, not {now}. "
                "Only a run's length and resources may change: choose another folder with out="
            )
