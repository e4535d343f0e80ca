"""A file as the information bits of numbered frames, and back. docs/coding.md has the format."""

import hashlib
import math
import struct
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from itertools import groupby

import numpy as np

from otfs_torch.errors import InputError, some_of

FORMAT = 1
MAX_BYTES = 1 << 22
_NUMBER_BITS = 20
_NUMBERS = 1 << _NUMBER_BITS  # After so many frames the numbers begin again.
_HEADER = struct.Struct(">BI16s")  # The format, the length, and the beginning of the file's SHA-256.
_FEWEST_BITS = _NUMBER_BITS + 8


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
    return some_of(words, 20)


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


@lru_cache(maxsize=4)
def _header(first: tuple[bytes, ...], room: int) -> bytes:
    """Every frame asks for it."""
    return _joined(dict(enumerate(first)), room, _HEADER.size)


class Draft:
    """The frames of one file so far, as `parts` of `room` bits by their numbers, and its `data` once it is whole."""

    def __init__(self, room: int) -> None:
        self.room = room
        self.parts: dict[int, bytes] = {}
        self.displaced: dict[int, bytes] = {}  # A wrong frame passes its CRC now and then, and either may be it.
        self.data: bytes | None = None

    def header_of(self, parts: Mapping[int, bytes]) -> bytes | None:
        first = tuple(parts.get(number, b"") for number in range(-(-8 * _HEADER.size // self.room)))
        return _header(first, self.room) if all(first) else None

    @property
    def count(self) -> float:
        """How many frames its header speaks of, if that is there."""
        if (header := self.header_of(self.parts)) is None:
            return math.inf
        return -(-8 * (_HEADER.size + min(_HEADER.unpack(header)[1], MAX_BYTES)) // self.room)

    def suits(self, parts: Mapping[int, bytes]) -> bool:
        """Whether these can be frames of the same file."""
        count = self.count
        return all(number < count and self.parts.get(number, part) == part for number, part in parts.items())

    def whole(self) -> bytes:
        """The file, or an error that says what is missing."""
        if self.data is None and self.displaced:
            with suppress(InputError):
                self.data = _file_in(self.parts | self.displaced, self.room)
        if self.data is None:
            self.data = _file_in(self.parts, self.room)
        return self.data


class Assembly:
    """Gathers the frames of files, which may come in any order and more than once, but one file after another.

    Frames with rising numbers make a run. It belongs to the file of the run before, until a frame contradicts that.

    Attributes:
        drafts: one for each file, in the order in which they began.
    """

    def __init__(self, info_bits: int) -> None:
        self.room = _room(info_bits)
        self.drafts = list[Draft]()
        self._draft = Draft(self.room)
        self._run: dict[int, bytes] = {}
        self._lent = list[int]()  # The numbers that the draft has from this run alone.
        self._last = -1

    def _unwrapped(self, number: int) -> int:
        """In a file of more frames than there are numbers, it is the next one that has this number."""
        if self._last < _NUMBERS // 2 or not max(_NUMBERS, number) < (count := self._draft.count) < math.inf:
            return number
        return min(range(number, int(count), _NUMBERS), key=lambda place: (place - self._last - 1) % count)

    def _move_run(self) -> None:
        """To the newest file that it suits, or to a new one."""
        if self._draft.data is None:
            for number in self._lent:
                del self._draft.parts[number]
        self._draft = next((one for one in reversed(self.drafts) if one.suits(self._run)), Draft(self.room))
        self._lent = list(self._run.keys() - self._draft.parts.keys())
        self._draft.parts |= self._run

    def _take(self, number: int, part: bytes) -> None:
        draft = self._draft
        if number <= self._last or number >= draft.count:
            self._look()
            self._run = {}
            self._lent = []
        self._run[number] = part
        self._last = number
        if draft.suits({number: part}):
            self._lent += [number] if number not in draft.parts else []
            draft.parts[number] = part
        elif (
            number in draft.parts and (header := draft.header_of(self._run)) and header == draft.header_of(draft.parts)
        ):
            draft.displaced.setdefault(number, draft.parts[number])
            draft.parts[number] = part
        else:
            self._move_run()
        if self._draft not in self.drafts:
            self.drafts.append(self._draft)

    def _look(self) -> None:
        """Whether the draft is whole. Frames past its end are those of a file that had begun before."""
        draft = self._draft
        count = draft.count
        if draft.data is not None or len(draft.parts) < count:
            return
        if strays := [number for number in draft.parts if number >= count]:
            self.drafts.insert(self.drafts.index(draft), earlier := Draft(self.room))
            earlier.parts = {number: draft.parts.pop(number) for number in strays}
            self._lent = [number for number in self._lent if number < count]
        with suppress(InputError):
            draft.whole()

    def add(self, rows: np.ndarray) -> None:
        """The information bits [F, info_bits] of frames whose CRC holds."""
        numbers = rows[:, :_NUMBER_BITS] @ (1 << np.arange(_NUMBER_BITS)[::-1])
        for sent_as, row in zip(numbers.tolist(), rows, strict=True):
            self._take(
                self._unwrapped(sent_as), np.packbits(row[_NUMBER_BITS:] ^ _whitening(sent_as, self.room)).tobytes()
            )
        self._look()
