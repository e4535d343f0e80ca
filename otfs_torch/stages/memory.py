"""What stages keep from layer to layer, and from frame to frame."""

from dataclasses import dataclass
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from otfs_torch.errors import InputError
from otfs_torch.support.bundles import Bundle, Named


@dataclass(frozen=True, eq=False)
class Memory(Bundle):
    """What a family of stages keeps between layers. Subclass it as a frozen dataclass of tensors [B, ...].

    With `lasting = True` it is also handed from frame to frame, with its gradients. Any other starts afresh.
    """

    ragged = True
    lasting = False

    @classmethod
    def initial(cls, state: Any) -> Self:
        """The memory of the frames of a `State` that no stage has written to yet."""
        raise NotImplementedError(f"{cls.__name__} needs a classmethod initial(state)")

    def after_new_channel(self) -> Self:
        """Without what was worked out from the old channel."""
        return self

    def merged(self) -> Self:
        """One row for the frames to come, from the rows of frames that followed each other. It is the last one."""
        return self[-1:]

    def was_misled(self, before: Self, fits: Tensor) -> Tensor:
        """The frames [B] that began with the memory `before`, ended with this one, and would do better without it."""
        return torch.zeros_like(fits)

    def set_aside(self) -> Self:
        """What such frames begin with when they are decoded again."""
        return self


_MARKER = "frames"
Kind = TypeVar("Kind", bound=Memory)


def key_of(kind: type[Memory]) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


@dataclass(frozen=True, eq=False)
class Lasting(Named):
    """The lasting memories of some frames, one of each kind, beside a `marker` [...] of their leading dimensions."""

    @classmethod
    def among(cls, memories: Named, like: Tensor) -> Self | None:
        """Those of a state's `memories` that last, if any does, for the frames of `like` [B]."""
        parts = {key: memory for key, memory in memories.parts.items() if memory.lasting}
        return cls({_MARKER: torch.zeros_like(like, dtype=torch.bool)} | parts) if parts else None

    @property
    def shape(self) -> torch.Size:
        """The leading dimensions."""
        return torch.Size(self.parts[_MARKER].shape)

    @property
    def memories(self) -> dict[str, Memory]:
        return {key: memory for key, memory in self.parts.items() if key != _MARKER}

    def recall(self, kind: type[Kind]) -> Kind:
        """The memory of this kind."""
        if key_of(kind) not in self.parts:
            raise InputError(f"no stage has left a lasting {kind.__name__}")
        memory: Kind = self.parts[key_of(kind)]
        return memory

    def merged(self) -> Self:
        """One row for the frames to come; see `Memory.merged`."""
        return self[-1:].replace(**{key: memory.merged() for key, memory in self.memories.items()})

    def set_aside(self) -> Self:
        return self.replace(**{key: memory.set_aside() for key, memory in self.memories.items()})

    def misled(self, after: "Lasting", fits: Tensor) -> Tensor:
        """The frames [B] that any of these memories has led astray, judged by those that they left `after` them."""
        each = [after.parts[key].was_misled(memory, fits) for key, memory in self.memories.items()]
        return torch.stack(each).any(0)
