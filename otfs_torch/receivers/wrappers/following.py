"""Decoding frames that follow each other, with a receiver's memory handed from each to the next."""

from typing import Any

import torch
from torch import Tensor

from otfs_torch.errors import InputError, whole
from otfs_torch.receivers.loop.receiver import Receiver
from otfs_torch.receivers.results.estimate import Estimate, Status
from otfs_torch.stages.memory import Lasting
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import indices

_FIRST_RUN = 4  # The first run has this many frames. Runs then double, so that few frames go without a memory.
_SHORTEST_RUN = 64  # Paths are only a start, so they may be this many frames old.
_FIELD_RUN_CELLS = 1 << 18  # A power map changes more slowly still, and a long run keeps every core busy.


def fastest_run(receiver: Receiver) -> int:
    """The frames in a run with which the commands follow a recording."""
    return max(_SHORTEST_RUN, _FIELD_RUN_CELLS // receiver.frame.cells if receiver.has("makes_field") else 0)


def _check_memory(receiver: Receiver, estimate: Estimate) -> None:
    if estimate.memory is None and (estimate.status < Status.NOT_FINITE).any():
        raise InputError(
            f"nothing in {receiver.name} lasts from frame to frame, so it cannot follow: use receiver=isac or diffuse"
        )


class Follower:
    """Decodes a burst piece by piece. The frames of a `run` are one batch, and all begin with the same memory."""

    def __init__(self, receiver: Receiver, run: int = 32) -> None:
        self.receiver = receiver
        self.run = whole("run", run, 1)
        self.memory: Lasting | None = None
        self.frames = 0

    def __call__(self, samples: Tensor, noise_var: Tensor | float | None = None) -> Estimate:
        """The next frames `samples` [F, MN] or [F, A, MN]."""
        samples = torch.as_tensor(samples)
        if samples.ndim != 2 + bool(self.receiver.array):
            raise InputError(f"a burst is a row for each frame, not {list(samples.shape)}")
        levels = None if noise_var is None else torch.as_tensor(noise_var, dtype=torch.float64).expand(len(samples))
        parts = list[Estimate]()
        first = 0
        while first < len(samples) or not parts:
            rows = slice(first, first + min(self.run, max(self.frames, _FIRST_RUN)))
            estimate = self.receiver(samples[rows], None if levels is None else levels[rows], memory=self.memory)
            _check_memory(self.receiver, estimate)
            if estimate.memory is not None and len(decoded := indices(estimate.status < Status.NOT_FINITE)):
                self.memory = estimate.memory[decoded].merged()
            parts.append(estimate)
            first = rows.stop
            self.frames = self.frames + len(estimate)
        return Estimate.concat(parts)


def follow(receiver: Receiver, samples: Tensor, noise_var: Tensor | float | None = None, run: int = 32) -> Estimate:
    """Decode the frames `samples` [F, MN] or [F, A, MN], which were sent back to back.

    The frames of a `run` are decoded side by side, from the merged memory of the run before. The first runs are
    shorter. With `run=1`, each frame gets the memory of the one before it.
    """
    return Follower(receiver, run)(samples, noise_var)


def follow_sequences(
    receiver: Receiver, length: int, samples: Tensor, noise_var: Tensor | None, **more: Any
) -> Estimate:
    """Decode sequences of `length` frames that lie one behind the other in `samples`. Each has a memory of its own.

    The sequences are the batch, so the last may be cut short. `more` are the receiver's other arguments.
    """
    parts = list[Estimate]()
    memory = None
    numbers = [torch.arange(place, len(samples), length) for place in range(min(length, len(samples)))]
    for place, rows in enumerate(numbers):
        given = {"noise_var": noise_var, **more}
        own = {key: v[place::length] if isinstance(v, Tensor | Bundle) else v for key, v in given.items()}
        parts.append(receiver(samples[place::length], memory=memory and memory[: len(rows)], **own))
        _check_memory(receiver, parts[-1])
        memory = parts[-1].memory
    return Estimate.concat(parts)[torch.cat(numbers).argsort().to(samples.device)]
