"""The numeric arrays of NumPy and MATLAB files. Headers are checked before data are read; nothing is unpickled."""

import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from otfs_torch.errors import InputError
from otfs_torch.support.files import MAX_LOADED_BYTES, check_loadable, reading

_DEEPEST = 8  # Structs and cells within each other.
_COMPRESSED = 15  # miCOMPRESSED in MATLAB's format.
HDF5 = (".h5", ".hdf5")


@dataclass(frozen=True)
class StoredArray:
    """An array that is not yet read. `kind` is NumPy's letter, and `read` takes a tuple of slices."""

    shape: tuple[int, ...]
    kind: str
    read: Callable[[tuple[slice, ...]], np.ndarray]

    def whole(self, path: Path) -> np.ndarray:
        check_loadable(path, 16 * math.prod(self.shape))
        return np.asarray(self.read((slice(None),) * len(self.shape)))


def open_arrays(path: Path, wanted: Sequence[str] = ()) -> dict[str, StoredArray]:
    """The arrays of an .npy, .npz, .mat or HDF5 file by name, such as `rx`, `capture.samples` or `runs{2}`.

    Args:
        wanted: the variables to keep to, if a file that is read whole is too large.
    """
    if path.suffix.lower() == ".npy":
        with reading(path, "an .npy file"), path.open("rb") as file:
            shape, kind = _header(path, file, path.stat().st_size)
        # Mapped anew for each read, so that pages already decoded do not stay in memory.
        return {"": StoredArray(shape, kind, lambda index: np.array(np.load(path, mmap_mode="r")[index]))}
    if path.suffix.lower() == ".npz":
        return _open_npz(path)
    import h5py

    if not h5py.is_hdf5(path) and path.suffix.lower() not in HDF5:
        return _open_mat(path, wanted)
    with reading(path, "a MATLAB v7.3 or HDF5 file"), h5py.File(path, "r") as file:
        return dict(_hdf5_members(path, file, "", 0))


def _header(path: Path, file: IO[bytes], size: int) -> tuple[tuple[int, ...], str]:
    """The shape and kind in an .npy header, checked against the `size` in bytes of the whole."""
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if not dtype.hasobject and (needed := math.prod(shape) * dtype.itemsize) > size - file.tell():
        raise InputError(f"{path} is truncated: its header claims {needed} bytes, and {size - file.tell()} follow")
    return shape, "O" if dtype.hasobject else dtype.kind


def _open_npz(path: Path) -> dict[str, StoredArray]:
    @cache
    def load(name: str) -> np.ndarray:
        with reading(path, "an .npz file"), zipfile.ZipFile(path) as archive, archive.open(name) as file:
            check_loadable(path, archive.getinfo(name).file_size)
            return np.lib.format.read_array(file, allow_pickle=False)

    def read(name: str, index: tuple[slice, ...]) -> np.ndarray:
        return load(name)[index]

    arrays = {}
    with reading(path, "an .npz file"), zipfile.ZipFile(path) as archive:
        for info in archive.infolist():
            if info.filename.endswith(".npy"):
                with archive.open(info) as file:
                    shape, kind = _header(path, file, info.file_size)
                arrays[info.filename[:-4]] = StoredArray(shape, kind, partial(read, info.filename))
    return arrays


def _unpacked_size(file: IO[bytes]) -> int:
    """From the tags of a v5 to v7 file. SciPy's own listing fails on a string or a datetime."""
    file.seek(126)
    tag = struct.Struct("<II" if file.read(2) == b"IM" else ">II")
    total = 0
    while len(head := file.read(8)) == 8:
        kind, size = tag.unpack(head)
        start = file.tell()
        total += tag.unpack(zlib.decompressobj().decompress(file.read(1024), 8))[1] if kind == _COMPRESSED else size
        file.seek(start + size)
    return total


def _open_mat(path: Path, wanted: Sequence[str]) -> dict[str, StoredArray]:
    import scipy.io

    with reading(path, "a MATLAB file"), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Strings and datetimes all come under one name, and are not needed.
        if file.read(64).lstrip().startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
            raise InputError(f"{path} is in Octave's own format: save it with `save -v7`")
        names = None
        file.seek(0)
        if scipy.io.matlab.matfile_version(file)[0] and _unpacked_size(file) > MAX_LOADED_BYTES:
            plain = {name: shape for name, shape, kind in scipy.io.whosmat(file) if kind in ("double", "single")}
            names = [name for name in plain if name.lower() in map(str.lower, wanted)]
            check_loadable(path, 16 * sum(math.prod(plain[n]) for n in names) if names else _unpacked_size(file))
        file.seek(0)
        variables = scipy.io.loadmat(file, variable_names=names)
    return {k: v for name, value in variables.items() if name[:2] != "__" for k, v in _members(name, value, 0)}


def _members(name: str, value: Any, depth: int) -> Iterator[tuple[str, StoredArray]]:
    if type(value) is not np.ndarray or depth > _DEEPEST:  # SciPy has subclasses for MATLAB's objects.
        return
    if value.dtype.kind in "biufc":
        yield name, StoredArray(value.shape, value.dtype.kind, value.__getitem__)
    elif value.dtype.hasobject:
        for number, item in enumerate(value.ravel("F"), 1):
            if value.dtype.names is None:
                yield from _members(f"{name}{{{number}}}", item, depth + 1)
            for field in value.dtype.names or ():
                yield from _members(f"{name}{f'({number})' * (value.size > 1)}.{field}", item[field], depth + 1)


def _hdf5_members(path: Path, node: Any, name: str, depth: int) -> Iterator[tuple[str, StoredArray]]:
    """MATLAB v7.3 stores axes in reverse, complex numbers as (real, imag) records, and cells as references."""
    import h5py

    if depth > _DEEPEST:
        return
    if isinstance(node, h5py.Group):
        for key in node:
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _hdf5_members(path, node[key], f"{name}.{key}".lstrip("."), depth + 1)
    elif isinstance(node, h5py.Dataset) and node.shape is not None and not (node.external or node.is_virtual):
        # Deflate packs at most about a thousandfold.
        held = node.nbytes <= (1100 if node.compression else 1) * node.id.get_storage_size()
        if not held and node.nbytes > MAX_LOADED_BYTES >> 4:
            raise InputError(f"{path}: {name} claims {node.nbytes} bytes that the file does not hold")
        if h5py.check_ref_dtype(node.dtype):
            for number, reference in enumerate(np.ravel(node), 1):
                yield from _hdf5_members(path, node.file[reference], f"{name}{{{number}}}", depth + 1)
        else:
            check_loadable(path, math.prod(node.chunks or [0]) * node.dtype.itemsize)
            kind = "c" if node.dtype.names == ("real", "imag") else node.dtype.kind
            order = 1 if path.suffix.lower() in HDF5 else -1
            yield name, StoredArray(node.shape[::order], kind, partial(_read_hdf5, path, node.name, order))


def _read_hdf5(path: Path, name: str, order: int, index: tuple[slice, ...]) -> np.ndarray:
    import h5py

    with reading(path, "a MATLAB v7.3 or HDF5 file"), h5py.File(path, "r") as file:
        part = np.asarray(file[name][index[::order]])
    part = part.T if order < 0 else part
    return part["real"] + 1j * part["imag"] if part.dtype.names else part
