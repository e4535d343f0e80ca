"""Live sources. Every socket here is one of the test's own, on loopback."""

import json
import os
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import zmq
from captures import frames_in, noisy, turned

import otfs_torch as ot
from otfs_torch.cli import main
from otfs_torch.errors import MismatchWarning
from otfs_torch.recordings.live.backlog import Backlog
from otfs_torch.recordings.live.gnuradio import Piece, Wire, udp_pieces, zmq_pieces
from otfs_torch.recordings.live.sources import Source

RATE = 960e3
LINK = ["frame=sdr", "frame.delay_pulse=rrc", "code=ldpc"]
SETTINGS = dict(word.split("=") for word in LINK) | {"sync": True, "sample_rate": RATE}
WORDS = [*LINK, "sync=true", f"sample_rate={RATE}"]
PAYLOAD = bytes(range(87))
WIRE = Wire(8, 4, RATE)
COMMAND = [sys.executable, "-m", "otfs_torch"]


@pytest.fixture(scope="module")
def burst(tmp_path_factory):
    """One payload, at unit power."""
    folder = tmp_path_factory.mktemp("burst")
    (folder / "sent.bin").write_bytes(PAYLOAD)
    assert main(["transmit", str(folder / "t.npy"), f"payload={folder / 'sent.bin'}", *LINK]) == 0
    samples = np.load(folder / "t.npy")
    return samples / samples.std()


@pytest.fixture(scope="module")
def capture(burst):
    """Two bursts with their own carriers and levels, a quarter of a second apart."""
    parts = np.zeros(3000), turned(burst, 0.01), np.zeros(240_000), 4 * turned(burst, -0.02), np.zeros(5000)
    return noisy(np.concatenate(parts), level=0.05).astype(np.complex64)


@pytest.fixture(scope="module")
def from_file(capture, tmp_path_factory):
    capture.tofile(path := tmp_path_factory.mktemp("capture") / "a.cf32")
    frames = ot.receive(path, **SETTINGS)["frames"]
    assert len(frames) == 60
    assert all(frame["crc_ok"] for frame in frames)
    return frames


def essence(frames):
    return [(frame["start"], frame["bits"], frame["carrier_offset_hz"]) for frame in frames]


def in_pieces(data, longest, seed=0):
    rng, first = np.random.default_rng(seed), 0
    while first < len(data):
        yield data[first : (first := first + int(rng.integers(1, longest)))]


def in_background(work):
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    return thread


def tagged(first, data, tags=0):
    """A message as GNU Radio sends it under `pass_tags`. Each tag is a symbol, a double and False."""
    tag = struct.pack("<Q", first) + b"\x02\x00\x02rx" + b"\x04" + struct.pack(">d", 2.4e9) + b"\x01"
    return struct.pack("<HBQQ", 0x5FF0, 1, first, tags) + tag * tags + data


def test_a_fifo_in_pieces_of_any_length_gives_the_frames_of_the_file(capture, from_file, shell):
    os.mkfifo("radio")

    def send():
        with Path("radio").open("wb", buffering=0) as fifo:
            for piece in in_pieces(capture.tobytes(), 9000):
                fifo.write(piece)

    in_background(send)
    lines = shell("receive", "radio", *WORDS, "out=[-,r.json]", "payload=got.bin").splitlines()
    assert [json.loads(line) for line in lines] == frames_in("r.json")
    assert essence(frames_in("r.json")) == essence(from_file)
    assert "60 frames, 60 pass their CRC, SNR" in shell.err
    assert Path("got.bin").read_bytes() == PAYLOAD


def test_a_frame_comes_within_a_quarter_second_of_signal(capture, from_file, tmp_path):
    taken, frames = 0, []

    def blocks():
        nonlocal taken
        for block in in_pieces(capture, 3000):
            taken += len(block)
            yield block
        while True:
            taken += 1000
            yield noisy(np.zeros(1000), taken, level=0.05)

    for frame in ot.listen(blocks(), **SETTINGS, payload=str(tmp_path / "got.bin")):
        assert taken - frame["start"] < RATE / 4
        frames.append(frame)
        if len(frames) == len(from_file):
            assert (tmp_path / "got.bin").read_bytes() == PAYLOAD
            break
    assert [frame["bits"] for frame in frames] == [frame["bits"] for frame in from_file]


@pytest.mark.parametrize(("scheme", "tags"), [("zmq-pull", False), ("zmq-pull", True), ("zmq-sub", True)])
def test_zeromq_until_the_sender_vanishes(scheme, tags, capture, from_file, shell):
    context = zmq.Context()
    sender = context.socket(zmq.PUSH if scheme == "zmq-pull" else zmq.XPUB)
    port = sender.bind_to_random_port("tcp://127.0.0.1")

    def send():
        if scheme == "zmq-sub":
            sender.recv()  # The subscription.
        first = 1_000_000
        for block in in_pieces(capture, 8000):
            message = tagged(first, block.tobytes(), first % 3) if tags else block.tobytes()
            sender.send_multipart([b"key", message] if scheme == "zmq-sub" else [message])
            first += len(block)
        context.destroy(linger=20_000)

    thread = in_background(send)
    shell("receive", f"{scheme}://127.0.0.1:{port}", *WORDS, "out=r.json")
    thread.join()
    assert essence(frames_in("r.json")) == essence(from_file)


def test_udp_with_a_lost_packet(burst, shell):
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        address = probe.getsockname()
    data = noisy(np.pad(burst, 2000), level=0.05).astype(np.complex64).tobytes()
    packets = [struct.pack("<Q", n) + data[first : first + 1464] for n, first in enumerate(range(0, len(data), 1464))]

    def send():
        with socket.socket(type=socket.SOCK_DGRAM) as link:
            link.connect(address)
            while True:  # An empty packet is refused until the receiver listens.
                link.send(b"")
                time.sleep(0.05)
                if not link.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                    break
            for packet in [*packets[:50], *packets[51:], b""]:
                link.send(packet)
                time.sleep(1e-3)

    in_background(send)
    shell("receive", f"udp://127.0.0.1:{address[1]}", *WORDS, "out=r.json")
    result = json.loads(Path("r.json").read_text())
    assert result["stream"]["lost"] == 183
    assert "183 samples were lost" in shell.err
    assert sum(frame["crc_ok"] for frame in result["frames"]) >= 28
    # The loss counts as time, so the frames behind it keep their places.
    places = np.array([frame["time_s"] for frame in result["frames"]]) * RATE / 544
    assert abs((places - places[0] + 0.5) % 1 - 0.5).max() < 0.02


def test_the_senders_numbers():
    messages = [tagged(5, bytes(16), 2), tagged(7, bytes(8)), tagged(11, bytes(8)), tagged(0, bytes(8))]
    assert [(len(one.data), one.lost) for one in zmq_pieces(messages, WIRE)] == [(16, None), (8, None), (8, 3), (8, 0)]
    counted = [struct.pack("<Q", number) + bytes(16) for number in (3, 4, 5, 8, 6, 9)]
    assert [one.lost for one in udp_pieces(counted, WIRE)] == [None, None, None, 4, None]
    bare = [np.random.default_rng(seed).bytes(24) for seed in range(6)]
    assert [one.data for one in udp_pieces(bare, WIRE)] == bare


def test_nan_junk_and_odd_messages_are_survived(burst, shell):
    context, rng = zmq.Context(), np.random.default_rng(1)
    sender = context.socket(zmq.PUSH)
    port = sender.bind_to_random_port("tcp://127.0.0.1")
    clean = noisy(np.pad(burst, 200_000), level=0.05).astype(np.complex64).tobytes()
    messages = [b"abc", np.full(500, np.nan, np.complex64).tobytes(), rng.bytes(8001), b"\xf0\x5f\x01" + rng.bytes(29)]

    def send():
        for message in (*messages, clean):
            sender.send(message)
        context.destroy(linger=20_000)

    in_background(send)
    assert "30 of 30 frames pass" in shell("receive", f"zmq-pull://127.0.0.1:{port}", *WORDS)
    assert "2 messages did not end with a whole sample" in shell.err


@pytest.mark.parametrize("drop", [True, False])
def test_a_backlog_is_bounded_and_counts_what_it_drops(drop):
    sent_all = threading.Event()

    def pieces():
        yield from (Piece(bytes([number]) * 80) for number in range(100))
        sent_all.set()

    backlog = Backlog(Source(pieces(), threading.Event(), True), 8, 1e3, 200, drop)
    assert sent_all.wait(10 if drop else 0.3) == drop
    assert backlog.held <= 210
    place = 0
    for piece in backlog:
        place += piece.lost or 0
        assert piece.data[0] == place // 10
        place += 10
    assert place == 1000
    assert (backlog.dropped >= 800) if drop else (backlog.dropped == 0)


@pytest.mark.slow
def test_two_commands_make_a_link_that_an_interrupt_ends(tmp_path):
    (tmp_path / "sent.bin").write_bytes(PAYLOAD)
    options = {"cwd": tmp_path, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    sending = [*COMMAND, "transmit", "-", "payload=sent.bin", "repeat=true", "datatype=ci8", *LINK]
    receiving = [*COMMAND, "receive", "-", "datatype=ci8", "out=[-,r.json]", "payload=got.bin", "backlog_s=0.1", *WORDS]
    with (
        subprocess.Popen(sending, **options) as sender,
        subprocess.Popen(receiving, stdin=sender.stdout, **options) as receiver,
    ):
        sender.stdout.close()
        lines = [receiver.stdout.readline() for _ in range(70)]
        assert (tmp_path / "got.bin").read_bytes() == PAYLOAD
        receiver.send_signal(signal.SIGINT)
        lines += receiver.stdout.readlines()
        assert receiver.wait() == sender.wait() == 0
        assert b"Traceback" not in receiver.stderr.read() + sender.stderr.read()
    assert [json.loads(line) for line in lines] == frames_in(tmp_path / "r.json")


def test_frames_ends_an_endless_source(burst):
    def endless():
        while True:
            yield noisy(burst, level=0.05)

    assert len(list(ot.listen(endless(), **SETTINGS, frames=7))) == 7


def test_a_stream_that_ends_within_a_frame(burst):
    with pytest.warns(MismatchWarning, match="cut off"):
        frames = list(ot.listen([noisy(np.pad(burst, (900, 0)))[:-400]], **SETTINGS))
    assert len(frames) == 29


@pytest.mark.slow
def test_sense_reports_each_interval_of_a_stream(shell):
    shell("transmit", "s.cf32", "scene=street", "scene.array=null", "frames=96")
    words = "frame=radar", "sync=true", "integrate=32", "sample_rate=1920e3", "maps=false"
    shell("sense", "s.cf32", *words, "out=s.json")
    os.mkfifo("radio")
    in_background(lambda: Path("radio").write_bytes(Path("s.cf32").read_bytes()))
    live = [json.loads(line) for line in shell("sense", "radio", *words, "out=-").splitlines()]
    stored = json.loads(Path("s.json").read_text())["intervals"]
    ranges = [[[found["range_m"] for found in one["detections"]] for one in intervals] for intervals in (live, stored)]
    assert ranges[0] == ranges[1]
    assert len(live) == 3
    assert all(ranges[0])


def test_bad_sources_are_refused(shell):
    np.zeros(10, np.complex64).tofile("a.cf32")
    shell.refuses("is no source", "receive", "tcp://127.0.0.1:5555")
    shell.refuses("is no source", "receive", "udp://127.0.0.1")
    shell.refuses("is for a live source", "receive", "a.cf32", "backlog_s=3")
    shell.refuses("never ends", "transmit", "b.cf32", "repeat=true")
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        shell.refuses("cannot listen", "receive", f"udp://127.0.0.1:{taken.getsockname()[1]}", *WORDS)
    with pytest.raises(ot.InputError, match="a block must be complex"):
        list(ot.listen([np.ones(10)]))


def test_the_lines_keep_the_keys_and_values_of_their_first_version(data, shell):
    pinned = [json.loads(line) for line in (data / "lines_1.jsonl").read_text().splitlines()]
    lines = shell("receive", data / "format_1" / "burst.sigmf-meta", "sync=true", "out=-").splitlines()
    for then, now in zip(pinned, map(json.loads, lines), strict=True):
        assert now.keys() >= then.keys()
        assert now["paths"][0].keys() >= then["paths"][0].keys()
        assert [now[key] for key in ("start", "bits", "status")] == [then[key] for key in ("start", "bits", "status")]


@pytest.mark.slow
def test_the_frames_of_an_endless_burst_come_as_soon(burst):
    taken = 0

    def blocks():
        nonlocal taken
        while True:
            for block in in_pieces(noisy(burst[: 30 * 544], taken, level=0.05), 3000):
                taken += len(block)
                yield block

    frames = ot.listen(blocks(), **SETTINGS, receiver="diffuse", frames=900)
    assert max(taken - frame["start"] for frame in frames) < RATE / 4
