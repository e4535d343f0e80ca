"""The record of a Monte Carlo job: its config and the tally of each batch, saved as it goes."""

import hashlib
import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from otfs_torch import __version__
from otfs_torch.errors import InputError
from otfs_torch.experiments.identity import identity_of
from otfs_torch.experiments.tally import Tally
from otfs_torch.receivers.loop.registry import with_estimator
from otfs_torch.receivers.stored.migration import migrate
from otfs_torch.support.files import write_text
from otfs_torch.waveform.frame import check_stored

FORMAT = 1
FILE_NAME = "progress.json"
ERRORS = {"bit_errors": "target_errors", "block_errors": "target_block_errors"}  # With the key of each one's target.


@dataclass
class Progress:
    """`batches[snr][first frame]` is a tally.

    Attributes:
        inputs: a digest of the weights and path table in use.
        sources: a digest of the user's own code in use.
        training: the `seed` and the `recipe` that the weights were trained with, if they say.
        version: the releases that ran the batches, joined by `+`.
    """

    config: dict[str, Any]
    inputs: str = ""
    batches: dict[str, dict[str, Tally]] = field(default_factory=dict)
    example: dict[str, Any] | None = None
    version: str = __version__
    sources: str = ""
    training: dict[str, Any] | None = None

    @property
    def identity(self) -> dict[str, Any]:
        return (
            identity_of(self.config)
            | {"weights or path table": self.inputs}
            | ({"version of your code": self.sources} if self.sources else {})
        )

    @property
    def fingerprint(self) -> str:
        """Equal for jobs whose batches can stand in for each other."""
        return hashlib.sha256(json.dumps(self.identity, sort_keys=True).encode()).hexdigest()[:16]

    @property
    def snrs(self) -> list[float]:
        return [float(snr) for snr in self.config["snr_db"]]

    @property
    def starts(self) -> range:
        """The first frame of each batch of a whole point."""
        return range(0, self.config["frames"], self.config["batch_size"])

    def batch(self, first: int) -> range:
        """The frame numbers of the batch that begins at `first`."""
        return range(first, min(first + self.config["batch_size"], self.config["frames"]))

    def finished(self, snr: float) -> dict[int, Tally]:
        """The tallies of the point's batches that have been run, in order and by their first frame."""
        firsts = sorted(first for first in map(int, self.batches.get(repr(snr), {})) if first in self.starts)
        return {first: sums for first in firsts if (sums := self.done(snr, self.batch(first)))}

    def done(self, snr: float, numbers: range) -> Tally | None:
        """The tally of a batch, if it has been run."""
        sums = self.batches.get(repr(snr), {}).get(str(numbers.start))
        return sums if sums and sums["frames"] == len(numbers) else None

    def add(self, snr: float, numbers: range, sums: Tally) -> None:
        self.batches.setdefault(repr(snr), {})[str(numbers.start)] = sums

    def absorb(self, other: "Progress") -> None:
        """Take over the batches of another job with the same fingerprint."""
        for snr, batches in other.batches.items():
            mine = self.batches.setdefault(snr, {})
            mine |= {k: v for k, v in batches.items() if k not in mine or v["frames"] > mine[k]["frames"]}
        self.example = self.example or other.example
        if other.batches:
            self.version = "+".join(sorted({*self.version.split("+"), *other.version.split("+")}))

    def enough(self, sums: Mapping[str, float]) -> bool:
        """Whether a point with these sums has reached a target on its errors."""
        return any(sums.get(name, 0) >= (self.config.get(key) or math.inf) for name, key in ERRORS.items())

    def counted(self, snr: float) -> list[Tally]:
        """The tallies of a point in order, up to the one that has `enough` errors."""
        tallies = []
        errors = dict.fromkeys(ERRORS, 0.0)
        for sums in self.finished(snr).values():
            tallies.append(sums)
            if self.enough(errors := {name: errors[name] + sums.get(name, 0) for name in ERRORS}):
                break
        return tallies

    def save(self, path: Path) -> None:
        write_text(path, json.dumps({"format": FORMAT} | vars(self)))

    @classmethod
    def load(cls, path: Path) -> Self:
        entries = _read_journal(path)  # First: whatever leaves the journal meanwhile is in the file.
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            version = stored.pop("format")
            progress = cls(**stored) if version == FORMAT else None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path} is not the progress file of a run, or is damaged") from None
        if progress is None:
            raise InputError(f"{path} has format {version}, and this release reads {FORMAT}: upgrade otfs-torch")
        progress.config["receiver"] = migrate(
            with_estimator(progress.config["receiver"]), progress.version, unfinished=True
        )
        check_stored(progress.config["frame"])
        check_stored({"layout": progress.config.get("sounding") or {}})
        for snr, first, sums in entries:
            progress.absorb(cls({}, batches={snr: {first: sums}}, version=progress.version))
        return progress


def journal_of(path: Path) -> Path:
    """Where the batches wait, a line each, that came after a progress file was last written."""
    return path.with_suffix(".journal")


def _read_journal(path: Path) -> list[tuple[str, str, Tally]]:
    entries = []
    with suppress(FileNotFoundError):
        for line in journal_of(path).read_bytes().splitlines():
            with suppress(ValueError, TypeError):  # A job that was killed may leave half a line; its batch runs again.
                snr, first, sums = json.loads(line)
                entries.append((snr, first, sums))
    return entries
