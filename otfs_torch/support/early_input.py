"""Reading a pipe while the command still starts. Some radios' tools quit if they cannot write for a second."""

import os
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

READ_BYTES = 1 << 20  # Also the most that Linux usually lets a pipe hold.
_MOST_BYTES = 1 << 28  # Past this, the sender has to wait.


class EarlyInput:
    """A thread reads standard input or a FIFO, until the first of the `chunks` is asked for."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.began = time.monotonic()
        self._held = deque[bytes]()
        self._descriptor: int | OSError = 0
        self._is_wanted = False
        self._thread = threading.Thread(target=self._read, daemon=True)
        self._thread.start()

    def _read(self) -> None:
        try:
            self._descriptor = descriptor = 0 if self.name == "-" else os.open(self.name, os.O_RDONLY)
            with suppress(ImportError, AttributeError, OSError):  # It bridges the imports that hold the interpreter.
                import fcntl

                fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, READ_BYTES)
            size = 0
            while not self._is_wanted and size < _MOST_BYTES and (data := os.read(descriptor, READ_BYTES)):
                self._held.append(data)
                size += len(data)
        except OSError as error:
            self._descriptor = error

    def chunks(self) -> Iterator[bytes]:
        """All that comes, from the beginning."""
        self._is_wanted = True
        while self._thread.is_alive() or self._held:
            if self._held:
                yield self._held.popleft()
            else:
                self._thread.join()
        if isinstance(descriptor := self._descriptor, OSError):
            raise descriptor
        yield from iter(lambda: os.read(descriptor, READ_BYTES), b"")


STARTED: dict[str, EarlyInput] = {}


def start(name: str) -> None:
    """Begin to read the source of this name, if it is a pipe."""
    if Path("/dev/stdin" if name == "-" else name).is_fifo():
        STARTED[name] = EarlyInput(name)
