"""Interleaved I and Q, in any of SigMF's complex sample types."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from otfs_torch.errors import InputError, warn
from otfs_torch.recordings.recording import Recording

Bytes = Callable[[int, int], bytes]  # From an offset, so many.
_SIGNATURES = {b"\x93NUMPY": ".npy", b"PK\x03\x04": ".npz", b"MATLAB ": ".mat", b"\x89HDF": ".mat", b"RIFF": ".wav"}
_COMMON = ("cf32_le", "cf64_le", "cf32_be", "cf64_be", "ci16_le", "ci16_be", "ci8", "cu8")
_PROBES = 16  # The type of a file's samples is guessed from this many places in it,
_PROBE_BYTES = 1 << 12  # with this many bytes at each.


@dataclass(frozen=True)
class SampleType:
    """`part` is the type of I and of Q. Integers are scaled to the range from -1 to 1. A `real` type has no Q."""

    name: str
    part: np.dtype

    @classmethod
    def named(cls, name: object) -> Self:
        word = str(name).strip().lower()
        if not (match := re.fullmatch(r"([cr])(f32|f64|[iu](?:8|16|32))(_le|_be)?", word)):
            raise InputError(f"unknown datatype {name!r}: SigMF's names are such as {', '.join(_COMMON)}")
        word += "_le" if not match[3] and match[2][1:] != "8" else ""
        return cls(word, np.dtype(f"{'>' if match[3] == '_be' else '<'}{match[2][0]}{int(match[2][1:]) // 8}"))

    @property
    def real(self) -> bool:
        return self.name.startswith("r")

    @property
    def size(self) -> int:
        """Bytes in a sample."""
        return (2 - self.real) * self.part.itemsize

    def decode(self, data: bytes) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            values = np.frombuffer(data, self.part).astype(float)
        if self.part.kind != "f":
            values = values / 2 ** (8 * self.part.itemsize - 1) - (self.part.kind == "u")
        return values if self.real else values.view(complex)

    def encode(self, samples: np.ndarray) -> bytes:
        if self.real:
            raise InputError(f"datatype {self.name} is real-valued: write a .wav for a real signal")
        values = samples.astype(complex).view(float)
        if self.part.kind != "f":
            limits = np.iinfo(self.part)
            values = np.rint((values + (self.part.kind == "u")) * 2 ** (limits.bits - 1)).clip(limits.min, limits.max)
        return values.astype(self.part).tobytes()

    def reader(self, source: Bytes, size: int) -> Callable[[tuple[slice, ...]], np.ndarray]:
        """`Recording.read` for `size` bytes."""

        def read(index: tuple[slice, ...]) -> np.ndarray:
            start, stop, _ = index[0].indices(size // self.size)
            return self.decode(source(start * self.size, (stop - start) * self.size))

        return read

    def explains(self, data: bytes) -> bool:
        """Whether bytes look like this type: other types scatter over its exponents, or over its whole range."""
        values = self.decode(data[: len(data) // self.size * self.size]).view(float)
        if len(values := abs(values[(values != 0) & np.isfinite(values)])) < 64:
            return True
        if self.part.kind != "f":
            # The low byte of a 16-bit number takes any value, or differs from the high one as I and Q do not.
            low, high = np.sort(abs(np.frombuffer(data[: len(data) // 2 * 2], np.int8).reshape(-1, 2) + 0.5).mean(0))
            return bool(np.mean(values > 0.5) < 0.36 and (self.part.itemsize != 2 or high > min(55, 3 * low)))
        low, middle, high = np.quantile(np.log2(values), [0.1, 0.25, 0.9])
        return bool(low > -87 and high < 73 and high - middle < 60)


def file_bytes(path: Path, first: int = 0) -> Bytes:
    """The bytes of a file, counted from byte `first`."""
    return lambda offset, count: np.fromfile(path, np.uint8, count, offset=first + offset).tobytes()


def open_raw(path: Path, datatype: str | None = None) -> Recording:
    """A file of samples alone. Without a `datatype` it has to look like GNU Radio's complex floats."""
    kind = SampleType.named(datatype or _COMMON[0])
    size = path.stat().st_size
    source = file_bytes(path)
    for signature, name in _SIGNATURES.items():
        if source(0, 8).startswith(signature):
            raise InputError(f"{path} is named as raw samples but is a {name} file")
    if all(word in source(0, 512) for word in (b"rx_rate", b"strt", b"cplx")):
        raise InputError(
            f"{path} is from GNU Radio's File Meta Sink, and has headers between its samples: "
            "record with a File Sink, or tick Detached"
        )
    step = max(_PROBE_BYTES, size // _PROBES // 16 * 16)
    probe = b"".join(source(offset, _PROBE_BYTES) for offset in range(0, size, step))
    if datatype is None and len(probe) > 256 and re.fullmatch(rb"[\t\n\r -~]*", probe):
        raise InputError(f"{path} holds text, not 32-bit complex floats or any other datatype")
    likely = next((name for name in _COMMON if SampleType.named(name).explains(probe)), None)
    if not kind.explains(probe) or (likely == _COMMON[0] and kind.name[:4] != "cf32" and probe.strip(b"\0")):
        hint = f"it looks like datatype={likely}" if likely else "give its datatype=, such as ci16_le"
        if datatype is None:
            raise InputError(f"{path} does not hold 32-bit complex floats: {hint}")
        if likely and likely.startswith("cf") and len(probe) > 256:
            warn(f"{path} is read as {kind.name}, but {hint}")
    if size % kind.size:
        raise InputError(f"{path} is truncated or not of datatype {kind.name}: its size is no multiple of {kind.size}")
    return Recording(path, (size // kind.size,), kind.reader(source, size), "samples", from_radio=True, real=kind.real)
