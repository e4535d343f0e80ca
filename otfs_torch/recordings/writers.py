"""Writing a waveform for a radio or another program."""

import io
from pathlib import Path

import numpy as np

from otfs_torch import __version__
from otfs_torch.errors import InputError
from otfs_torch.files import atomic, write_text
from otfs_torch.recordings.readers import RAW, SIGMF
from otfs_torch.recordings.sigmf_files import FORMAT, FORMAT_KEY, FRAME_KEY
from otfs_torch.waveform import Frame


def write_waveform(path: Path, frame: Frame, samples: np.ndarray) -> None:
    """Write one stream of samples as SigMF, .npy, .mat or raw cf32, by the extension of `path`."""
    suffix = path.suffix.lower()
    if suffix in SIGMF:
        _write_sigmf(path, frame, samples.astype("<c8").tobytes())
        return
    if suffix not in (".npy", ".mat", *RAW):
        raise InputError(f"{path.name}: the name must end in one of {' '.join(SIGMF)} .npy .mat .cf32")
    with atomic(path) as scratch, scratch.open("wb") as file:
        if suffix == ".npy":
            np.save(file, samples)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(file, {"samples": samples}, oned_as="column")
        else:
            samples.astype("<c8").tofile(file)


def _write_sigmf(path: Path, frame: Frame, data: bytes) -> None:
    import sigmf

    file = sigmf.SigMFFile(
        global_info={
            "core:datatype": "cf32_le",
            "core:sample_rate": frame.sample_rate,
            "core:recorder": f"otfs-torch {__version__}",
            "core:extensions": [{"name": "otfs", "version": f"{FORMAT}.0.0", "optional": True}],
            FORMAT_KEY: FORMAT,
            FRAME_KEY: frame.settings(),
        }
    )
    file.set_data_file(data_buffer=io.BytesIO(data))
    file.add_capture(0, {"core:frequency": frame.carrier_frequency})
    if path.suffix.lower() == ".sigmf":
        with atomic(path) as scratch, scratch.open("wb") as archive:
            file.archive(name=path.stem, fileobj=archive)
        return
    with atomic(path.with_suffix(".sigmf-data")) as scratch:
        scratch.write_bytes(data)
    write_text(path.with_suffix(".sigmf-meta"), file.dumps() + "\n")
