"""The results of `receive` as JSON, or its paths as CSV, written frame by frame."""

import csv
import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from otfs_torch.errors import InputError
from otfs_torch.files import MAX_LOADED_BYTES, atomic, claimed, read_text, reading
from otfs_torch.receivers import Estimate, Status
from otfs_torch.recordings.bits import as_text
from otfs_torch.recordings.framing import Block
from otfs_torch.waveform.frame import SPEED_OF_LIGHT, Frame

FORMAT = 1
_PATH_COLUMNS = ("delay", "doppler", "delay_s", "doppler_hz", "range_m", "range_rate_mps", "delay_std", "doppler_std")
Record = dict[str, Any]


def records(frame: Frame, block: Block, estimate: Estimate) -> Iterator[Record]:
    """One JSON object for each frame of a block."""
    paths = estimate.paths
    columns = {
        "delay": paths.delay,
        "doppler": paths.doppler,
        "delay_s": paths.delay * frame.delay_resolution,
        "doppler_hz": paths.doppler * frame.doppler_resolution,
        "gain": torch.view_as_real(paths.gain),
        "range_m": paths.delay * frame.delay_resolution * SPEED_OF_LIGHT,
        "range_rate_mps": -paths.doppler * frame.doppler_resolution * frame.wavelength,
        "delay_std": paths.delay_std,
        "doppler_std": paths.doppler_std,
    }
    arrays = {name: values.numpy() for name, values in columns.items() if values is not None}
    symbols = torch.view_as_real(estimate.equalised).double().nan_to_num(0, 0, 0).numpy().round(3)
    for row, count in enumerate(paths.count.tolist()):
        status = Status(int(estimate.status[row]))
        record = {
            "start": block.start[row],
            "bits": as_text(estimate.bits[row].numpy()) if status.decoded else "",
            "noise_var": float(estimate.noise_var[row]) if status.decoded else None,
            "status": status.name.lower(),
            "fits": bool(estimate.fits[row]),
            "iterations": int(estimate.iterations[row]),
            "paths": [{name: values[row, slot].tolist() for name, values in arrays.items()} for slot in range(count)],
            "symbols": symbols[row].tolist() if status.decoded else [],
        }
        if block.carrier_offset_hz is not None:
            record["carrier_offset_hz"] = block.carrier_offset_hz[row]
        yield record


@contextmanager
def result_writer(path: Path, receiver: str) -> Iterator[Callable[[int, Record], None]]:
    """A function that takes each frame's number and record. The file appears when the block ends well."""
    with claimed(path), atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        if path.suffix.lower() == ".csv":
            table = csv.writer(file)
            table.writerow(["channel", "start", "gain_re", "gain_im", *_PATH_COLUMNS])
            yield lambda number, record: table.writerows(
                [number, record["start"], *path["gain"], *map(path.get, _PATH_COLUMNS)] for path in record["paths"]
            )
            return

        def add(number: int, record: Record) -> None:
            file.write(("," if number else "") + "\n" + json.dumps(record))

        file.write(f'{{"format": {FORMAT}, "receiver": {json.dumps(receiver)}, "frames": [')
        yield add
        file.write("\n]}\n")


def read_result(path: Path) -> Record:
    """The contents of a JSON result, checked."""
    with reading(path, "a result of `receive`"):
        result = json.loads(read_text(path, MAX_LOADED_BYTES))
        if result["format"] != FORMAT:
            raise InputError(f"{path} has format {result['format']}, and this release reads {FORMAT}")
        numbers = [(p["delay_s"], p["doppler_hz"], *p["gain"]) for f in result["frames"] for p in f["paths"]]
        if not result["receiver"] or not all(len(row) == 4 and all(map(math.isfinite, row)) for row in numbers):
            raise ValueError("a path is incomplete")
    return dict(result)
