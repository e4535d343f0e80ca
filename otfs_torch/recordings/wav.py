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
_ALIKE = 0.95  # Channels that correlate this well are one sound twice, as I and Q never are.
_PROBE = 1 << 18  # Samples from the middle, on which the two channels are compared.


def _overlong_data(path: Path) -> int | None:
    """Where the samples begin, if a plain RIFF header cannot count them: its sizes wrap at 4 GB, or were never set."""
    source, size, offset = file_bytes(path), path.stat().st_size, 12
    while source(0, 4) == b"RIFF" and offset + 8 <= size:
        name, claimed = struct.unpack("<4sI", source(offset, 8))
        offset += 8
        if name == b"data":
            return offset if claimed in (0, 0xFFFFFFFF) or size - offset >= 1 << 32 else None
        offset += claimed + claimed % 2
    return None


def open_wav(path: Path, variable: str | None = None, antennas: int | None = None) -> Recording:
    """Each of several `antennas` has one real channel, or two for I and Q."""
    import soundfile

    if variable is not None:
        raise InputError(f"{path} holds samples alone: leave variable= out")
    with reading(path, "a WAV file"):
        info, offset = soundfile.info(path), _overlong_data(path)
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
    return replace(recording, real=real).along(1)


def write_wav(path: Path, samples: np.ndarray, sample_rate: float) -> None:
    """16 bits: one channel for real `samples`, and I and Q for complex ones."""
    import soundfile

    if abs(sample_rate - round(sample_rate)) > 1e-6 * sample_rate or sample_rate >= 1 << 31:
        raise InputError(f"a WAV file states its rate in whole Hz up to 2 GHz, and this one is {sample_rate:.9g} Hz")
    values = samples.T.reshape(samples.shape[-1], -1)  # Each antenna's channels lie side by side.
    values = np.ascontiguousarray(values).view(values.real.dtype)
    with atomic(path) as scratch:
        soundfile.write(scratch, values, round(sample_rate), "PCM_16", format="WAV")
