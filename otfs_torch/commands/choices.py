"""Choices of a Hydra group that are no file of conf/: a part of a saved config, or a receiver's own file."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from otfs_torch.receivers.stored.loading import file_config, is_file, is_weights
from otfs_torch.support.presets import composed

STORED = "stored"  # The key for the path of a weights file, whose contents never pass through Hydra.


def offered(group: str, label: str, node: Mapping[str, Any]) -> str:
    """The name under which `node` is now a choice of `group`, also in the launchers' other processes."""
    digest = hashlib.sha256(json.dumps(node, default=str).encode()).hexdigest()[:8]
    name = f"_{re.sub('[^A-Za-z0-9_]', '_', label)}_{digest}"
    ConfigStore.instance().store(name, dict(node), group)
    return name


def receiver_choice(word: str) -> str:
    """What Hydra calls the receiver that a user calls by its name, its YAML file or its weights file."""
    if not is_file(word):
        return word.lower() if word.isupper() else word
    path = Path(word).expanduser()
    return offered("receiver", path.stem, {STORED: str(path)} if is_weights(path) else file_config(path))


def scene_choice(word: str) -> str:
    """What Hydra calls the scene in a user's YAML file."""
    path = Path(word).expanduser()
    return offered("scene", path.stem, composed(path, "scene"))
