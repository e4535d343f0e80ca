"""Writing a waveform for a radio or another program."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from otfs_torch import __version__
from otfs_torch.channel import Array
from otfs_torch.errors import InputError
from otfs_torch.recordings.raw import SampleType
from otfs_torch.recordings.readers import RAW, SIGMF, TYPED
from otfs_torch.recordings.sigmf_files import CODE_KEY, FORMAT, FORMAT_KEY, FRAME_KEY
from otfs_torch.recordings.wav import write_wav
from otfs_torch.support.files import atomic, write_text
from otfs_torch.waveform import Frame


def write_waveform(
    path: Path,
    frame: Frame,
    samples: np.ndarray,
    sample_rate: float | None = None,
    datatype: str | None = None,
    array: Array | None = None,
    code: dict[str, Any] | None = None,
) -> None:
    """Write one stream of samples as SigMF, .npy, .mat, .wav or a raw file, by the extension of `path`.

    Args:
        sample_rate: in Hz, if it is not the frame's.
        datatype: SigMF's name for the samples of a SigMF or raw file; None is cf32_le.
        array: the antennas, if `samples` has a row for each. Files without axes hold them interleaved.
        code: what SigMF is to state of the code.
    """
    write_pieces(path, frame, [np.atleast_2d(samples)], sample_rate, datatype, array, code)


def _write_raw(path: Path, pieces: Iterable[np.ndarray], kind: SampleType) -> None:
    with atomic(path) as scratch, scratch.open("wb") as file:
        file.writelines(kind.encode(piece.T.ravel()) for piece in pieces)


def write_pieces(
    path: Path,
    frame: Frame,
    pieces: Iterable[np.ndarray],
    sample_rate: float | None,
    datatype: str | None,
    array: Array | None,
    code: dict[str, Any] | None,
) -> None:
    """The same for a waveform in `pieces` [A, n]. Raw and SigMF files never have it in memory as a whole."""
    suffix = path.suffix.lower()
    kind = SampleType.named(datatype or TYPED.get(suffix, "cf32_le"))
    if suffix in SIGMF:
        _write_sigmf(path, frame, pieces, sample_rate or frame.sample_rate, kind, array, code)
        return
    if suffix not in (".npy", ".mat", ".wav", *RAW):
        raise InputError(f"{path.name}: the name must end in one of {' '.join(SIGMF)} .npy .mat .wav .cf32 .cs16 .bin")
    if datatype and suffix not in RAW:
        raise InputError(f"{path.name} has its own type of samples: datatype= is for SigMF and raw files")
    if suffix in RAW:
        _write_raw(path, pieces, kind)
        return
    samples = np.concatenate(list(pieces), 1)
    samples = samples[0] if len(samples) == 1 else samples
    if suffix == ".wav":
        write_wav(path, samples, sample_rate or frame.sample_rate, frame.carrier_frequency)
        return
    with atomic(path) as scratch, scratch.open("wb") as file:
        if suffix == ".npy":
            np.save(file, samples)
        else:
            from scipy.io import savemat

            savemat(
                file, {"samples": samples} | ({"sample_rate": sample_rate} if sample_rate else {}), oned_as="column"
            )


def _write_sigmf(
    path: Path,
    frame: Frame,
    pieces: Iterable[np.ndarray],
    sample_rate: float,
    kind: SampleType,
    array: Array | None,
    code: dict[str, Any] | None,
) -> None:
    import sigmf

    extensions, antennas, capture = {"otfs": f"{FORMAT}.0.0"}, {}, {}
    if array:
        extensions["spatial"] = "1.1.0"
        antennas = {
            "core:num_channels": array.elements,
            "spatial:num_elements": array.elements,
            "spatial:channel_index": 0,
        }
    if array and array.has_geometry:
        places = (array.places(frame) * frame.wavelength).tolist()
        capture = {"spatial:element_geometry": [{"point": [*place, 0]} for place in places]}

    file = sigmf.SigMFFile(
        global_info={
            "core:datatype": kind.name,
            "core:sample_rate": sample_rate,
            "core:recorder": f"otfs-torch {__version__}",
            "core:extensions": [{"name": name, "version": v, "optional": True} for name, v in extensions.items()],
            FORMAT_KEY: FORMAT,
            FRAME_KEY: frame.settings(),
        }
        | antennas
        | ({CODE_KEY: code} if code else {})
    )
    if is_archive := path.suffix.lower() == ".sigmf":
        file.set_data_file(data_buffer=io.BytesIO(b"".join(kind.encode(piece.T.ravel()) for piece in pieces)))
    else:
        _write_raw(data := path.with_suffix(".sigmf-data"), pieces, kind)
        file.set_data_file(data)
    file.add_capture(0, {"core:frequency": frame.carrier_frequency} | capture)
    if is_archive:
        with atomic(path) as scratch, scratch.open("wb") as archive:
            file.archive(name=path.stem, fileobj=archive)
    else:
        write_text(path.with_suffix(".sigmf-meta"), file.dumps() + "\n")
