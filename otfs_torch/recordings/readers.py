"""Opening a file of samples by its extension."""

from collections.abc import Callable
from pathlib import Path

from otfs_torch.errors import InputError
from otfs_torch.recordings.arrays import open_array_file
from otfs_torch.recordings.headed import open_baseband, open_sdriq
from otfs_torch.recordings.raw import open_raw
from otfs_torch.recordings.receipts import receipt_of
from otfs_torch.recordings.recording import Recording
from otfs_torch.recordings.sigmf_files import COLLECTION, open_collection, open_sigmf
from otfs_torch.recordings.text import open_text
from otfs_torch.recordings.wav import open_wav
from otfs_torch.support.array_files import HDF5
from otfs_torch.support.files import existing_file

SIGMF = (".sigmf-meta", ".sigmf-data", ".sigmf")
RAW: tuple[str, ...] = (".cf32", ".fc32", ".cfile", ".iq", ".raw", ".dat", ".bin", ".complex")
TYPED = {".cs8": "ci8", ".sc8": "ci8", ".cu8": "cu8", ".cs16": "ci16_le", ".sc16": "ci16_le"}
TYPED |= {".c8": "ci8", ".c16": "ci16_le"}  # PortaPack's.
# Universal Radio Hacker counts the bits of I and Q together.
TYPED |= {".complex16s": "ci8", ".complex16u": "cu8", ".complex32s": "ci16_le", ".complex32u": "cu16_le"}
_HEADED = {".bb": open_baseband, ".sdriq": open_sdriq}
RAW += tuple(TYPED)
_READERS: dict[str, Callable[[Path, str | None], Recording]] = {
    **dict.fromkeys((".npz", ".npy", ".mat", *HDF5), open_array_file),
    **dict.fromkeys((*SIGMF, ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"), open_sigmf),
    COLLECTION: open_collection,
    **dict.fromkeys((".wav", ".rf64", ".w64"), open_wav),
    **dict.fromkeys((".csv", ".tsv", ".txt"), open_text),
}


def open_recording(
    name: str | Path, variable: str | None = None, datatype: str | None = None, antennas: int | None = None
) -> Recording:
    """Check a file and its header.

    Args:
        variable: the array of an .npz or .mat, or the recording of a SigMF archive.
        datatype: SigMF's name for the samples of a raw file, which may then have any extension.
        antennas: how many a raw or WAV file interleaves.
    """
    path = existing_file(name)
    noted = {} if path.suffix.lower() in SIGMF else receipt_of(path) or {}  # The others cannot state their rate.
    recording = _open(path, variable, datatype or noted.get("datatype"), antennas)
    recording = recording.changed(code=noted["code"]) if noted.get("code") else recording
    return recording.changed(sample_rate=noted["sample_rate"]) if noted.get("sample_rate") else recording


def _open(path: Path, variable: str | None, datatype: str | None, antennas: int | None) -> Recording:
    for suffix, reader in _READERS.items():
        if path.name.lower().endswith(suffix):
            if datatype is not None and reader is open_text:  # Any name will do for a raw file.
                break
            if datatype is not None:
                raise InputError(f"{path} states its own type of samples: datatype= is for raw files")
            return open_wav(path, variable, antennas) if reader is open_wav else reader(path, variable)
    if datatype is None and path.suffix.lower() not in (*RAW, *_HEADED):
        endings = " ".join((*_READERS, *_HEADED, *RAW))
        raise InputError(f"{path}: unknown kind of file; give a raw one's datatype=, or end the name in {endings}")
    if variable is not None:
        raise InputError(f"{path} holds samples alone: leave variable= out")
    headed = _HEADED.get(path.suffix.lower()) if datatype is None else None
    recording = headed(path) if headed else open_raw(path, datatype or TYPED.get(path.suffix.lower()))
    return recording.interleaved(antennas) if antennas else recording
