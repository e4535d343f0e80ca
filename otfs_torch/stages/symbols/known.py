"""Symbols that the receiver is told, as a monostatic radar knows its own."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.stages.belief import Belief
from otfs_torch.stages.memory import Memory
from otfs_torch.stages.state import State

_CERTAIN = 1e-9  # Their variance.


@dataclass(frozen=True, eq=False)
class KnownSymbols(Memory):
    """The `belief` that no stage can change."""

    belief: Belief

    @classmethod
    def initial(cls, state: State) -> Self:
        return cls(state.belief)

    @classmethod
    def of(cls, state: State, symbols: Tensor) -> Self:
        """For these `symbols` [B, D]."""
        variance = torch.full_like(symbols.real, _CERTAIN)
        llr = (2 * state.frame.constellation.decide(symbols).to(variance) - 1) * 50
        return cls(Belief(symbols, symbols, llr, symbols, variance, variance.mean(1), variance))

    def imposed(self, state: State) -> State:
        return state if state.belief is self.belief else state.replace(belief=self.belief, whitening=None)
