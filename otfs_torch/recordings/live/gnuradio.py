"""What GNU Radio's ZeroMQ and UDP sinks put around their samples."""

import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice, pairwise

_TAGGED = b"\xf0\x5f\x01"  # The mark and the version with which a message begins under `pass_tags`.
_COUNTS = struct.Struct("<QQ")  # The number of its first sample, and of its tags.
_COUNTER = struct.Struct("<Q")
# A tag's three values are serialised PMTs. By their type: the bytes of a scalar, and of an element of a uniform vector.
_SCALARS = {0: 0, 1: 0, 3: 4, 4: 8, 5: 16, 6: 0, 11: 8, 13: 8}
_ELEMENTS = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_SYMBOL = 2
_PAIR = 7
_VECTOR = 8
_DICT = 9
_UNIFORM = 10
_TUPLE = 12
_FIRST_PACKETS = 4  # This many packets tell whether they have a counter.
_LATE = 1000  # A counter that goes back by more packets than this has begun again.
_LONGEST_LOSS = 1 << 40  # A gap of more samples than this is a sender that has begun again, or junk.


@dataclass(frozen=True)
class Piece:
    """Bytes that begin with a whole sample. Before them, so many samples were `lost`; 0 is a break of any length."""

    data: bytes
    lost: int | None = None


def _after_values(message: bytes, place: int, count: int) -> int:
    """Where so many PMTs end that begin at `place`."""
    while count:
        kind = message[place]
        place = place + 1
        count = count - 1
        if kind in (_PAIR, _DICT):
            count += 2
        elif kind in (_VECTOR, _TUPLE):
            count = count + struct.unpack_from(">I", message, place)[0]
            place = place + 4
        elif kind == _SYMBOL:
            place += 2 + struct.unpack_from(">H", message, place)[0]
        elif kind == _UNIFORM:
            element, length, padding = struct.unpack_from(">BIB", message, place)
            place += 6 + padding + length * _ELEMENTS[element]
        else:
            place += _SCALARS[kind]
    return place


def _without_tags(message: bytes) -> tuple[int | None, bytes]:
    """The number of a message's first sample, if it says, and its samples."""
    if message.startswith(_TAGGED):
        with suppress(LookupError, struct.error):
            first, tags = _COUNTS.unpack_from(message, len(_TAGGED))
            place = len(_TAGGED) + _COUNTS.size
            for _ in range(tags):
                place = _after_values(message, place + 8, 3)
            return first, message[place:]
    return None, message


def _loss(gap: int) -> int:
    return gap if 0 < gap < _LONGEST_LOSS else 0


def zmq_pieces(messages: Iterable[bytes], sample_bytes: int) -> Iterator[Piece]:
    """With or without tags. Only with them does a loss show."""
    last, expected = None, 0
    for first, data in map(_without_tags, messages):
        if first is None or last is None or last <= first <= expected:
            yield Piece(data)
        else:
            yield Piece(data, _loss(first - expected))
        if first is not None:
            last = first
            expected = first + len(data) // sample_bytes


def _number_of(packet: bytes) -> int:
    return int(_COUNTER.unpack_from(packet.ljust(_COUNTER.size, b"\0"))[0])


def udp_pieces(packets: Iterable[bytes], sample_bytes: int) -> Iterator[Piece]:
    """With or without a 64-bit counter before each. A packet that comes late is left out."""
    packets = iter(packets)
    first = list(islice(packets, _FIRST_PACKETS))
    rises = sum(0 < later - earlier < _LATE for earlier, later in pairwise(map(_number_of, first)))
    if not rises or 2 * rises < len(first) - 2:
        yield from map(Piece, chain(first, packets))
        return
    last = _number_of(first[0]) - 1
    size = 0
    for packet in chain(first, packets):
        if len(packet) <= _COUNTER.size or -_LATE < (step := _number_of(packet) - last) <= 0:
            continue
        yield Piece(packet[_COUNTER.size :], None if step == 1 else _loss((step - 1) * size))
        last = last + step
        size = (len(packet) - _COUNTER.size) // sample_bytes
