"""Picking the samples and their noise level out of a NumPy or MATLAB file."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from otfs_torch.array_files import StoredArray, open_arrays
from otfs_torch.errors import InputError, positive
from otfs_torch.recordings.dataset_file import read_header
from otfs_torch.recordings.recording import Recording

_DOMAINS = ("samples", "grid")
_NOISE = "noise_var"
_LAYOUT_ARRAYS = ("pilot", "alphabet")
_MOST_LISTED = 12


def _field(name: str) -> str:
    return name.rpartition(".")[2].lower()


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
    if not usable:
        raise InputError(f"{path} holds no complex array: samples must be complex (I + jQ), not real-valued")
    if len(usable) > 1:
        listed = ", ".join(usable[:_MOST_LISTED])
        raise InputError(f"{path} has several complex arrays ({listed}): choose one with variable=")
    return usable[0]


def open_array_file(path: Path, variable: str | None = None) -> Recording:
    arrays = open_arrays(path, [*([variable] if variable else _DOMAINS), _NOISE])
    name, noise = _choose(path, arrays, variable), None
    beside = (f"{name.rpartition('.')[0]}.{_NOISE}".lower(), _NOISE)
    if stored := next((array for key in beside for other, array in arrays.items() if other.lower() == key), None):
        noise = stored.whole(path).astype(float).ravel() if stored.kind in "fiu" else None
        if noise is None or not noise.size or (noise < 0).any():
            raise InputError(f"{path}: noise_var must be real and not negative")
    domain = _field(name) if _field(name) in _DOMAINS else None
    rate = arrays["sample_rate"].whole(path).ravel().tolist() if "sample_rate" in arrays else []
    stated = positive(f"{path}: sample_rate", rate[0]) if len(rate) == 1 else None
    recording = Recording(path, arrays[name].shape, arrays[name].read, domain, noise, stated)
    if header := read_header(path, arrays):
        recording = replace(recording, frame_settings=header["frame"], axes="fs", labels=arrays)
    return recording
