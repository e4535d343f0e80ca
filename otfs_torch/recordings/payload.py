"""A file as the information bits of numbered frames, and back. docs/reference.md has the format."""

import hashlib
import struct
from collections import Counter, defaultdict
from itertools import groupby

import numpy as np

from otfs_torch.errors import InputError

FORMAT = 1
MAX_BYTES = 1 << 22
_NUMBER_BITS = 20
_HEADER = struct.Struct(">BI16s")  # The format, the length, and the beginning of the file's SHA-256.
_FEWEST_BITS = _NUMBER_BITS + 8
_MOST_LISTED = 20


def _whitening(number: int, size: int) -> np.ndarray:
    """It differs from frame to frame, so that a file of zeros does not repeat one waveform."""
    return np.unpackbits(np.frombuffer(hashlib.shake_128(number.to_bytes(4)).digest(-(-size // 8)), np.uint8))[:size]


def _room(info_bits: int) -> int:
    if info_bits < _FEWEST_BITS:
        raise InputError(f"a payload needs {_FEWEST_BITS} information bits in a frame, and this one has {info_bits}")
    return info_bits - _NUMBER_BITS


def frames_of_payload(data: bytes, info_bits: int) -> np.ndarray:
    """The bits [F, info_bits]."""
    stream = _HEADER.pack(FORMAT, len(data), hashlib.sha256(data).digest()) + data
    bits, room = np.unpackbits(np.frombuffer(stream, np.uint8)), _room(info_bits)
    if (count := -(-len(bits) // room)) > 1 << _NUMBER_BITS:
        raise InputError(f"the payload needs {count} frames, past the limit of {1 << _NUMBER_BITS}: use a larger frame")
    rows = np.pad(bits, (0, count * room - len(bits))).reshape(count, room)
    numbers = (np.arange(count)[:, None] >> np.arange(_NUMBER_BITS)[::-1] & 1).astype(np.uint8)
    return np.concatenate([numbers, rows ^ np.stack([_whitening(number, room) for number in range(count)])], 1)


def _listed(numbers: list[int]) -> str:
    runs = [[number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    words = [str(run[0]) + f"-{run[-1]}" * (len(run) > 1) for run in runs]
    return ", ".join(words[:_MOST_LISTED] + ["..."] * (len(words) > _MOST_LISTED))


class Assembly:
    """Gathers frames in any order. Where one came more than once, the commonest version counts."""

    def __init__(self, info_bits: int) -> None:
        self.room, self.versions = _room(info_bits), defaultdict[int, Counter[bytes]](Counter)

    def add(self, rows: np.ndarray) -> None:
        """The information bits [F, info_bits] of frames whose CRC holds."""
        for number, row in zip(
            (rows[:, :_NUMBER_BITS] @ (1 << np.arange(_NUMBER_BITS)[::-1])).tolist(), rows, strict=True
        ):
            self.versions[number][np.packbits(row[_NUMBER_BITS:] ^ _whitening(number, self.room)).tobytes()] += 1

    def _first(self, size: int) -> bytes:
        """So many bytes of the stream."""
        count = -(-8 * size // self.room)
        if missing := [number for number in range(count) if number not in self.versions]:
            if size > _HEADER.size:
                raise InputError(
                    f"the payload is not whole: of frames 0-{count - 1}, these are missing: {_listed(missing)}"
                )
            missing = [number for number in range(max(count, *self.versions, 0)) if number not in self.versions]
            raise InputError(
                f"the payload is not whole: its length is lost, and these frames are missing: {_listed(missing)}"
            )
        parts = (self.versions[number].most_common(1)[0][0] for number in range(count))
        rows = [np.unpackbits(np.frombuffer(part, np.uint8))[: self.room] for part in parts]
        return np.packbits(np.concatenate(rows)).tobytes()[:size]

    def whole(self) -> bytes:
        """The file, or an error that says what is missing."""
        if not self.versions:
            raise InputError("the payload is not whole: all frames are missing, as none passed its CRC")
        version, length, stated = _HEADER.unpack(self._first(_HEADER.size))
        if version != FORMAT or length > MAX_BYTES:
            raise InputError(f"the frames hold no payload of format {FORMAT} and up to {MAX_BYTES} bytes")
        if not hashlib.sha256(data := self._first(_HEADER.size + length)[_HEADER.size :]).digest().startswith(stated):
            raise InputError("the payload does not match its checksum: the recording may hold frames of two files")
        return data
