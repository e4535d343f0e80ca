"""A file as the information bits of numbered frames, and back. docs/coding.md has the format."""

import hashlib
import math
import struct
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress
from itertools import groupby
from pathlib import Path

import numpy as np

from otfs_torch.errors import InputError, warn
from otfs_torch.support.files import atomic, check_output

FORMAT = 1
MAX_BYTES = 1 << 22
_NUMBER_BITS = 20
_NUMBERS = 1 << _NUMBER_BITS  # After so many frames the numbers begin again.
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
    bits = np.unpackbits(np.frombuffer(stream, np.uint8))
    room = _room(info_bits)
    count = -(-len(bits) // room)
    rows = np.pad(bits, (0, count * room - len(bits))).reshape(count, room)
    numbers = np.unpackbits(np.arange(count, dtype=">u4").view(np.uint8).reshape(-1, 4), 1)[:, -_NUMBER_BITS:]
    for number, row in enumerate(rows):
        row ^= _whitening(number % _NUMBERS, room)
    return np.concatenate([numbers, rows], 1)


def _listed(numbers: list[int]) -> str:
    runs = [[number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    words = [str(run[0]) + (f"-{run[-1]}" if len(run) > 1 else "") for run in runs]
    return ", ".join(words[:_MOST_LISTED] + (["..."] if len(words) > _MOST_LISTED else []))


def _joined(parts: Mapping[int, bytes], room: int, size: int) -> bytes:
    """So many bytes of the stream, from the `parts` of so many bits by their numbers."""
    count = -(-8 * size // room)
    if missing := [number for number in range(count) if number not in parts]:
        if size > _HEADER.size:
            raise InputError(
                f"the payload is not whole: of frames 0-{count - 1}, these are missing: {_listed(missing)}"
            )
        missing = [number for number in range(max(count, *parts, 0)) if number not in parts]
        raise InputError(
            f"the payload is not whole: its length is lost, and these frames are missing: {_listed(missing)}"
        )
    rows = np.frombuffer(b"".join(parts[number] for number in range(count)), np.uint8).reshape(count, -1)
    return np.packbits(np.unpackbits(rows, 1)[:, :room]).tobytes()[:size]


def _file_in(parts: Mapping[int, bytes], room: int) -> bytes:
    version, length, stated = _HEADER.unpack(_joined(parts, room, _HEADER.size))
    if version != FORMAT or length > MAX_BYTES:
        raise InputError(f"the frames hold no payload of format {FORMAT} and up to {MAX_BYTES} bytes")
    data = _joined(parts, room, _HEADER.size + length)[_HEADER.size :]
    if not hashlib.sha256(data).digest().startswith(stated):
        raise InputError("the payload does not match its checksum: the recording may hold frames of two files")
    return data


class Assembly:
    """Gathers the frames of files, which may come in any order and more than once, but one file after another.

    Attributes:
        files: those that are whole so far, each once.
    """

    def __init__(self, info_bits: int) -> None:
        self.room = _room(info_bits)
        self.files = list[bytes]()
        self._versions = defaultdict[int, Counter[bytes]](Counter)
        self._newest: dict[int, bytes] = {}
        self._last = -1
        self._has_news = False

    def _frames_stated(self) -> int | None:
        """How many frames the newest header speaks of, if it is there."""
        if any(number not in self._newest for number in range(-(-8 * _HEADER.size // self.room))):
            return None
        length = _HEADER.unpack(_joined(self._newest, self.room, _HEADER.size))[1]
        return int(-(-8 * (_HEADER.size + min(length, MAX_BYTES)) // self.room))

    def _unwrapped(self, number: int) -> int:
        """In a file of more frames than there are numbers, it is the next one that has this number."""
        if self._last < _NUMBERS // 2 or (count := self._frames_stated() or 0) <= max(_NUMBERS, number):
            return number
        return min(range(number, count, _NUMBERS), key=lambda place: (place - self._last - 1) % count)

    def _look(self) -> None:
        """Keep the file that the newest frames make, if they make one."""
        if self._has_news and len(self._newest) >= (self._frames_stated() or math.inf):
            with suppress(InputError):
                if (data := _file_in(self._newest, self.room)) not in self.files:
                    self.files.append(data)
        self._has_news = False

    def add(self, rows: np.ndarray) -> None:
        """The information bits [F, info_bits] of frames whose CRC holds."""
        numbers = rows[:, :_NUMBER_BITS] @ (1 << np.arange(_NUMBER_BITS)[::-1])
        for sent_as, row in zip(numbers.tolist(), rows, strict=True):
            part = np.packbits(row[_NUMBER_BITS:] ^ _whitening(sent_as, self.room)).tobytes()
            number = self._unwrapped(sent_as)
            if number <= self._last:  # Another file may begin here.
                self._look()
            self._has_news |= self._newest.get(number) != part
            self._newest[number], self._last = part, number
            self._versions[number][part] += 1
        self._look()

    def whole(self) -> bytes:
        """The first file, or an error that says what is missing. Failing the newest frames, the commonest count."""
        if not self._versions:
            raise InputError("the payload is not whole: all frames are missing, as none passed its CRC")
        if not self.files:
            commonest = {number: versions.most_common(1)[0][0] for number, versions in self._versions.items()}
            self.files.append(_file_in(commonest, self.room))
        return self.files[0]


class PayloadFiles:
    """Writes the first whole payload to `path`, and further ones beside it with a number.

    Attributes:
        written: the files so far.
    """

    def __init__(self, path: Path, info_bits: int, overwrite: bool) -> None:
        self.path = path
        self.assembly = Assembly(info_bits)
        self.overwrite = overwrite
        self.written = list[Path]()

    def add(self, rows: np.ndarray, at_once: bool) -> None:
        """As in `Assembly`. `at_once` writes a file once it is whole."""
        self.assembly.add(rows)
        if at_once:
            with suppress(InputError):  # The stream goes on, and `finish` says why.
                self._write_new()

    def _write_new(self) -> None:
        for data in self.assembly.files[len(self.written) :]:
            number = len(self.written) + 1
            path = check_output(self.path.with_stem(f"{self.path.stem}.{number}") if number > 1 else self.path)
            size = path.stat().st_size if path.exists() else 0
            if size and not self.overwrite and (size != len(data) or path.read_bytes() != data):
                raise InputError(f"{path} exists, and is not the file that was sent: give overwrite=true to replace it")
            with atomic(path) as scratch:
                scratch.write_bytes(data)
            self.written.append(path)
            if number > 1:
                warn(f"the frames hold more than one payload: number {number} is in {path}")

    def finish(self) -> None:
        """It is an error unless a payload is whole, and all that are could be written."""
        self.assembly.whole()
        self._write_new()
