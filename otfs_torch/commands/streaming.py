"""What `receive` and `sense` show while they run: lines of JSON, and the status of a live source."""

import errno
import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from typing import TextIO

from otfs_torch.commands.messages import say
from otfs_torch.config import Config
from otfs_torch.errors import InputError
from otfs_torch.pipelines.decoding import writes_lines
from otfs_torch.pipelines.live import Live
from otfs_torch.recordings.result_file import Record, json_line

_ON_TERMINAL_S, _IN_LOG_S = 0.2, 5.0  # Between two status lines.


class Lines:
    """Standard output for `out=-`, if that was asked for."""

    def __init__(self, output: TextIO | None) -> None:
        self.output = output

    def write(self, records: Iterable[Record]) -> bool:
        """Write them at once. It returns whether anyone still reads."""
        if self.output is None:
            return True
        return send(self.output, "".join(f"{json_line(record)}\n" for record in records).encode())


def send(output: TextIO, data: bytes) -> bool:
    """Write all of it at once. It returns whether anyone still reads."""
    try:
        if not hasattr(output, "buffer"):  # As in a notebook.
            output.write(data.decode())
        else:
            left = memoryview(data)
            while left:  # Without a buffer, a signal cuts a write short.
                left = left[output.buffer.write(left) :]
        output.flush()
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EIO):  # The second is that of a terminal that was closed.
            raise
        # Python's last flush would print an error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), output.fileno())
        return False
    return True


@contextmanager
def lines_of(config: Config) -> Iterator[Lines]:
    """With `out=-` or `payload=-`, all else that is printed within this block goes to standard error."""
    lines = Lines(sys.stdout if writes_lines(config) else None)
    if (has_payload := config.get("payload") == "-") and lines.output:
        raise InputError("out=- and payload=- both name standard output: give one of them a file")
    with redirect_stdout(sys.stderr) if lines.output or has_payload else nullcontext():
        yield lines


class StatusLine:
    """On a terminal it is rewritten in place."""

    def __init__(self, live: Live | None) -> None:
        self.live = live
        self.in_place = sys.stderr.isatty()
        self.shown = time.monotonic()
        self.width = 0

    def show(self, words: str, now: bool = False) -> None:
        pause = _ON_TERMINAL_S if self.in_place else _IN_LOG_S
        if self.live is None or not (now or time.monotonic() - self.shown > pause):
            return
        dropped = self.live.counts["dropped"] / self.live.rate
        line = f"{self.live.tape.length / self.live.rate:.1f} s: {words}, {self.live.behind_s:.1f} s behind"
        line += f", {dropped:.1f} s dropped" if dropped else ""
        say(line.ljust(self.width), "\r" if self.in_place and not now else "\n", sys.stderr)
        self.shown, self.width = time.monotonic(), len(line) * self.in_place
