"""What GNU Radio's ZeroMQ and UDP sinks put around their samples."""

import math
import re
import struct
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice, pairwise

_TAGGED = b"\xf0\x5f\x01"  # The mark and the version with which a message begins under `pass_tags`.
_COUNTS = struct.Struct("<QQ")  # The number of its first item, and of its tags.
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
# A USRP states the time after each overflow: a tuple of whole seconds and their fraction.
_RX_TIME = re.compile(rb"\x02\x00\x07rx_time\x0c\x00\x00\x00\x02\x0b(.{8})\x04(.{8})", re.DOTALL)
UDP_HEADERS = {"none": 0, "counter": 8, "counter_size": 16}  # In bytes.
_FIRST_PACKETS = 32  # This many packets tell whether they have a counter,
_RISING = 0.7  # by rising in this share of their steps. Noise has too few levels to rise for long.
_LONGEST_STEP = 1000
_LONGEST_LOSS = 1 << 40  # A gap of more samples than this is a sender that has begun again, or junk.

Time = tuple[int, float]  # Whole seconds and their fraction, whose sum would not tell samples apart.


@dataclass(frozen=True)
class Piece:
    """Bytes that begin with a whole sample. Before them, so many samples were `lost`; 0 is a break of any length."""

    data: bytes
    lost: int | None = None


@dataclass(frozen=True)
class Wire:
    """What is sent: samples of `sample_bytes` at `rate`, made of numbers of `part_bytes`, perhaps behind a header."""

    sample_bytes: int
    part_bytes: int
    rate: float
    udp_header: str | None = None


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


def _without_tags(message: bytes) -> tuple[int | None, dict[int, Time], bytes]:
    """The number of a message's first item if it says, the times of the items that have one, and the items."""
    if message.startswith(_TAGGED):
        with suppress(LookupError, struct.error):
            first, tags = _COUNTS.unpack_from(message, len(_TAGGED))
            place = len(_TAGGED) + _COUNTS.size
            times = {}
            for _ in range(tags):
                if match := _RX_TIME.match(message, place + _COUNTER.size):
                    seconds, fraction = struct.unpack(">Qd", match[1] + match[2])
                    times[_COUNTER.unpack_from(message, place)[0]] = seconds, fraction
                place = _after_values(message, place + _COUNTER.size, 3)
            return first, times, message[place:]
    return None, {}, message


def _loss(gap: float) -> int:
    return round(gap) if 0 < gap < _LONGEST_LOSS else 0


class _Items:
    """ZeroMQ's messages as whole samples. They count items, which may be I and Q by themselves, or vectors."""

    def __init__(self, wire: Wire) -> None:
        self.wire = wire
        self.item_bytes: int | None = None
        self.last: tuple[int, int] | None = None  # The first item of the last message that said, and its bytes.
        self.clock: tuple[int, Time] | None = None  # The last item with a time.
        self.left: bytes | None = None  # The beginning of a sample.

    def _samples_in(self, items: int) -> float:
        return items * (self.item_bytes or self.wire.sample_bytes) / self.wire.sample_bytes

    def measure(self, size: int, items: int) -> None:
        """Note that so many items took up to `size` bytes. A gap makes them look small, so the largest size counts."""
        each = size / items if items > 0 else 0
        if each in (self.wire.part_bytes, 2 * self.wire.part_bytes) or (each and each % self.wire.sample_bytes == 0):
            self.item_bytes = max(self.item_bytes or 0, int(each))

    def _lost_before(self, first: int, size: int) -> int | None:
        """By the numbers of the items."""
        last, self.last = self.last, (first, size)
        if last is None:
            return None
        if first < last[0]:
            self.clock = None
            return 0
        self.measure(last[1], first - last[0])
        gap = self._samples_in(first - last[0]) - last[1] / self.wire.sample_bytes
        return _loss(math.ceil(gap)) if gap > 0 else None

    def _lost_at(self, item: int, time: Time) -> int | None:
        """By the radio's clock. The first time that is seen marks a loss of unknown length."""
        clock, self.clock = self.clock, (item, time)
        if clock is None:
            return 0
        elapsed = (time[0] - clock[1][0]) + (time[1] - clock[1][1])
        gap = elapsed * self.wire.rate - self._samples_in(item - clock[0])
        return None if abs(gap) < 1 else _loss(gap)

    def _piece(self, data: bytes, lost: int | None, item: int | None) -> Piece:
        """At the beginning and after a break, bytes are left out up to the next sample."""
        size = self.wire.sample_bytes
        if item is not None and (lost is not None or self.left is None):
            self.left = b""
            data = data[-item * (self.item_bytes or size) % size :]
        data = (self.left or b"") + data
        whole = len(data) if len(data) % self.wire.part_bytes else len(data) // size * size  # Junk is not carried on.
        self.left = data[whole:]
        return Piece(data[:whole], lost)

    def pieces(self, first: int | None, times: dict[int, Time], data: bytes) -> Iterator[Piece]:
        """Of one message, which is cut where the radio has overflowed."""
        if first is None:
            yield self._piece(data, None, None)
            return
        is_opening = self.last is None
        lost = self._lost_before(first, len(data))
        for item, time in sorted(times.items()):
            if (overflow := self._lost_at(item, time)) is not None and item >= first + is_opening:
                before = (item - first) * (self.item_bytes or self.wire.sample_bytes)
                yield self._piece(data[:before], lost, first)
                first, data, lost = item, data[before:], overflow
        yield self._piece(data, lost, first)


def zmq_pieces(messages: Iterable[bytes], wire: Wire) -> Iterator[Piece]:
    """With or without tags. Only with them does a loss show."""
    items = _Items(wire)
    parsed = map(_without_tags, messages)
    opening = list(islice(parsed, 1))
    if opening and opening[0][0] is not None:
        opening += islice(parsed, 1)  # It shows the size of an item, and so where the first sample begins.
        if opening[1:] and opening[1][0] is not None:
            items.measure(len(opening[0][2]), opening[1][0] - opening[0][0])
    for message in chain(opening, parsed):
        yield from items.pieces(*message)


def _number_of(packet: bytes) -> int:
    return int(_COUNTER.unpack_from(packet.ljust(_COUNTER.size, b"\0"))[0])


def _header_of(packets: list[bytes]) -> str:
    """By evidence that no noise gives: a number that keeps rising, and behind it the packet's own size."""
    rises = sum(0 < later - earlier < _LONGEST_STEP for earlier, later in pairwise(map(_number_of, packets)))
    if rises < max(_RISING * (len(packets) - 1), 3):
        return "none"
    sizes = (len(one) - int.from_bytes(one[8:10], "little") for one in packets)
    return "counter_size" if sum(size in (0, UDP_HEADERS["counter_size"]) for size in sizes) > rises / 2 else "counter"


def _in_order(packets: Iterable[bytes]) -> Iterator[tuple[bytes, int | None]]:
    """Each packet, with the count of those missing before it. None is for a sender that has begun again.

    One that comes late or twice is left out. So a packet that goes back is held until the next shows what it was.
    """
    last, held = None, None
    gaps = deque[range](maxlen=_FIRST_PACKETS)
    for packet in packets:
        number = _number_of(packet)
        if last is not None and held is not None and _number_of(held) < number <= last:
            gaps.clear()
            last = _number_of(held)
            yield held, None
        held = None
        if last is None or number > last:
            missing = range(number if last is None else last + 1, number)
            gaps += [missing] if missing else []
            last = number
            yield packet, len(missing) if missing.stop - missing.start < _LONGEST_LOSS else None
        elif not any(number in gap for gap in gaps if gap.stop - gap.start < _LONGEST_STEP):
            held = packet


def udp_pieces(packets: Iterable[bytes], wire: Wire) -> Iterator[Piece]:
    """With the header that the `wire` states, or else that which the first packets show."""
    packets = iter(packets)
    first = [] if wire.udp_header else list(islice(packets, _FIRST_PACKETS))
    if not (header := UDP_HEADERS[wire.udp_header or _header_of(first)]):
        yield from map(Piece, chain(first, packets))
        return
    size = 0
    for packet, missing in _in_order(one for one in chain(first, packets) if len(one) > header):
        yield Piece(packet[header:], 0 if missing is None else _loss(missing * size) if missing else None)
        size = (len(packet) - header) // wire.sample_bytes
