"""Choices of a Hydra group that are no file of conf/: a part of a saved config, or a receiver's own file."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from otfs_torch.commands.spelling import is_sweep, key_of, names_in
from otfs_torch.receivers.stored.loading import file_config, is_file, is_weights

STORED = "stored"  # The key for the path of a weights file, whose contents never pass through Hydra.


def offered(group: str, label: str, node: Mapping[str, Any]) -> str:
    """The name under which `node` is now a choice of `group`, also in the launchers' other processes."""
    digest = hashlib.sha256(json.dumps(node, default=str).encode()).hexdigest()[:8]
    name = f"_{re.sub('[^A-Za-z0-9_]', '_', label)}_{digest}"
    ConfigStore.instance().store(name, dict(node), group)
    return name


def _receiver_choice(name: str) -> str:
    if not is_file(name):
        return name.lower() if name.isupper() else name
    path = Path(name).expanduser()
    return offered("receiver", path.stem, {STORED: str(path)} if is_weights(path) else file_config(path))


def as_choices(words: Sequence[str]) -> Iterator[str]:
    """With Hydra's names for the receivers that a user calls by their YAML files or weights files."""
    for word in words:
        head, _, value = word.partition("=")
        names = names_in(value, is_sweep(words))
        has_file = key_of(word) == "receiver" and any(map(is_file, names))
        yield f"{head}={','.join(map(_receiver_choice, names))}" if has_file else word
