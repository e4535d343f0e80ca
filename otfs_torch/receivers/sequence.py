"""Named stages that run in order."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from torch import nn

from otfs_torch.errors import InputError
from otfs_torch.stages import State
from otfs_torch.stages.state import ShapeError
from otfs_torch.support.precision import is_own
from otfs_torch.support.tensors import in_precision

Stages = Mapping[str, nn.Module | None]
PARTS = ("start", "layer", "finish")


def declares(stage: nn.Module | None, role: str) -> bool:
    """Whether a stage has an attribute of this name that is true. docs/architecture.md lists the roles."""
    return bool(getattr(stage, role, False))


class StageSequence(nn.Sequential):
    """What a user's stage returns is checked, and brought back to the precision of the samples."""

    def forward(self, state: Any, has_start: bool = False) -> State:
        """With `has_start`, the state's paths stand in for the stages that read them off the pilot."""
        for name, stage in self._modules.items():
            idle = declares(stage, "detects") and not state.frame.num_symbols
            if stage is None or idle or (has_start and declares(stage, "reads_pilot")):
                continue
            state = stage(state) if is_own(stage) else _checked(name, stage, state)
        return state

    def named(self, role: str | None = None) -> dict[str, nn.Module]:
        """The stages by name, or those that declare a `role`."""
        return {k: v for k, v in self._modules.items() if v is not None and (role is None or declares(v, role))}

    def only(self, role: str) -> "StageSequence":
        return StageSequence(OrderedDict(self.named(role)))


def _checked(name: str, stage: nn.Module, before: State) -> State:
    try:
        after = stage(before)
    except ShapeError as error:
        raise InputError(f"the stage {name} made {error}") from None
    if not isinstance(after, State):
        raise InputError(
            f"the stage {name} must return a State, such as state.replace(...), not {type(after).__name__}"
        )
    for field in ("equalised", "llr", "noise_var", "disturbance"):
        if (found := getattr(after, field).shape) != (needed := getattr(before, field).shape):
            raise InputError(f"the stage {name} made state.{field} {list(found)}, and it has to be {list(needed)}")
    dtype = before.samples.dtype
    return after.to(dtype) if any(in_precision(values, dtype) is not values for values in after.tensors()) else after


def sequence_of(stages: Stages | None) -> StageSequence:
    """The stages in order. A None is left out, which is how a config switches a stage off."""
    kept = OrderedDict((name, stage) for name, stage in (stages or {}).items() if stage is not None)
    for name, stage in kept.items():
        if not isinstance(stage, nn.Module):
            raise InputError(f"the stage {name} must be an nn.Module (a config needs its _target_), not {stage!r}")
        if not name or "." in name or hasattr(nn.Sequential, name):
            raise InputError(f"a stage cannot be named {name!r}")
    return StageSequence(kept)
