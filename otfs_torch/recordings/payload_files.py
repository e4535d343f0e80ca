"""Where the payloads of a recording go."""

import sys
from itertools import count
from pathlib import Path
from typing import BinaryIO

import numpy as np

from otfs_torch.errors import InputError, some_of, warn
from otfs_torch.recordings.payload import Assembly, Draft
from otfs_torch.support.files import atomic, check_output, is_input, is_stream


class PayloadFiles:
    """Writes each payload once it is whole: the first to `name`, and further ones beside it with their number.

    A FIFO or a device gets them one after another, and so does standard output for the name `-`.

    Attributes:
        written: where each has gone, and its size in bytes.
    """

    def __init__(self, name: str, info_bits: int, overwrite: bool, output: BinaryIO | None = None) -> None:
        self.path = Path(name) if name == "-" else check_output(name)
        self.assembly = Assembly(info_bits)
        self.overwrite = overwrite
        self.written: dict[Draft, tuple[Path, int]] = {}
        self._output = (output or sys.stdout.buffer) if name == "-" else None
        self._opened: BinaryIO | None = None
        self._failures = list[str]()

    def add(self, rows: np.ndarray) -> None:
        """As in `Assembly`."""
        self.assembly.add(rows)
        self._write_new()

    def _numbered(self, number: int) -> Path:
        return self.path.with_stem(f"{self.path.stem}.{number}") if number > 1 else self.path

    def _is_free(self, path: Path, data: bytes, may_replace: bool) -> bool:
        if path.is_dir() or is_input(path) or any(path == taken for taken, _ in self.written.values()):
            return False
        size = path.stat().st_size if path.exists() else 0
        return may_replace or not size or (size == len(data) and path.read_bytes() == data)

    def _write(self, number: int, data: bytes) -> Path:
        """A live source cannot be read again, so a payload whose name is taken gets another."""
        if self._output or is_stream(self.path):
            if not self._output:  # It stays open, as its reader would take a close for the end.
                self._output = self._opened = self.path.open("ab")
            self._output.write(data)
            self._output.flush()
            return self.path
        path = wanted = self._numbered(number)
        if not self._is_free(wanted, data, self.overwrite):
            others = (wanted.with_stem(f"{wanted.stem}.new{spare or ''}") for spare in count())
            path = next(other for other in others if self._is_free(other, data, False))
            self._failures.append(
                f"{wanted} exists, and is not the file that was sent, which is in {path}: "
                "give overwrite=true to replace it"
            )
            warn(self._failures[-1])
        with atomic(path) as scratch:
            scratch.write_bytes(data)
        return path

    def _write_new(self) -> None:
        for number, draft in enumerate(self.assembly.drafts, 1):
            if draft.data is not None and draft not in self.written:
                self.written[draft] = self._write(number, draft.data), len(draft.data)
                if number > 1:
                    warn(f"the frames hold more than one payload: number {number} is in {self.written[draft][0]}")

    def finish(self) -> None:
        """It is an error unless there is a payload, and each is whole and under its own name."""
        drafts = self.assembly.drafts
        if not drafts:
            self._failures.append("the payload is not whole: all frames are missing, as none passed its CRC")
        for number, draft in enumerate(drafts, 1):
            try:
                draft.whole()
            except InputError as error:
                self._failures.append(
                    f"of {len(drafts)} payloads, number {number}: {error}" if drafts[1:] else str(error)
                )
        self._write_new()
        if self._opened:
            self._opened.close()
        if self._failures:
            raise InputError(some_of(self._failures, between="; "))
