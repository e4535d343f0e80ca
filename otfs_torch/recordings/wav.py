"""WAV files: I and Q as two channels, or one channel of a real signal."""

import io
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from otfs_torch.errors import InputError, warn
from otfs_torch.recordings.raw import file_bytes
from otfs_torch.recordings.recording import Recording
from otfs_torch.support.files import atomic, reading

_BYTES = {"PCM_U8": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_AUXI = struct.Struct("<32xII")  # Behind two times of day: the carrier and the sample rate, in Hz.
_UNKNOWN = range(0x7FFFF000 - 1024, 0x80000001)  # The sizes that sox and arecord write into a pipe.
_MOST_CHUNKS = 64
_ALIKE = 0.95  # Channels that correlate this well are one sound twice, as I and Q never are.
_PROBE = 1 << 18  # Samples from the middle, on which the two channels are compared.


def _chunks(path: Path) -> dict[bytes, tuple[int, int]]:
    """Where each chunk of a RIFF or RF64 file begins, and the size that it claims."""
    source = file_bytes(path)
    size = path.stat().st_size
    offset = 12
    chunks = dict[bytes, tuple[int, int]]()
    while source(0, 4) in (b"RIFF", b"RF64") and offset + 8 <= size and len(chunks) < _MOST_CHUNKS:
        name, claimed = struct.unpack("<4sI", source(offset, 8))
        if name == b"data" and b"ds64" in chunks:
            (claimed,) = struct.unpack("<Q", source(chunks[b"ds64"][0] + 8, 8))
        if name in chunks:
            break
        chunks[name] = offset + 8, claimed
        if name == b"data" and _is_open(claimed, size - offset - 8):
            break
        offset += 8 + claimed + claimed % 2
    return chunks


def _is_open(claimed: int, held: int) -> bool:
    """Whether the header cannot count the samples: its size has wrapped at 4 GB, or stands for an unknown one."""
    return (
        claimed == 0
        or claimed in _UNKNOWN
        or claimed >= 1 << 62
        or claimed + (1 << 32) <= held
        or claimed == 0xFFFFFFFF
    )


def _carrier(path: Path, chunks: dict[bytes, tuple[int, int]]) -> dict[str, float]:
    """As SDR#, HDSDR and SpectraVue state it. SDR Console puts XML in the same chunk."""
    offset, size = chunks.get(b"auxi", (0, 0))
    if len(held := file_bytes(path)(offset, min(size, _AUXI.size))) < _AUXI.size or b"<" in held[:4]:
        return {}
    return {"carrier_frequency": float(carrier)} if (carrier := _AUXI.unpack(held)[0]) else {}


def open_wav(path: Path, variable: str | None = None, antennas: int | None = None) -> Recording:
    """Each of several `antennas` has one real channel, or two for I and Q."""
    import soundfile

    if variable is not None:
        raise InputError(f"{path} holds samples alone: leave variable= out")
    with reading(path, "a WAV file"):
        info = soundfile.info(path)
        chunks = _chunks(path)
    first, claimed = chunks.get(b"data", (0, 1))
    held = path.stat().st_size - first
    offset = first if _is_open(claimed, held) else None
    if offset is None and claimed > held:
        warn(f"{path} is cut short: it holds {held} of the {claimed} bytes of samples that its header states")
    if info.subtype not in _BYTES:
        raise InputError(f"{path} is compressed ({info.subtype}): save it as PCM or float")
    width = info.channels * _BYTES[info.subtype]
    length = info.frames if offset is None else (path.stat().st_size - offset) // width
    if not length:
        raise InputError(f"{path} holds no samples")

    def channels(start: int, stop: int) -> np.ndarray:
        with reading(path, "a WAV file"):
            if offset is None:
                return np.asarray(soundfile.read(path, start=start, stop=stop, always_2d=True)[0])
            data = io.BytesIO(file_bytes(path, offset)(start * width, (stop - start) * width))
            layout = {"samplerate": info.samplerate, "channels": info.channels, "subtype": info.subtype}
            return np.asarray(soundfile.read(data, format="RAW", endian="LITTLE", always_2d=True, **layout)[0])

    real = info.channels % 2 == 1 or info.channels == antennas
    if info.channels > 2 and antennas is None:
        raise InputError(f"{path} has {info.channels} channels: give array.elements, with one or two channels for each")
    if info.channels == 2 and not real:
        left, right = np.nan_to_num(channels(max(length - _PROBE, 0) // 2, min((length + _PROBE) // 2, length))).T
        left, right = left - left.mean(), right - right.mean()
        if real := bool(abs(left @ right) > _ALIKE * np.linalg.norm(left) * np.linalg.norm(right)):
            warn(f"both channels of {path} hold the same sound, so they are not I and Q: the first is read as real")

    def read(index: tuple[slice, ...]) -> np.ndarray:
        values = channels(*index[0].indices(length)[:2])
        return (values if real else values[:, ::2] + 1j * values[:, 1::2])[:, index[1]]

    count = 1 if antennas is None else info.channels // (2 - real)
    recording = Recording(path, (length, count), read, "samples", None, float(info.samplerate), from_radio=True)
    return replace(recording, real=real, frame_settings={} if real else _carrier(path, chunks)).along(1)


def write_wav(path: Path, samples: np.ndarray, sample_rate: float, carrier: float = 0.0) -> None:
    """16 bits: one channel for real `samples`, and I and Q for complex ones, with a `carrier` under 4.29 GHz."""
    import soundfile

    if abs(sample_rate - round(sample_rate)) > 1e-6 * sample_rate or sample_rate >= 1 << 31:
        raise InputError(f"a WAV file states its rate in whole Hz up to 2 GHz, and this one is {sample_rate:.9g} Hz")
    values = samples.T.reshape(samples.shape[-1], -1)  # Each antenna's channels lie side by side.
    values = np.ascontiguousarray(values).view(values.real.dtype)
    soundfile.write(
        buffer := io.BytesIO(), values, round(sample_rate), "PCM_16", format="WAV"
    )  # It hides why a write fails.
    body = buffer.getvalue()[8:]
    if np.iscomplexobj(samples) and 0 < round(carrier) < 1 << 32:
        auxi = _AUXI.pack(round(carrier), round(sample_rate)).ljust(68, b"\0")
        place = body.index(b"data")
        body = body[:place] + struct.pack("<4sI", b"auxi", len(auxi)) + auxi + body[place:]
    with atomic(path) as scratch:
        scratch.write_bytes(struct.pack("<4sI", b"RIFF", len(body)) + body)
