"""`otfs-torch dataset`: simulated frames with their labels, in a file."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

from otfs_torch.channel import Paths
from otfs_torch.channel.scenarios import warn_if_outside
from otfs_torch.config import (
    Config,
    build_array,
    build_clutter,
    build_code,
    build_frame,
    build_hardware,
    build_interferer,
    build_scenario,
    tensor_type,
)
from otfs_torch.errors import InputError, flag
from otfs_torch.recordings.dataset_file import HEADER, write_dataset
from otfs_torch.support.array_files import open_arrays
from otfs_torch.support.files import check_output
from otfs_torch.support.tensors import in_precision
from otfs_torch.train import SimulatedDataset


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
    options: dict[str, Any] = {key: config[key] for key in ("snr_db", "frames", "seed", "sequence", "drift")} | {
        "array": build_array(config),
        "interferer": build_interferer(config),
        "clutter": build_clutter(config),
        "code": (code := build_code(config)),
    }
    dataset = SimulatedDataset(frame, build_scenario(config["scenario"]), hardware=build_hardware(config), **options)
    first = next(dataset.blocks())
    warn_if_outside(frame, Paths.of(first["gain"], first["delay"], first["doppler"]))
    drawn = tqdm(dataset.blocks(), total=-(-len(dataset) // dataset.size), unit="block", leave=False, disable=None)
    blocks = ({name: in_precision(values, dtype).detach().numpy() for name, values in block.items()} for block in drawn)
    notes = {"code": code.on(frame).described()} if code else {}
    write_dataset(
        path,
        frame,
        blocks,
        len(dataset),
        **notes,
        settings={k: v for k, v in config.items() if k not in ("frame", "given")},
    )
    print(f"wrote {path}: {len(dataset)} frames with {', '.join(first)}")
