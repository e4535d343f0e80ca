"""Where live samples come from: standard input, a FIFO, ZeroMQ or UDP."""

import socket
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from threading import Event
from typing import IO, Any
from urllib.parse import urlsplit

from otfs_torch.errors import InputError, warn
from otfs_torch.recordings.live.gnuradio import Piece, Wire, udp_pieces, zmq_pieces
from otfs_torch.support import early_input

SCHEMES = ("zmq-pull", "zmq-sub", "udp")
_READ_BYTES = 1 << 16
_POLL_S = 0.1  # How soon a socket notices that it is to stop.
_UDP_BUFFER = 1 << 25  # Bytes that the system is asked to hold while the decoder has the interpreter.
_UDP_IDLE_S = 5.0
_LONGEST_PAUSE_S = 1.0  # Loading a kernel or a library can keep the reading thread waiting for so long.


def is_live(name: object) -> bool:
    """Whether this names a source that can be read only once."""
    path = Path(str(name)).expanduser()
    return str(name) == "-" or "://" in str(name) or path.is_fifo() or path.is_char_device()


@dataclass(frozen=True)
class Source:
    """`pieces` ends when the sender does, or soon after `stopping` is set.

    Attributes:
        can_wait: whether the sender is held up, and loses nothing, while nobody reads.
        began: the monotonic time from which it has been read, if that was before its first piece.
    """

    pieces: Iterator[Piece]
    stopping: Event
    can_wait: bool
    began: float | None = None


def _chunks(name: str) -> Iterator[bytes]:
    with _standard_input() if name == "-" else Path(name).expanduser().open("rb", buffering=0) as file:
        yield from iter(lambda: file.read(_READ_BYTES), b"")


def _from_chunks(chunks: Iterator[bytes], sample_bytes: int, stopping: Event) -> Iterator[Piece]:
    """A chunk may end within a sample."""
    left = b""
    for chunk in takewhile(lambda _: not stopping.is_set(), chunks):
        data = left + chunk
        whole = len(data) // sample_bytes * sample_bytes
        left = data[whole:]
        yield Piece(data[:whole])
    yield Piece(left)


def _standard_input() -> IO[bytes]:
    """Without a buffer, whose lock a waiting thread would hold at the exit."""
    try:
        return open(sys.stdin.fileno(), "rb", buffering=0, closefd=False)
    except OSError:  # A program has put another object in its place.
        return sys.stdin.buffer


def _polled(receive: Callable[[], bytes | None], stopping: Event, idle_s: float | None) -> Iterator[bytes]:
    """The messages of `receive`, which gives None if it has waited in vain, and raises EOFError at the end."""
    last = None
    while not stopping.is_set():
        try:
            message = receive()
        except EOFError:
            return
        if message:
            yield message
            last = time.monotonic()
        elif last is not None and idle_s is not None and time.monotonic() - last > idle_s:
            return


def _udp(host: str, port: int, bytes_per_s: float, stack: ExitStack) -> Callable[[], bytes | None]:
    family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
    link = stack.enter_context(socket.socket(family, kind))
    if family == socket.AF_INET6:
        link.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER)
    link.bind(address)
    if (held := link.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)) < min(
        _UDP_BUFFER, bytes_per_s * _LONGEST_PAUSE_S
    ):
        warn(
            f"the system caps the socket's buffer at {held} bytes, or {held / bytes_per_s:.2g} s of samples, so "
            f"packets may be lost: on Linux, run `sysctl -w net.core.rmem_max={_UDP_BUFFER}`"
        )
    link.settimeout(_POLL_S)
    has_begun = False

    def receive() -> bytes | None:
        nonlocal has_begun
        try:
            packet = link.recv(1 << 16)
        except TimeoutError:
            return None
        if has_begun and not packet:  # GNU Radio ends so.
            raise EOFError
        has_begun |= bool(packet)
        return packet

    return receive


def _zmq(scheme: str, address: str, stack: ExitStack) -> Callable[[], bytes | None]:
    try:
        import zmq
    except ImportError:
        raise InputError(f"{scheme}:// needs pyzmq: pip install 'otfs-torch[zmq]'") from None
    context: Any = zmq.Context()
    stack.callback(context.destroy, linger=0)
    link = stack.enter_context(context.socket(zmq.PULL if scheme == "zmq-pull" else zmq.SUB))
    link.ipv6 = address.startswith("[")
    if scheme == "zmq-sub":
        link.subscribe(b"")
    events = stack.enter_context(link.get_monitor_socket(zmq.EVENT_DISCONNECTED))
    try:
        link.connect(f"tcp://{address}")
    except zmq.ZMQError as error:
        raise InputError(f"cannot connect to {address}: {error}") from None

    has_heard = False

    def receive() -> bytes | None:
        nonlocal has_heard
        has_gone = events.poll(0)  # Asked first, so that what was sent before is still read.
        if link.poll(1e3 * _POLL_S):
            has_heard = True
            return bytes(link.recv_multipart()[-1])  # A key comes as a part of its own.
        if has_gone and not has_heard:
            sink, other = ("PUSH", "zmq-sub") if scheme == "zmq-pull" else ("PUB", "zmq-pull")
            raise InputError(
                f"{address} hung up before it sent anything: {scheme}:// needs a ZMQ {sink} Sink, so try {other}://"
            )
        if has_gone:
            raise EOFError
        return None

    return receive


def _closing(pieces: Iterator[Piece], stack: ExitStack) -> Iterator[Piece]:
    with stack:
        yield from pieces


def check_address(name: str) -> tuple[str, str, int]:
    """The scheme, host and port of a socket's address."""
    try:
        parts = urlsplit(name)
        scheme = parts.scheme.lower()
        host = parts.hostname
        port = parts.port
    except ValueError:
        scheme, host, port = "", None, None
    if scheme not in SCHEMES or not host or host == "*" or not port or parts.path.strip("/") or parts.query:
        raise InputError(f"{name} is no source: write {', '.join(f'{one}://HOST:PORT' for one in SCHEMES)}")
    return scheme, host, port


def open_source(name: str, wire: Wire, idle_s: float | None) -> Source:
    """A socket ends after `idle_s` without a message. ZeroMQ connects to its sender, and UDP listens on its address."""
    stopping = Event()
    if "://" not in name:
        if name == "-" and sys.stdin.isatty():
            raise InputError("standard input is a terminal: pipe samples into it, or name a file")
        early = early_input.STARTED.pop(name, None)
        pieces = _from_chunks(early.chunks() if early else _chunks(name), wire.sample_bytes, stopping)
        return Source(pieces, stopping, True, early.began if early else None)
    scheme, host, port = check_address(name)
    with ExitStack() as stack:
        if scheme == "udp":
            try:
                receive = _udp(host, port, wire.rate * wire.sample_bytes, stack)
            except OSError as error:
                raise InputError(f"cannot listen on {name}: {error.strerror}") from None
            pieces = udp_pieces(_polled(receive, stopping, idle_s or _UDP_IDLE_S), wire)
        else:
            receive = _zmq(scheme, urlsplit(name).netloc, stack)
            pieces = zmq_pieces(_polled(receive, stopping, idle_s), wire)
        return Source(_closing(pieces, stack.pop_all()), stopping, scheme == "zmq-pull")
