"""Opening a file of samples by its extension."""

from pathlib import Path

from otfs_torch.errors import InputError
from otfs_torch.files import existing_file
from otfs_torch.recordings.arrays import open_mat, open_npy, open_npz
from otfs_torch.recordings.radio import open_cf32, open_sigmf
from otfs_torch.recordings.recording import Recording

SIGMF = (".sigmf-meta", ".sigmf-data", ".sigmf")
RAW = (".cf32", ".fc32", ".cfile", ".iq", ".raw", ".dat", ".bin")
_READERS = {
    ".npz": open_npz,
    ".npy": open_npy,
    ".mat": open_mat,
    **dict.fromkeys((*SIGMF, ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"), open_sigmf),
    **dict.fromkeys(RAW, open_cf32),
}


def open_recording(name: str | Path, variable: str | None = None) -> Recording:
    """Check a file and its header. `variable` names the array of an .npz or .mat."""
    path = existing_file(name)
    for suffix, reader in _READERS.items():
        if path.name.lower().endswith(suffix):
            return reader(path, variable)
    raise InputError(f"{path}: unknown kind of file; the name must end in one of {' '.join(_READERS)}")
