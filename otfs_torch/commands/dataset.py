"""`otfs-torch dataset`: simulated frames with their labels, in a file."""

import math
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from otfs_torch.channel import Paths
from otfs_torch.channel.scenarios import warn_if_outside
from otfs_torch.config import Config, build_frame, build_scenario, link_of, tensor_type
from otfs_torch.errors import InputError, flag
from otfs_torch.recordings.dataset_file import HEADER, write_dataset
from otfs_torch.support.array_files import open_arrays
from otfs_torch.support.files import check_output
from otfs_torch.support.tensors import in_precision
from otfs_torch.support.workers import Workers
from otfs_torch.train import SimulatedDataset

_BLOCKS = 32  # Of the dataset's, which a worker draws at a time.


def _arrays(dataset: SimulatedDataset, dtype: torch.dtype, numbers: range) -> list[dict[str, np.ndarray]]:
    blocks = map(dataset.block, numbers)
    return [{name: in_precision(values, dtype).detach().numpy() for name, values in one.items()} for one in blocks]


def _is_dataset(path: Path) -> bool:
    with suppress(InputError):
        return HEADER in open_arrays(path)
    return False


def run(config: Config, path: Path) -> None:
    """Draw the frames block by block, and write them to `path`."""
    path = check_output(path)
    frame = build_frame(config["frame"])
    dtype = tensor_type({**config, "device": "cpu"}).dtype
    if not flag("overwrite", config["overwrite"]) and path.is_file() and path.stat().st_size and not _is_dataset(path):
        raise InputError(f"{path} exists, and is no dataset: give overwrite=true to replace it")
    link = link_of(config)
    options = {key: config[key] for key in ("snr_db", "frames", "seed")}
    dataset = SimulatedDataset(frame, build_scenario(config["scenario"]), **options, **link)
    first = next(dataset.blocks())
    warn_if_outside(frame, Paths.of(first["gain"], first["delay"], first["doppler"]))
    count = math.ceil(len(dataset) / dataset.size)
    groups = [range(start, min(start + _BLOCKS, count)) for start in range(0, count, _BLOCKS)]
    workers = Workers(partial(_arrays, dataset, dtype), config["workers"])
    drawn = tqdm(workers.map(groups, len(groups)), total=len(groups), unit="block", leave=False, disable=None)
    notes = {"code": link["code"].on(frame).described()} if link["code"] else {}
    notes["settings"] = {key: value for key, value in config.items() if key not in ("frame", "given", "workers")}
    with workers:
        write_dataset(path, frame, (block for _, blocks in drawn for block in blocks), len(dataset), **notes)
    print(f"wrote {path}: {len(dataset)} frames with {', '.join(first)}")
