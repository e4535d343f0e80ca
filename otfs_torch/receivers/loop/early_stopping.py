"""Frames leave the batch when they are done, and join it again at the end."""

import torch
from torch import Tensor

from otfs_torch.receivers.results.estimate import Status
from otfs_torch.stages import State
from otfs_torch.support.tensors import energy

_DIVERGED = 4.0  # A frame has diverged if it ends with this many times the least residual that it had.
_WATCH_EVERY = 20  # The residual is looked at once in this many layers.


class RunningBatch:
    """Keeps track of B frames through up to `layers` layers.

    Attributes:
        running: the numbers of the frames that are still in the batch.
        status, iterations: of every frame [B].
    """

    def __init__(self, state: State, layers: int, has_rule: bool) -> None:
        self.running = torch.arange(len(state), device=state.samples.device)
        self.status = torch.full_like(self.running, Status.MAX_ITERATIONS if has_rule else Status.COMPLETED)
        self.iterations = torch.full_like(self.running, layers)
        self._watches = has_rule and layers > _WATCH_EVERY
        self._least_residual = torch.full_like(state.noise_var, torch.inf)
        self._finished: list[tuple[Tensor, State]] = []

    def without(self, done: Tensor | None, state: State) -> State | None:
        """The `state` of the running frames, less those that are `done`. None if that leaves none."""
        if self._watches and state.layer % _WATCH_EVERY == 0:
            residual = energy(state.residual).detach()
            self._least_residual[self.running] = torch.minimum(self._least_residual[self.running], residual)
        flags = [] if done is None else done.bool().tolist()  # The one wait for the device in a layer.
        if not any(flags):
            return state
        gone, kept = (
            self.running.new_tensor([row for row, flag in enumerate(flags) if flag is side]) for side in (True, False)
        )
        leaving, self.running = self.running[gone], self.running[kept]
        self.status.index_fill_(0, leaving, Status.CONVERGED)
        self.iterations.index_fill_(0, leaving, state.layer)
        self._finished.append((leaving, state[gone] if len(kept) else state))
        return state[kept] if len(kept) else None

    def joined(self, state: State | None) -> State:
        """All frames in their first order, from the `state` of those that ran to the end."""
        if state is not None and self._watches:
            has_diverged = energy(state.residual) > _DIVERGED * self._least_residual[self.running]
            self.status[self.running[has_diverged]] = Status.DIVERGED
        parts = self._finished if state is None else [*self._finished, (self.running, state)]
        numbers, states = zip(*parts, strict=True)
        return states[0] if len(states) == 1 else State.concat(states)[torch.cat(numbers).argsort()]
