"""Frames with their labels, as `otfs-torch dataset` stores them in an .npz, a .mat or HDF5."""

import io
import json
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch

from otfs_torch import __version__
from otfs_torch.channel import Transmission
from otfs_torch.errors import InputError
from otfs_torch.recordings.recording import Recording
from otfs_torch.support.array_files import HDF5, StoredArray
from otfs_torch.support.files import MAX_LOADED_BYTES, atomic, claimed, reading
from otfs_torch.waveform import Frame
from otfs_torch.waveform.frame import check_stored

FORMAT = 1
HEADER = "otfs_torch"  # JSON as bytes, since every one of the formats holds numbers in the same way.
LABELS = ("bits", "gain", "delay", "doppler")
Blocks = Iterator[Mapping[str, np.ndarray]]


class _Patient(io.FileIO):
    """Notes a `failure` to write, and goes on. HDF5 crashes the process if it cannot finish a file."""

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        left = memoryview(data).cast("B")
        try:
            while left and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return memoryview(data).nbytes

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


def _write_hdf5(path: Path, blocks: Blocks, frames: int, header: np.ndarray) -> None:
    import h5py

    with _Patient(path, "w+") as raw, h5py.File(raw, "w") as file:
        file[HEADER] = header
        first = 0
        for block in blocks:
            for name, values in block.items():
                stored = file.require_dataset(name, (frames, *values.shape[1:]), values.dtype)
                stored[first : first + len(values)] = values
            first += len(block["samples"])
            if raw.failure:
                break
    if raw.failure:
        raise raw.failure


def _write_npz(path: Path, blocks: Blocks, frames: int, header: np.ndarray) -> None:
    """An archive takes one member at a time, so each array waits in a file of its own."""
    with ExitStack() as stack:
        spools: dict[str, Any] = {}
        for block in chain(blocks, [{HEADER: header}]):
            for name, values in block.items():
                if name not in spools:
                    spools[name] = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
                    shape = values.shape if name == HEADER else (frames, *values.shape[1:])
                    described = {"descr": values.dtype.str, "fortran_order": False, "shape": shape}
                    np.lib.format.write_array_header_1_0(spools[name], described)
                spools[name].write(values.tobytes())
        archive = stack.enter_context(zipfile.ZipFile(path, "w"))
        for name, spool in spools.items():
            spool.seek(0)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                shutil.copyfileobj(spool, member)


def _write_mat(path: Path, blocks: Blocks, frames: int, header: np.ndarray) -> None:
    from scipy.io import savemat

    held = list(blocks)
    arrays = {name: np.concatenate([block[name] for block in held]) for name in held[0]}
    with path.open("wb") as file:
        savemat(file, arrays | {HEADER: header}, oned_as="column")


_WRITERS = {".npz": _write_npz, ".mat": _write_mat} | dict.fromkeys(HDF5, _write_hdf5)


def write_dataset(
    path: Path, frame: Frame, blocks: Iterable[Mapping[str, np.ndarray]], frames: int, **notes: Any
) -> None:
    """Write `frames` frames that come in `blocks` of named arrays, with the frame's settings and the `notes`."""
    if (suffix := path.suffix.lower()) not in _WRITERS:
        raise InputError(f"{path.name}: the name must end in one of {' '.join(_WRITERS)}")
    first = next(rest := iter(blocks))
    size = sum(values[0].nbytes for values in first.values()) * frames
    if suffix not in HDF5 and size > MAX_LOADED_BYTES:
        raise InputError(
            f"{size >> 20} MB are past the limit of {MAX_LOADED_BYTES >> 20} MB for {suffix}: write an .h5"
        )
    header = json.dumps({"format": FORMAT, "version": __version__, "frame": frame.settings()} | notes)
    with claimed(path), atomic(path) as scratch:
        _WRITERS[suffix](scratch, chain([first], rest), frames, np.frombuffer(header.encode(), np.uint8))


def read_header(path: Path, arrays: Mapping[str, StoredArray]) -> dict[str, Any] | None:
    """What a dataset says of itself; None for any other file of arrays."""
    if HEADER not in arrays:
        return None
    with reading(path, "a dataset"):
        header = dict(json.loads(arrays[HEADER].whole(path).astype(np.uint8).tobytes()))
        if header["format"] != FORMAT:
            raise InputError(f"{path} has dataset format {header['format']}, and this release reads {FORMAT}")
        check_stored(header["frame"])
    return header


def labels_of(
    recording: Recording, frame: Frame, samples: torch.Tensor, noise_var: torch.Tensor
) -> Transmission | None:
    """The truth of all a recording's frames, if it has any."""
    if not recording.labels.keys() >= set(LABELS):
        return None
    with reading(recording.path, "a dataset of this frame"):
        names = (name for name in recording.labels if name in (*LABELS, "gains") or name.startswith("clutter_"))
        labels = {name: torch.from_numpy(recording.labels[name].whole(recording.path)) for name in names}
        bits, gain = labels["bits"], labels["gain"]
        if bits.shape != (len(samples), frame.num_bits) or len(gain) != len(samples):
            raise ValueError(f"its bits {list(bits.shape)} and gains {list(gain.shape)} are not those of its samples")
        truth = Transmission.of(frame, labels | {"samples": samples, "noise_var": noise_var})
        if truth.paths.antennas * frame.cells != samples[0].numel() * frame.transmitters:
            raise ValueError(f"its labels are for {truth.paths.antennas} antennas")
        return truth
