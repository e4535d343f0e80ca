"""The record of a Monte Carlo job: its config and the tally of each batch, saved as it goes."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from otfs_torch import __version__
from otfs_torch.errors import InputError
from otfs_torch.experiments.identity import identity_of
from otfs_torch.experiments.tally import Tally
from otfs_torch.files import write_text

FORMAT = 1
FILE_NAME = "progress.json"


@dataclass
class Progress:
    """`batches[snr][first frame]` is a tally. `inputs` is a digest of the weights and path table in use."""

    config: dict[str, Any]
    inputs: str = ""
    batches: dict[str, dict[str, Tally]] = field(default_factory=dict)
    example: dict[str, Any] | None = None
    version: str = __version__

    @property
    def identity(self) -> dict[str, Any]:
        return identity_of(self.config) | {"weights or path table": self.inputs}

    @property
    def fingerprint(self) -> str:
        """Equal for jobs whose batches can stand in for each other."""
        return hashlib.sha256(json.dumps(self.identity, sort_keys=True).encode()).hexdigest()[:16]

    @property
    def snrs(self) -> list[float]:
        return [float(snr) for snr in self.config["snr_db"]]

    def plan(self) -> list[range]:
        """The frame numbers of each batch of a whole point."""
        frames, size = self.config["frames"], self.config["batch_size"]
        return [range(first, min(first + size, frames)) for first in range(0, frames, size)]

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

    def counted(self, snr: float) -> list[Tally]:
        """The tallies of a point in order, up to the one that reaches `target_errors`."""
        tallies, errors, target = [], 0.0, self.config["target_errors"]
        for numbers in self.plan():
            if sums := self.done(snr, numbers):
                tallies.append(sums)
                errors += sums["bit_errors"]
                if target and errors >= target:
                    break
        return tallies

    def save(self, path: Path) -> None:
        write_text(path, json.dumps({"format": FORMAT} | vars(self)))

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            version = stored.pop("format")
            progress = cls(**stored) if version == FORMAT else None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path} is not the progress file of a run, or is damaged") from None
        if progress is None:
            raise InputError(f"{path} has format {version}, and this release reads {FORMAT}: upgrade otfs-torch")
        return progress
