"""The files that radios write: SigMF, and GNU Radio's raw complex floats."""

import json
import tarfile
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from otfs_torch.errors import InputError, positive, warn
from otfs_torch.files import existing_file, read_text
from otfs_torch.recordings.recording import Recording, check_loadable, reading

FRAME_KEY, FORMAT_KEY, FORMAT = "otfs:frame", "otfs:format", 1
_SIGNATURES = {b"\x93NUMPY": ".npy", b"PK\x03\x04": ".npz", b"MATLAB ": ".mat", b"\x89HDF": ".mat", b"RIFF": "WAV"}


def open_cf32(path: Path, variable: str | None = None) -> Recording:
    count, spare = divmod(path.stat().st_size, 8)
    with path.open("rb") as file:
        head = file.read(1 << 16)
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            raise InputError(f"{path} is named as raw samples but is a {kind} file")
    if spare:
        raise InputError(f"{path} is truncated or not cf32: its size is no multiple of 8 bytes")
    # Integers, doubles and text read as floats scatter over the whole exponent range, or hold no high bit.
    exponents = np.frombuffer(head, "<u4") >> 23 & 0xFF
    exponents = exponents[np.frombuffer(head, "<u4") << 1 > 0]
    if (head.isascii() and len(exponents) > 64) or (
        len(exponents) and np.mean((exponents < 40) | (exponents > 200) & (exponents < 255)) > 0.1
    ):
        raise InputError(f"{path} does not hold 32-bit complex floats: describe other types in a .sigmf-meta")

    def read(index: tuple[slice, ...]) -> np.ndarray:
        start, stop, _ = index[0].indices(count)
        return np.fromfile(path, "<c8", stop - start, offset=8 * start)

    return Recording(path, (count,), read, "samples", from_radio=True)


def _load_sigmf(path: Path) -> Any:
    import sigmf

    if path.suffix.lower() in (".sigmf-meta", ".sigmf-data"):
        upper = path.suffix.isupper()
        meta, data = (path.with_suffix(s.upper() if upper else s) for s in (".sigmf-meta", ".sigmf-data"))
        metadata = json.loads(read_text(meta))
        data = existing_file(path.with_name(Path(metadata["global"].get("core:dataset", data.name)).name))
        return sigmf.SigMFFile(metadata=metadata, data_file=data)
    if zipfile.is_zipfile(path) and path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            check_loadable(path, sum(info.file_size for info in zipped.infolist()))
    else:
        with tarfile.open(path) as tar:
            for member in tar:
                if path.suffix.lower() != ".sigmf" or member.name.endswith("-meta"):
                    check_loadable(path, member.offset_data + member.size if path.suffix != ".sigmf" else member.size)
    return sigmf.sigmffile.fromarchive(path)


def open_sigmf(path: Path, variable: str | None = None) -> Recording:
    with reading(path, "a SigMF recording"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "Data source")  # sigmf only warns of a truncated data file.
        file = _load_sigmf(path)
        info, captures, count = file.get_global_info(), file.get_captures(), int(file.sample_count)
        settings = dict(info.get(FRAME_KEY, {}))
        carriers = [capture["core:frequency"] for capture in captures if capture.get("core:frequency")]
    if not file.is_complex_data:
        raise InputError(f"{path} holds real-valued samples ({info['core:datatype']}), not complex ones")
    if file.num_channels != 1:
        raise InputError(f"{path} has {file.num_channels} channels, and a receiver takes one")
    if any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise InputError(f"{path} has headers between its captures, which are not read")
    if info.get(FORMAT_KEY, FORMAT) != FORMAT:
        raise InputError(f"{path} has frame format {info[FORMAT_KEY]}, and this release reads {FORMAT}")
    if carriers:
        settings["carrier_frequency"] = positive(f"{path}: core:frequency", carriers[0])
        if any(carrier != carriers[0] for carrier in carriers):
            warn(f"{path} changes its carrier: range rates are for the first, {carriers[0]:g} Hz")
    rate = info.get("core:sample_rate")

    def read(index: tuple[slice, ...]) -> np.ndarray:
        start, stop, _ = index[0].indices(count)
        with reading(path, "a SigMF recording"):
            return np.asarray(file.read_samples(start, stop - start))

    rate = None if rate is None else positive(f"{path}: core:sample_rate", rate)
    return Recording(path, (count,), read, "samples", None, rate, settings, from_radio=True)
