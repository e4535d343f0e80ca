"""Named stages that run in order."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from otfs_torch.errors import InputError
from otfs_torch.stages import State
from otfs_torch.stages.state import ShapeError
from otfs_torch.stages.symbols.known import KnownSymbols
from otfs_torch.support.precision import called, is_own
from otfs_torch.support.tensors import in_precision, indices
from otfs_torch.waveform import Frame

Stages = Mapping[str, nn.Module | Sequence[nn.Module] | None] | Sequence[nn.Module] | nn.Sequential
MAX_LAYERS = 10_000
PARTS = ("start", "layer", "finish")


def declares(stage: nn.Module | None, role: str) -> bool:
    """Whether a stage has an attribute of this name that is true. docs/architecture.md lists the roles."""
    if isinstance(stage, PerLayer):
        return all(declares(one, role) for one in stage)
    return bool(getattr(stage, role, False))


class PerLayer(nn.ModuleList):
    """A stage with a module of its own for each layer."""

    def at(self, state: State) -> nn.Module:
        return self[min(state.layer, len(self) - 1)]

    def forward(self, state: State) -> Any:
        return self.at(state)(state)

    def check(self, frame: Frame) -> None:
        for stage in self:
            getattr(stage, "check", bool)(frame)

    def trace(self, before: State, after: State) -> dict[str, Tensor]:
        return dict(report(before, after)) if callable(report := getattr(self.at(before), "trace", None)) else {}


class StageSequence(nn.Sequential):
    """What a user's stage returns is checked, and brought back to the precision of the samples."""

    def forward(self, state: Any, has_start: bool = False) -> State:
        """With `has_start`, the state's paths stand in for the stages that read them off the pilot."""
        for name, stage in self._modules.items():
            is_told = state.holds(KnownSymbols)
            idle = declares(stage, "detects") and (is_told or not state.frame.num_symbols)
            if stage is None or idle or (has_start and declares(stage, "reads_pilot")):
                continue
            stage = stage.at(state) if isinstance(stage, PerLayer) else stage
            state = stage(state) if is_own(stage) else _checked(name, stage, state)
            state = state.recall(KnownSymbols).imposed(state) if is_told else state
        return state

    @property
    def fork(self) -> int | None:
        """The place of the stage with `parted`, which leaves some frames their field."""
        return next((place for place, stage in enumerate(named(self).values()) if hasattr(stage, "parted")), None)

    def branches(self, state: State, takes_paths: Tensor | None = None) -> list[tuple[Tensor, State]]:
        """The frames' numbers and their final states. `takes_paths` [B] overrules the choice at the `fork`."""
        stages = list(named(self).items())
        if (place := self.fork) is None:
            return [(torch.arange(len(state), device=state.samples.device), self(state))]
        state = sequence_of(dict(stages[:place]))(state)
        takes_paths, with_paths = stages[place][1].parted(state, takes_paths)  # type: ignore[operator]
        rest = sequence_of(dict(stages[place + 1 :]))
        ways = (takes_paths, with_paths, rest), (~takes_paths, state, sequence_of(named(rest, "takes_field")))
        return [
            (rows, sequence(whole if len(rows) == len(state) else whole[rows]))
            for chosen, whole, sequence in ways
            if len(rows := indices(chosen))
        ]


def named(stages: nn.Module, role: str | None = None) -> dict[str, nn.Module]:
    """The stages of a sequence by name, or those that declare a `role`."""
    return {k: v for k, v in stages._modules.items() if v is not None and (role is None or declares(v, role))}


def _checked(name: str, stage: nn.Module, before: State) -> State:
    try:
        after = called(stage, before.samples, before)
    except ShapeError as error:
        raise InputError(f"the stage {name} made {error}") from None
    except (RuntimeError, ValueError, IndexError) as error:
        if isinstance(error, InputError) or before.frame.transmitters == 1 or declares(stage, "takes_transmitters"):
            raise
        raise InputError(
            f"the stage {name} fails with {before.frame.transmitters} transmitters, for which state.noisy_map and the "
            f"grids have one more axis. Handle that, and set takes_transmitters = True: {str(error).splitlines()[0]}"
        ) from error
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
    ordered = OrderedDict[str, nn.Module]()
    if isinstance(stages, nn.Sequential | nn.ModuleList | nn.ModuleDict):
        stages = named(stages)
    elif isinstance(stages, list | tuple):
        stages = {str(number): stage for number, stage in enumerate(stages)}
    if not isinstance(stages, Mapping | None):
        raise InputError(f"stages must be a dictionary, a list or an nn.Sequential, not {type(stages).__name__}")
    for name, stage in (stages or {}).items():
        modules = stage if isinstance(stage, list | tuple | nn.ModuleList) and len(stage) else [stage]
        if stage is not None and not all(isinstance(module, nn.Module) for module in modules):
            raise InputError(f"the stage {name} must be an nn.Module (a config needs its _target_), not {stage!r}")
        if stage is not None and (not name or "." in name or hasattr(nn.Sequential, name)):
            raise InputError(f"a stage cannot be named {name!r}")
        if isinstance(stage, list | tuple) or type(stage) is nn.ModuleList:
            ordered[name] = PerLayer(stage)
        elif isinstance(stage, nn.Module):
            ordered[name] = stage
    return StageSequence(ordered)
