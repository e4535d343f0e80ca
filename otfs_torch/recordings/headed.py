"""Samples behind a short header: MATLAB's baseband files and SDRangel's recordings."""

import struct
import zlib
from pathlib import Path

from otfs_torch.errors import InputError
from otfs_torch.recordings.raw import SampleType, file_bytes
from otfs_torch.recordings.recording import Recording
from otfs_torch.support.files import reading

_BASEBAND = struct.Struct("<20sd8xdI")  # The mark, the rate, the carrier, and the count of metadata fields.
_BASEBAND_END = struct.Struct("<BIII")  # Whether it is complex, the bytes in a sample, the samples and the channels.
_LONGEST_METADATA = 1 << 16
_SDRIQ = struct.Struct("<IQ8xI4xI")  # The rate, the carrier, the bits of I and of Q, and the header's CRC-32.


def _recording(path: Path, first: int, kind: SampleType, rate: float, carrier: float, gain: float = 1) -> Recording:
    size = path.stat().st_size - first
    if size < kind.size or not 0 < rate < float("inf"):
        raise InputError(f"{path} holds no samples, or states no sample rate")
    read = kind.reader(file_bytes(path, first), size)
    stated = {"carrier_frequency": float(carrier)} if carrier > 0 else {}
    shape = (size // kind.size,)
    return Recording(path, shape, lambda index: gain * read(index), "samples", None, float(rate), stated, True)


def open_baseband(path: Path) -> Recording:
    """A file of comm.BasebandFileWriter. Its metadata end where the sizes account for the rest of the file."""
    size = path.stat().st_size
    head = file_bytes(path)(0, _LONGEST_METADATA)
    with reading(path, "a baseband file of MATLAB"):
        mark, rate, carrier, _ = _BASEBAND.unpack_from(head)
    if not mark.startswith(b"BasebandVer1."):
        raise InputError(f"{path} is not a baseband file of MATLAB: give datatype= if it holds samples alone")
    for first in range(_BASEBAND.size + _BASEBAND_END.size, len(head) + 1):
        is_complex, each, samples, channels = _BASEBAND_END.unpack_from(head, first - _BASEBAND_END.size)
        if is_complex < 2 and 0 < each * samples * channels == size - first:
            kind = SampleType.named("cf64_le" if each == 16 else "cf32_le")
            if not is_complex or channels > 1 or each != kind.size or not kind.explains(head[first:]):
                raise InputError(f"{path} is not one channel of complex floats: save it from MATLAB as a .mat")
            return _recording(path, first, kind, rate, carrier)
    raise InputError(f"{path} is truncated, or was never closed: its header does not account for its {size} bytes")


def open_sdriq(path: Path) -> Recording:
    """Samples of 24 bits are stored in 32."""
    head = file_bytes(path)(0, _SDRIQ.size)
    with reading(path, "a recording of SDRangel"):
        rate, carrier, bits, checksum = _SDRIQ.unpack(head)
    if checksum != zlib.crc32(head[:-4]) or bits not in (16, 24):
        raise InputError(f"the header of {path} is damaged, or older than SDRangel 4.2.1: mend it with rescuesdriq")
    kind = SampleType.named("ci16_le" if bits == 16 else "ci32_le")
    return _recording(path, _SDRIQ.size, kind, rate, carrier, 2 ** (8 * kind.part.itemsize - bits))
