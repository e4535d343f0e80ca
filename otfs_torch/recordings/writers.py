"""Writing a waveform for a radio or another program."""

import io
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
    suffix = path.suffix.lower()
    kind = SampleType.named(datatype or TYPED.get(suffix, "cf32_le"))
    if suffix in SIGMF:
        _write_sigmf(
            path, frame, kind.encode(samples.T.ravel()), sample_rate or frame.sample_rate, kind.name, array, code
        )
        return
    if suffix not in (".npy", ".mat", ".wav", *RAW):
        raise InputError(f"{path.name}: the name must end in one of {' '.join(SIGMF)} .npy .mat .wav .cf32 .cs16 .bin")
    if datatype and suffix not in RAW:
        raise InputError(f"{path.name} has its own type of samples: datatype= is for SigMF and raw files")
    if suffix == ".wav":
        write_wav(path, samples, sample_rate or frame.sample_rate, frame.carrier_frequency)
        return
    with atomic(path) as scratch, scratch.open("wb") as file:
        if suffix == ".npy":
            np.save(file, samples)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(
                file, {"samples": samples} | ({"sample_rate": sample_rate} if sample_rate else {}), oned_as="column"
            )
        else:
            file.write(kind.encode(samples.T.ravel()))


def _write_sigmf(
    path: Path,
    frame: Frame,
    data: bytes,
    sample_rate: float,
    datatype: str,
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
            "core:datatype": datatype,
            "core:sample_rate": sample_rate,
            "core:recorder": f"otfs-torch {__version__}",
            "core:extensions": [{"name": name, "version": v, "optional": True} for name, v in extensions.items()],
            FORMAT_KEY: FORMAT,
            FRAME_KEY: frame.settings(),
        }
        | antennas
        | ({CODE_KEY: code} if code else {})
    )
    file.set_data_file(data_buffer=io.BytesIO(data))
    file.add_capture(0, {"core:frequency": frame.carrier_frequency} | capture)
    if path.suffix.lower() == ".sigmf":
        with atomic(path) as scratch, scratch.open("wb") as archive:
            file.archive(name=path.stem, fileobj=archive)
        return
    with atomic(path.with_suffix(".sigmf-data")) as scratch:
        scratch.write_bytes(data)
    write_text(path.with_suffix(".sigmf-meta"), file.dumps() + "\n")
