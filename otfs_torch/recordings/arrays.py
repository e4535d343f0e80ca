"""Picking the samples and their noise level out of a NumPy or MATLAB file."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from otfs_torch.errors import InputError, positive, some_of
from otfs_torch.recordings.dataset_file import read_header
from otfs_torch.recordings.recording import Recording
from otfs_torch.support.array_files import StoredArray, open_arrays

_DOMAINS = ("samples", "grid")
_NOISE = "noise_var"
_LAYOUT_ARRAYS = ("pilot", "alphabet")
_NO_SAMPLES = (_NOISE, "sample_rate", "data", *_LAYOUT_ARRAYS)
PART_NAMES = (("i", "q"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("inphase", "quadrature"))
Reader = Callable[[tuple[slice, ...]], np.ndarray]


def _field(name: str) -> str:
    return name.rpartition(".")[2].lower()


def of_real_array(path: Path, shape: tuple[int, ...], read: Reader) -> Recording:
    """Real numbers as I and Q, if their last or first axis has two entries; or else as one real signal."""
    if len(shape) < 2 or 2 not in (shape[0], shape[-1]):
        return Recording(path, shape, read, real=True)
    axis = len(shape) - 1 if shape[-1] == 2 else 0

    def joined(index: tuple[slice, ...]) -> np.ndarray:
        real, imag = np.moveaxis(read((*index[:axis], slice(None), *index[axis:])), axis, 0)
        return np.asarray(real + 1j * imag)

    return Recording(path, shape[:axis] + shape[axis + 1 :], joined)


def _with_pairs_joined(arrays: Mapping[str, StoredArray]) -> dict[str, StoredArray]:
    """With a complex array in place of two real ones that are named as its parts, such as rx_I and rx_Q."""
    joined = dict(arrays)
    by_lower = {name.lower(): name for name in arrays}
    for name, real in arrays.items():
        for first, second in PART_NAMES:
            lower = name.lower()
            ends = [lower.removesuffix(first) + second] if lower.endswith(first) else []
            ends += [second + lower.removeprefix(first)] if lower.startswith(first) else []
            other = next((by_lower[end] for end in ends if end in by_lower), None)
            if other and (imag := arrays[other]).shape == real.shape and {real.kind, imag.kind} <= set("fiu"):
                joined[name] = StoredArray(real.shape, "c", partial(_read_pair, real, imag))
    return joined


def _read_pair(real: StoredArray, imag: StoredArray, index: tuple[slice, ...]) -> np.ndarray:
    return np.asarray(real.read(index) + 1j * imag.read(index))


def _choose(path: Path, arrays: Mapping[str, StoredArray], variable: str | None) -> str:
    """The name of the array to decode. `variable` may also name the struct or cell that holds it."""
    names = list(arrays)
    if variable is not None:
        inside = tuple(variable + mark for mark in ".({")
        if not (names := [name for name in arrays if name == variable or name.startswith(inside)]):
            raise InputError(f"{path} has no variable {variable!r}: it has {', '.join(arrays) or 'one unnamed array'}")
    names = next(filter(None, ([name for name in names if _field(name) == domain] for domain in _DOMAINS)), names)
    usable = [name for name in names if arrays[name].kind == "c"]
    usable = [name for name in usable if _field(name) not in _LAYOUT_ARRAYS] or usable
    if not usable and any(arrays[name].kind == "O" for name in names):
        raise InputError(f"{path} holds Python objects, which would need unpickling: save a plain complex array")
    real = [n for n in names if arrays[n].kind in "fiu" and max(arrays[n].shape, default=0) > 2]
    if not usable and len(real := [n for n in real if _field(n) not in _NO_SAMPLES] or real) == 1:
        return real[0]
    if not usable:
        raise InputError(
            f"{path} holds no complex array: samples must be complex (I + jQ), not real-valued. "
            "Name two real arrays I and Q"
        )
    if len(usable) > 1:
        raise InputError(f"{path} has several complex arrays ({some_of(usable, 12)}): choose one with variable=")
    return usable[0]


def open_array_file(path: Path, variable: str | None = None) -> Recording:
    arrays = open_arrays(path, [*([variable] if variable else _DOMAINS), _NOISE])
    arrays = arrays if any(array.kind == "c" for array in arrays.values()) else _with_pairs_joined(arrays)
    name = _choose(path, arrays, variable)
    noise = None
    beside = (f"{name.rpartition('.')[0]}.{_NOISE}".lower(), _NOISE)
    if stored := next((array for key in beside for other, array in arrays.items() if other.lower() == key), None):
        noise = stored.whole(path).astype(float).ravel() if stored.kind in "fiu" else None
        if noise is None or not noise.size or (noise < 0).any():
            raise InputError(f"{path}: noise_var must be real and not negative")
    domain = _field(name) if _field(name) in _DOMAINS else None
    rate = arrays["sample_rate"].whole(path).ravel().tolist() if "sample_rate" in arrays else []
    stated = positive(f"{path}: sample_rate", rate[0]) if len(rate) == 1 else None
    recording = (Recording if arrays[name].kind == "c" else of_real_array)(path, arrays[name].shape, arrays[name].read)
    recording = replace(recording, domain=domain, noise_var=noise, sample_rate=stated)
    if header := read_header(path, arrays):
        array = {k: v for k, v in (header.get("settings", {}).get("array") or {}).items() if v is not None}
        recording = replace(
            recording,
            frame_settings=header["frame"],
            axes="fs",
            labels=arrays,
            array_settings=array,
            code=header.get("code"),
        )
        recording = recording.along(1) if len(recording.shape) == 3 else recording
    return recording
