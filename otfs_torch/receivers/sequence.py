"""Named stages that run in order."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from torch import nn

from otfs_torch.errors import InputError
from otfs_torch.stages import State
from otfs_torch.support.precision import is_own
from otfs_torch.support.tensors import in_precision

Stages = Mapping[str, nn.Module | None]


def reads_pilot(stage: nn.Module) -> bool:
    """Whether a stage makes a first channel from the pilot alone."""
    return bool(getattr(stage, "reads_pilot", False))


def _detects(stage: nn.Module) -> bool:
    return type(stage).__module__.startswith("otfs_torch.stages.symbols.")


class StageSequence(nn.Sequential):
    """What a user's stage returns is checked, and brought back to the precision of the samples."""

    def forward(self, state: Any, has_start: bool = False) -> State:
        """With `has_start`, the state's paths stand in for the stages that read them off the pilot."""
        for name, stage in self._modules.items():
            if stage is None or (has_start and reads_pilot(stage)) or (_detects(stage) and not state.frame.num_symbols):
                continue
            before, state = state, stage(state)
            if not is_own(stage):
                state = _checked(name, before, state)
        return state

    def detecting(self, state: State) -> State:
        """The state after this library's own detectors alone."""
        for stage in filter(_detects, self):
            state = stage(state)
        return state


def _checked(name: str, before: State, after: Any) -> State:
    if not isinstance(after, State):
        raise InputError(
            f"the stage {name} must return a State, such as state.replace(...), not {type(after).__name__}"
        )
    for field in ("symbols", "equalised", "llr", "noise_var", "disturbance"):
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
