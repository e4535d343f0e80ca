"""Spares Hydra the work that it repeats for each config that a test composes.

The composed configs are the same. Tests that start a process, and the wheel's commands, use Hydra as it is.
"""

from copy import deepcopy
from pathlib import Path

import hydra
import yaml
from hydra.core.config_store import ConfigStore

import otfs_torch.conf

SHIPPED = tuple(str(Path(package.__file__).parent) for package in (hydra, otfs_torch.conf))
PARSED = {}
parse = yaml.load


def parse_shipped_files_once(stream, Loader):
    name = str(getattr(stream, "name", ""))
    if not name.startswith(SHIPPED):
        return parse(stream, Loader)
    if (key := (name, Loader.__name__)) not in PARSED:
        PARSED[key] = parse(stream, Loader)
    return deepcopy(PARSED[key])


def install():
    yaml.load = parse_shipped_files_once
    # Hydra copies its whole store for each config, although the store hands out only copies.
    ConfigStore.__deepcopy__ = lambda store, _: store
