"""Targets that are no part of the channel's model."""

from dataclasses import dataclass
from typing import Self

from otfs_torch.channel import Paths
from otfs_torch.stages.memory import Memory
from otfs_torch.stages.state import State


@dataclass(frozen=True, eq=False)
class Reported(Memory):
    """The `paths` that the estimate gets in place of the state's. The channel and the verdict stay as they are."""

    paths: Paths

    @classmethod
    def initial(cls, state: State) -> Self:
        return cls(state.paths)
