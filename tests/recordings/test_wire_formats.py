"""What GNU Radio's sinks send, as bytes."""

import struct
from itertools import pairwise

import numpy as np
import pytest

from otfs_torch.recordings.live.gnuradio import Wire, udp_pieces, zmq_pieces

FLOATS, SHORTS, BYTES = Wire(8, 4, 1e6), Wire(4, 2, 1e6), Wire(2, 1, 1e6)


def joined(pieces):
    pieces = list(pieces)
    return b"".join(one.data for one in pieces), [one.lost for one in pieces if one.lost is not None]


def packets(numbers, header=8):
    bodies = [np.random.default_rng(number).bytes(64) for number in numbers]
    heads = [struct.pack("<QH6x", number, 64 + header)[:header] for number in numbers]
    return [head + body for head, body in zip(heads, bodies, strict=True)], b"".join(bodies)


def tagged(first, data, times=()):
    tags = b"".join(
        struct.pack("<Q", item) + b"\x02\x00\x07rx_time" + struct.pack(">BIBQBdB", 12, 2, 11, seconds, 4, fraction, 1)
        for item, seconds, fraction in times
    )
    return struct.pack("<HBQQ", 0x5FF0, 1, first, len(times)) + tags + data


@pytest.mark.parametrize("header", [8, 16])
@pytest.mark.parametrize("length", [6, 100, 3000])
def test_a_sender_that_begins_again_loses_nothing(length, header):
    sent, samples = packets([*range(1, length), *range(1, length)], header)
    assert joined(udp_pieces(sent, FLOATS)) == (samples, [0])


def test_late_and_doubled_packets_are_left_out():
    sent, _ = packets([*range(40), 43, 40, 41, 44, 44, 45, 20, 46])
    assert joined(udp_pieces(sent, FLOATS)) == (packets([*range(40), 43, 44, 45, 46])[1], [24])


@pytest.mark.parametrize("offset", [0, 127.5])
@pytest.mark.parametrize("deviation", [0.2, 0.35, 0.6, 2])
def test_quiet_noise_never_passes_for_a_counter(deviation, offset):
    noise = np.random.default_rng(0).normal(offset, deviation, (300, 40, 32)).round().astype(int).astype(np.uint8)
    for start in noise:
        assert joined(udp_pieces([row.tobytes() for row in start], BYTES)) == (start.tobytes(), [])


def test_a_stated_header_is_taken_at_its_word():
    sent, samples = packets([5, 6])
    assert joined(udp_pieces(sent, Wire(8, 4, 1e6, "counter"))) == (samples, [])
    sent, _ = packets(range(50))
    assert joined(udp_pieces(sent, Wire(8, 4, 1e6, "none"))) == (b"".join(sent), [])


@pytest.mark.parametrize("has_tags", [True, False])
def test_items_that_are_half_a_sample(has_tags):
    items = np.arange(2000, dtype="<i2")
    edges = [0, 101, 400, 777, 1500, 2000]
    parts = [(first, items[first:stop].tobytes()) for first, stop in pairwise(edges)]
    messages = [tagged(*part) if has_tags else part[1] for part in parts]
    assert joined(zmq_pieces(messages, SHORTS)) == (items.tobytes(), [])
    if has_tags:  # A subscriber joins within a sample, and later misses a message.
        assert joined(zmq_pieces(messages[1:], SHORTS)) == (items[102:].tobytes(), [])
        data, losses = joined(zmq_pieces([*messages[:2], *messages[3:]], SHORTS))
        assert (data, losses) == (items[:400].tobytes() + items[778:].tobytes(), [189])


def test_an_overflow_of_the_radio_is_counted():
    messages = [
        tagged(0, bytes(800), [(0, 1_700_000_000, 0.999_950)]),
        tagged(100, bytes(800), [(120, 1_700_000_001, 0.000_070)]),  # As after tuning: nothing is lost.
        tagged(200, bytes(800), [(230, 1_700_000_001, 0.005_180)]),
    ]
    pieces = [(len(one.data) // 8, one.lost) for one in zmq_pieces(messages, FLOATS)]
    assert pieces == [(100, None), (100, None), (30, None), (70, 5000)]
