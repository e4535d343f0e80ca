"""Batches to train on. Each is a function of its step and rank, so a resumed run sees what it would have."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from otfs_torch.channel import Array, Hardware, Paths, RandomTargets, Scenario, Transmission
from otfs_torch.channel.transmission import draw_paths, seeded_generator, send_random_bits
from otfs_torch.coding import Coding
from otfs_torch.errors import InputError, number, pair, whole
from otfs_torch.support.tensors import uniform
from otfs_torch.waveform import Frame

# `draw_frames` keys its generators by one number and these by three, so no seed gives both the same frames.
_TRAINING, _VALIDATION, DATASET, DROPOUT = range(4)
MAX_BATCH_CELLS = 1 << 20  # Gradients keep every layer of a batch in memory.


@dataclass(frozen=True)
class Batch:
    """`samples` [B, Q] and `noise_var` [B], with the `truth` if they were simulated."""

    samples: Tensor
    noise_var: Tensor
    truth: Transmission | None = None
    frame: Frame | None = None  # If it is not the receiver's.
    bits: Tensor | None = None  # Those of a recording, if they are known.
    array: Array | None = None
    start: Paths | None = None  # What a receiver is to start from.

    @classmethod
    def of(cls, frame: Frame, given: "Batch | Transmission | Mapping[str, Tensor]") -> "Batch":
        """From what `draw_frames` or a dataset returns."""
        if isinstance(given, Mapping):
            paths = Paths.of(given["gain"], given["delay"], given["doppler"])
            paths = paths.with_gains(given["gains"]) if "gains" in given else paths
            symbols = frame.constellation.map(given["bits"], given["samples"].dtype)
            given = Transmission(
                given["samples"], given["noise_var"], given["bits"], symbols, paths, info_bits=given.get("info_bits")
            )
        return cls(given.samples, given.noise_var, given) if isinstance(given, Transmission) else given


class Frames(Protocol):
    """A source of batches."""

    def training(self, step: int, rank: int) -> Batch: ...

    def validation(self, index: int) -> Batch: ...


@dataclass(frozen=True)
class SimulatedFrames:
    """Fresh frames for every step, at SNRs uniform over `snr_db`.

    Attributes:
        targets: with `RandomTargets`, the target counts to mix in equal shares; None keeps the scenario's.
        modulations: to take in turns, a batch each, with `snr_db` moved by 3 dB for each bit more than the frame's.
    """

    frame: Frame
    scenario: Scenario = RandomTargets(separation=2)  # noqa: RUF009 (it is frozen)
    snr_db: tuple[float, float] = (0.0, 30.0)
    targets: Sequence[int] | None = (1, 2, 3)
    batch_size: int = 192
    seed: int = 0
    hardware: Hardware | None = None
    modulations: Sequence[str] | None = None
    array: Array | None = None
    code: Coding | None = None

    def __post_init__(self) -> None:
        for value in pair("data.snr_db", self.snr_db):
            number("data.snr_db", value, -100, 200)
        if isinstance(self.modulations, str):
            object.__setattr__(self, "modulations", [self.modulations])
        if isinstance(self.targets, int):
            object.__setattr__(self, "targets", [self.targets])
        whole("data.batch_size", self.batch_size, len(self.targets or [0]), MAX_BATCH_CELLS // self.frame.cells)

    def training(self, step: int, rank: int) -> Batch:
        return self.draw(step, seeded_generator(self.seed, _TRAINING, step, rank))

    def validation(self, index: int) -> Batch:
        """The same frames for every seed, so that runs can be compared."""
        return self.draw(index, seeded_generator(0, _VALIDATION, index, 0))

    def draw(self, index: int, generator: torch.Generator) -> Batch:
        """Batch number `index`, with all its randomness from `generator`."""
        first, frame = index * self.batch_size, self.frame
        if self.modulations:
            frame = replace(frame, modulation=self.modulations[index % len(self.modulations)])
        scenarios = [self.scenario]
        if self.targets and isinstance(self.scenario, RandomTargets):
            scenarios = [replace(self.scenario, targets=count) for count in self.targets]
        numbers = range(first, first + self.batch_size)
        paths = Paths.concat(
            [
                draw_paths(self.frame, s, numbers[i :: len(scenarios)], generator, self.array)
                for i, s in enumerate(scenarios)
            ]
        )
        more = 3 * (frame.constellation.bits_per_symbol - self.frame.constellation.bits_per_symbol)
        low, high = (snr + more for snr in self.snr_db)
        noise_var = 10 ** (-(low + (high - low) * uniform([self.batch_size], generator)) / 10)
        truth = send_random_bits(frame, paths, noise_var, generator, self.hardware, self.array, self.code)
        return Batch(truth.samples, noise_var, truth, frame)


@dataclass(frozen=True)
class RecordedFrames:
    """Given frames: `samples` [F, Q] and `noise_var` [F]. The last tenth is kept for validation.

    Attributes:
        bits: those that were sent [F, bits], if they are known.
        labels: the whole truth, for the losses that need it.
        start: paths [F, L] for the receiver to start from.
    """

    samples: Tensor
    noise_var: Tensor
    batch_size: int = 192
    seed: int = 0
    bits: Tensor | None = None
    labels: Transmission | None = None
    start: Paths | None = None

    def __post_init__(self) -> None:
        whole("data.batch_size", self.batch_size, 1, MAX_BATCH_CELLS // self.samples.shape[1:].numel())
        if len(self.samples) < 2:
            raise InputError("training on a recording needs at least 2 frames")

    @property
    def _split(self) -> int:
        return len(self.samples) * 9 // 10

    def training(self, step: int, rank: int) -> Batch:
        rows = torch.randperm(self._split, generator=seeded_generator(self.seed, _TRAINING, step, rank))
        return self._batch(rows[: self.batch_size])

    def validation(self, index: int) -> Batch:
        held = len(self.samples) - self._split
        rows = self._split + (index * self.batch_size + torch.arange(min(held, self.batch_size))) % held
        return self._batch(rows)

    def by_antenna(self) -> "RecordedFrames":
        """The frames [F, A, Q] of an array, with each antenna's as a frame of its own."""
        count = self.samples.shape[1]
        bits = None if self.bits is None else self.bits.repeat_interleave(count, 0)
        return replace(
            self, samples=self.samples.flatten(0, 1), noise_var=self.noise_var.repeat_interleave(count), bits=bits
        )

    def held_back(self, most: int) -> Batch:
        """The last frames, `most` at most, of those that are never trained on."""
        return self._batch(torch.arange(self._split, len(self.samples))[-most:])

    def trained_on(self, most: int) -> Batch:
        """The first frames, `most` at most, of those that are not held back."""
        return self._batch(torch.arange(min(self._split, most)))

    def _batch(self, rows: Tensor) -> Batch:
        truth, bits = self.labels and self.labels[rows], None if self.bits is None else self.bits[rows]
        return Batch(self.samples[rows], self.noise_var[rows], truth, bits=bits, start=self.start and self.start[rows])
