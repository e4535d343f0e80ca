"""Saving a job's progress at a cost that does not grow with the job, in a file that other jobs may share."""

import json
from contextlib import AbstractContextManager
from pathlib import Path

from otfs_torch.errors import InputError
from otfs_torch.experiments.progress import Progress, journal_of
from otfs_torch.experiments.tally import Tally
from otfs_torch.support.files import locked


class Store:
    """Each batch is appended to a journal, which is folded into the file whenever it has outgrown it."""

    def __init__(self, path: Path, progress: Progress) -> None:
        self.path = path
        self.progress = progress
        self.written = False
        self._take_over()

    def _take_over(self) -> None:
        if self.path.exists():
            earlier = Progress.load(self.path)
            now, then = self.progress.identity, earlier.identity
            if changed := [key for key in now | then if now.get(key) != then.get(key)]:
                folder = self.path.parent
                raise InputError(f"{folder} holds a run with another {changed[0]}: choose another folder with out=")
            self.progress.absorb(earlier)

    def _turn(self) -> AbstractContextManager[None]:
        return locked(self.path.with_name(f".{self.path.name}.lock"))

    def add(self, snr: float, first: int, sums: Tally) -> None:
        """Note a batch that `progress` already holds."""
        if self.written:
            with self._turn(), journal_of(self.path).open("a", encoding="utf-8") as journal:
                journal.write("\n" + json.dumps([repr(snr), str(first), sums]))
                if self.path.exists() and journal.tell() < self.path.stat().st_size:
                    return
        self.fold()

    def fold(self) -> None:
        """Write all progress, that of other jobs included, to the file itself."""
        with self._turn():
            self._take_over()
            self.progress.save(self.path)
            journal_of(self.path).unlink(missing_ok=True)
        self.written = True
