"""Batches to train on. Each is a function of its step and rank, so a resumed run sees what it would have."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import torch
from torch import Tensor

from otfs_torch.channel import (
    Array,
    Clutter,
    Hardware,
    Interferer,
    Paths,
    RandomTargets,
    Scenario,
    Transmission,
    channel_map,
)
from otfs_torch.channel.scenarios import warn_if_faint
from otfs_torch.channel.sequences import Sequences, check_whole_sequences
from otfs_torch.channel.transmission import draw_paths, send_random_bits
from otfs_torch.channel.transmitters import Unequal
from otfs_torch.coding import Coding
from otfs_torch.errors import InputError, number, pair, warn, whole
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.randomness import seeded_generator
from otfs_torch.support.tensors import moved, uniform
from otfs_torch.waveform import Frame, LearnedFrame

# `draw_frames` keys its generators by one number and these by three, so no seed gives both the same frames.
_TRAINING, _VALIDATION, DATASET, DROPOUT = range(4)
# A scenario may choose its channels by their numbers, so each rank has numbers of its own, and so has validation.
_NUMBERS_APART, _VALIDATION_RANK = 1_000_003, 4099
MAX_BATCH_CELLS = 1 << 20  # Gradients keep every layer of a batch in memory.


@dataclass(frozen=True)
class Batch:
    """What a loss gets beside the estimate. It is the same in training, in validation and in a loop of your own.

    Attributes:
        samples, noise_var: [B, Q] or [B, A, Q], and [B].
        truth: the `paths`, `symbols`, `bits` and `info_bits`, if the frames were simulated.
        frame, array: those that the samples were sent and received with.
        bits: those on the air [B, bits], if they are known.
        start: the paths that the receiver is to start from, if any.
    """

    samples: Tensor
    noise_var: Tensor
    truth: Transmission | None = None
    frame: Frame | None = None
    bits: Tensor | None = None
    array: Array | None = None
    start: Paths | None = None

    def __post_init__(self) -> None:
        if self.bits is None and self.truth is not None:
            object.__setattr__(self, "bits", self.truth.bits)

    @property
    def true_map(self) -> Tensor:
        """The label for a denoiser of the map. `channel_map(frame, estimate.channel)` is the receiver's own."""
        if self.truth is None or self.frame is None:
            raise InputError("these frames have no true channel: use simulated ones, or a file from `dataset`")
        return channel_map(self.frame, self.truth.channel)

    def to(self, device: torch.device) -> "Batch":
        move = partial(moved, device=device)
        parts = {name: value for name, value in vars(self).items() if isinstance(value, Tensor | Bundle)}
        return replace(self, **{k: move(v) if isinstance(v, Tensor) else v.map(move) for k, v in parts.items()})  # type: ignore[arg-type]

    @classmethod
    def of(cls, frame: Frame, given: "Batch | Transmission | Mapping[str, Tensor]") -> "Batch":
        """From what `draw_frames` or a dataset returns."""
        given = Transmission.of(frame, given) if isinstance(given, Mapping) else given
        if isinstance(given, Transmission):
            return cls(given.samples, given.noise_var, given, frame)
        return given if given.frame else replace(given, frame=frame)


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
        sequence, drift: as in `draw_frames`. The frames of a sequence share their SNR.
        learned: what to send in place of the `frame` that it began as. The SNR of all that is sent stays the same.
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
    sequence: int | None = None
    drift: float = 0.0
    interferer: Interferer | None = None
    learned: LearnedFrame | None = None
    clutter: Clutter | None = None

    def __post_init__(self) -> None:
        for value in pair("data.snr_db", self.snr_db):
            number("data.snr_db", value, -100, 200)
        if isinstance(self.modulations, str):
            object.__setattr__(self, "modulations", [self.modulations])
        if isinstance(self.targets, int):
            object.__setattr__(self, "targets", [self.targets])
        length = sequences.length if (sequences := Sequences.of(self.sequence, self.drift)) else 1
        fewest = len(self.targets or [0]) * length if isinstance(self.scenario, RandomTargets) else length
        whole("data.batch_size", self.batch_size, fewest, MAX_BATCH_CELLS // self.frame.cells)
        check_whole_sequences("data.batch_size", self.batch_size, self.sequence)
        if self.learned and self.modulations:
            raise InputError("learn_frame learns for one modulation: leave data.modulations out")
        warn_if_faint(self.scenario, max(self.snr_db))

    @property
    def _channels(self) -> int:
        """In a batch."""
        return self.batch_size // (self.sequence or 1)

    @cached_property
    def _parts(self) -> tuple[Scenario, Scenario]:
        return _split(self.scenario)

    def training(self, step: int, rank: int) -> Batch:
        generator = seeded_generator(self.seed, _TRAINING, step, rank)
        first = (rank * _NUMBERS_APART + step) * self._channels
        if self._parts[0] is not self.scenario:  # Each rank and each seed takes other channels of a file.
            first = int(torch.randint(_NUMBERS_APART, (), generator=generator, device="cpu"))
        return self._draw(step, generator, self._parts[0], first)

    def validation(self, index: int) -> Batch:
        """The same frames for every seed, so that runs can be compared. No training step has their channels."""
        first = (_VALIDATION_RANK * _NUMBERS_APART + index) * self._channels
        return self._draw(index, seeded_generator(0, _VALIDATION, index, 0), self._parts[1], first)

    def draw(self, index: int, generator: torch.Generator) -> Batch:
        """Batch number `index` of the whole scenario, with all its randomness from `generator`."""
        return self._draw(index, generator, self.scenario, index * self._channels)

    def _draw(self, index: int, generator: torch.Generator, scenario: Scenario, first: int) -> Batch:
        frame = self.learned() if self.learned else self.frame
        scenarios = [scenario]
        if self.modulations:
            frame = replace(frame, modulation=self.modulations[index % len(self.modulations)])
        if self.targets and isinstance(scenario, RandomTargets):
            scenarios = [replace(scenario, targets=count) for count in self.targets]
        numbers = range(first, first + self._channels)
        sequences = Sequences.of(self.sequence, self.drift)
        shares = ((one, numbers[place :: len(scenarios)]) for place, one in enumerate(scenarios))
        paths = Paths.concat([draw_paths(self.frame, *share, generator, self.array, sequences) for share in shares])
        more = 3 * (frame.constellation.bits_per_symbol - self.frame.constellation.bits_per_symbol)
        low, high = (snr + more for snr in self.snr_db)
        snr_db = (low + (high - low) * uniform([self._channels], generator)).repeat_interleave(self.sequence or 1)
        noise_var = 10 ** (-snr_db / 10) * (frame.sent_power(snr_db) / self.frame.mean_power)
        truth = send_random_bits(
            frame, paths, noise_var, generator, self.hardware, self.array, self.code, self.interferer, self.clutter
        )
        return Batch(truth.samples, noise_var, truth.replace(noise_var=noise_var.detach()), frame)


def _split(scenario: Any) -> tuple[Scenario, Scenario]:
    """For training and for validation. Of a file's channels, the last tenth is for validation alone."""
    if isinstance(scenario, Unequal):
        parts = _split(scenario.scenario)
        if parts[0] is scenario.scenario:
            return scenario, scenario
        return replace(scenario, scenario=parts[0]), replace(scenario, scenario=parts[1])
    if not hasattr(scenario, "part"):
        return scenario, scenario
    if len(scenario.rows) < 2:
        warn("the file has one channel, so validation shows nothing of how the receiver does on others")
        return scenario, scenario
    cut = len(scenario.rows) * 9 // 10
    return scenario.part(scenario.rows[:cut]), scenario.part(scenario.rows[cut:])


@dataclass(frozen=True)
class RecordedFrames:
    """Given frames: `samples` [F, Q] and `noise_var` [F]. The last tenth is kept for validation.

    Attributes:
        bits: those that were sent [F, bits], if they are known.
        labels: the whole truth, for the losses that need it.
        start: paths [F, L] for the receiver to start from.
        sequence: so many frames in a row stay together.
    """

    samples: Tensor
    noise_var: Tensor
    batch_size: int = 192
    seed: int = 0
    bits: Tensor | None = None
    labels: Transmission | None = None
    start: Paths | None = None
    sequence: int | None = None

    def __post_init__(self) -> None:
        whole("data.batch_size", self.batch_size, 1, MAX_BATCH_CELLS // self.samples.shape[1:].numel())
        Sequences.of(self.sequence)
        check_whole_sequences("data.batch_size", self.batch_size, self.sequence)
        if len(self.samples) < 2 * self._length:
            raise InputError(f"training on a recording needs at least {2 * self._length} frames")

    @property
    def _length(self) -> int:
        return self.sequence or 1

    @property
    def _split(self) -> int:
        return len(self.samples) // self._length * 9 // 10 * self._length

    def _frames_of(self, sequences: Tensor) -> Tensor:
        return (sequences[:, None] * self._length + torch.arange(self._length)).flatten()

    def training(self, step: int, rank: int) -> Batch:
        generator = seeded_generator(self.seed, _TRAINING, step, rank)
        order = torch.randperm(self._split // self._length, generator=generator)
        return self._batch(self._frames_of(order[: self.batch_size // self._length]))

    def validation(self, index: int) -> Batch:
        held = (len(self.samples) - self._split) // self._length
        size = self.batch_size // self._length
        return self._batch(self._split + self._frames_of((index * size + torch.arange(min(held, size))) % held))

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
        truth = self.labels and self.labels[rows]
        bits = None if self.bits is None else self.bits[rows]
        return Batch(self.samples[rows], self.noise_var[rows], truth, bits=bits, start=self.start and self.start[rows])
