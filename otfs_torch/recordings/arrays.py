"""NumPy and MATLAB files. Headers are checked before data are read, and nothing is unpickled."""

import math
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO

import numpy as np

from otfs_torch.errors import InputError
from otfs_torch.recordings.recording import Recording, check_loadable, reading

_DOMAINS = ("samples", "grid")
_NOISE = "noise_var"
_MATLAB_NUMBERS = ("double", "single")


def _header(path: Path, file: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type in an .npy header, checked against the `size` in bytes of the whole."""
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if not dtype.hasobject and (needed := math.prod(shape) * dtype.itemsize) > size - file.tell():
        raise InputError(f"{path} is truncated: its header claims {needed} bytes, and {size - file.tell()} follow")
    return shape, dtype


def _refusal(path: Path, pickled: bool) -> InputError:
    if pickled:
        return InputError(f"{path} holds Python objects, which would need unpickling: save a plain complex array")
    return InputError(f"{path} holds no complex array: samples must be complex (I + jQ), not real-valued")


def _choose(path: Path, is_complex: Mapping[str, bool], variable: str | None, pickled: bool = False) -> str:
    """The name of the array to decode."""
    if variable is not None and variable not in is_complex:
        raise InputError(f"{path} has no variable {variable!r}: it has {', '.join(is_complex)}")
    names = [variable] if variable else [name for name in is_complex if name.lower() in _DOMAINS]
    if len(names) > 1 and not variable:
        names = [name for name in names if name.lower() == "samples"]
    names = [name for name in names or is_complex if is_complex[name]]
    if not names:
        raise _refusal(path, pickled)
    if len(names) > 1:
        raise InputError(f"{path} has several complex arrays ({', '.join(names)}): choose one with variable=")
    return names[0]


def _named(
    path: Path,
    name: str,
    shape: tuple[int, ...],
    read: Callable[[tuple[slice, ...]], np.ndarray],
    noise: np.ndarray | None,
) -> Recording:
    if noise is not None and (noise.dtype.kind not in "fiu" or not noise.size or (noise < 0).any()):
        raise InputError(f"{path}: noise_var must be real and not negative")
    domain = name.lower() if name.lower() in _DOMAINS else None
    return Recording(path, shape, read, domain, None if noise is None else noise.astype(float).ravel())


def _noise_name(names: Mapping[str, object]) -> str | None:
    return next((name for name in names if name.lower() == _NOISE), None)


def open_npy(path: Path, variable: str | None = None) -> Recording:
    with reading(path, "an .npy file"), path.open("rb") as file:
        shape, dtype = _header(path, file, path.stat().st_size)
    if dtype.kind != "c":
        raise _refusal(path, dtype.hasobject)
    # Mapped anew for each read, so that pages already decoded do not stay in memory.
    return Recording(path, shape, lambda index: np.array(np.load(path, mmap_mode="r")[index]))


def open_npz(path: Path, variable: str | None = None) -> Recording:
    with reading(path, "an .npz file"), zipfile.ZipFile(path) as archive:
        members = {info.filename[:-4]: info for info in archive.infolist() if info.filename.endswith(".npy")}
        types = {}
        for name, info in members.items():
            with archive.open(info) as file:
                types[name] = _header(path, file, info.file_size)[1]

        def load(name: str) -> np.ndarray:
            if types[name].hasobject:
                raise _refusal(path, pickled=True)
            check_loadable(path, members[name].file_size)
            with archive.open(members[name]) as file:
                return np.lib.format.read_array(file, allow_pickle=False)

        pickled = any(dtype.hasobject for dtype in types.values())
        name = _choose(path, {name: dtype.kind == "c" for name, dtype in types.items()}, variable, pickled)
        array, noise = load(name), _noise_name(members)
        return _named(path, name, array.shape, array.__getitem__, load(noise) if noise else None)


def open_mat(path: Path, variable: str | None = None) -> Recording:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        return _open_hdf5_mat(path, variable)
    with reading(path, "a MATLAB file"), path.open("rb") as file:
        shapes = {name: shape for name, shape, kind in scipy.io.whosmat(file) if kind in _MATLAB_NUMBERS}
        noise, named = _noise_name(shapes), [name for name in shapes if name.lower() in _DOMAINS]
        wanted = [*([variable] if variable in shapes else named or shapes), *filter(None, [noise])]
        check_loadable(path, 16 * sum(math.prod(shapes[name]) for name in wanted))
        arrays = scipy.io.loadmat(file, variable_names=wanted) if wanted else {}
    name = _choose(path, {name: np.iscomplexobj(arrays.get(name, 0)) for name in shapes}, variable)
    return _named(path, name, arrays[name].shape, arrays[name].__getitem__, arrays[noise] if noise else None)


def _open_hdf5_mat(path: Path, variable: str | None) -> Recording:
    """MATLAB v7.3 stores axes in reverse, and complex numbers as (real, imag) records."""
    import h5py

    with reading(path, "a MATLAB v7.3 file"), h5py.File(path, "r") as file:
        own = (name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink))
        sets = {name: file[name] for name in own if isinstance(file[name], h5py.Dataset)}
        sets = {name: data for name, data in sets.items() if not (data.external or data.is_virtual)}
        kinds = {name: data.dtype.names == ("real", "imag") or data.dtype.kind == "c" for name, data in sets.items()}
        name, noise = _choose(path, kinds, variable), _noise_name(sets)
        data = sets[name]
        # Deflate packs at most about a thousandfold.
        if data.nbytes > (1100 if data.compression else 1) * data.id.get_storage_size():
            raise InputError(f"{path}: {name} claims {data.nbytes} bytes that the file does not hold")
        check_loadable(
            path, max(math.prod(data.chunks or [0]) * data.dtype.itemsize, sets[noise].nbytes if noise else 0)
        )
        shape, level = data.shape[::-1], np.asarray(sets[noise]) if noise else None

    def read(index: tuple[slice, ...]) -> np.ndarray:
        with reading(path, "a MATLAB v7.3 file"), h5py.File(path, "r") as file:
            part: np.ndarray = file[name][index[::-1]].T
        return part["real"] + 1j * part["imag"] if part.dtype.names else part

    return _named(path, name, shape, read, level)
