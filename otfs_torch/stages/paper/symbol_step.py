"""The paper's fourth stage: a projected gradient step on the symbols x."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from otfs_torch.errors import InputError, choice, whole
from otfs_torch.stages.memory import Memory
from otfs_torch.stages.schedules import MAX_STEPS, Rule, Schedule
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import energy, phasor, scaled
from otfs_torch.waveform import Frame

# Below this, on a frame of unit power, there is no channel to speak of. It keeps divisions finite.
NO_CHANNEL = 1e-8
_POWER_MARGIN = 1.02  # A power iteration reads low, and a step that is too long diverges.
_FIRST_POWER_STEPS = 20  # The power iteration takes this many steps from a cold start, and one in each later layer.


@dataclass(frozen=True, eq=False)
class SymbolMemory(Memory):
    """What the symbol step and its penalty carry from layer to layer.

    Attributes:
        previous_symbols: x one step earlier [B, D].
        penalty, penalty_bound: rho and its upper bound [B].
        curvature, eigenvector: lambda_max(H^H H) [B] and the power iteration's vector [B, D].
    """

    previous_symbols: Tensor
    penalty: Tensor
    penalty_bound: Tensor
    curvature: Tensor
    eigenvector: Tensor

    @classmethod
    def initial(cls, state: State) -> Self:
        zero = torch.zeros_like(state.noise_var)
        return cls(torch.zeros_like(state.symbols), zero, zero, zero, state.symbols[:, :0])


class SymbolStep(Stage):
    """x <- project(x~ + step (H^H (r - H x~) + 2 rho x) / beta), with x~ = x + momentum (x - x_previous).

    This is a step on |r - H x|^2 / 2 - rho |x|^2 over the convex hull of a PSK alphabet.

    Args:
        step: in units of 1 / beta.
        momentum: iota.
        penalty: rho in units of the channel's mean power; None takes rho from `PenaltyHomotopy`.
        softness: how far the projection's edges are rounded off; None projects exactly.
        steps: how many steps to take on the same channel.
        curvature: how to find beta = lambda_max(H^H H): `exact` (dense), `power` (one warm-started power
            iteration, plus 2%) or `peak` (the largest power in time and frequency, a cheap bound).
    """

    detects = True

    def __init__(
        self,
        step: Rule = 1.0,
        momentum: Rule = 0.0,
        penalty: Rule | None = None,
        softness: Rule | None = None,
        steps: int = 1,
        curvature: str = "power",
    ) -> None:
        super().__init__()
        steps = whole("steps", steps, 1, MAX_STEPS)
        self.step = Schedule("step", step, steps=steps)
        self.momentum = Schedule("momentum", momentum, "real", steps)
        self.penalty = None if penalty is None else Schedule("penalty", penalty, steps=steps)
        self.softness = None if softness is None else Schedule("softness", softness, steps=steps)
        self.curvature = choice("curvature", curvature, ("exact", "power", "peak"))

    def check(self, frame: Frame) -> None:
        """Refuse a frame that this stage cannot decode."""
        if not frame.constellation.is_psk:
            raise InputError(
                f"this receiver's penalty pushes symbols to the corners, so it needs PSK, not "
                f"{frame.constellation.name}: use receiver=isac"
            )

    def forward(self, state: State) -> State:
        memory = self._with_curvature(state)
        channel, samples = state.channel, state.linear_samples
        symbols = state.symbols
        previous = memory.previous_symbols
        for step_size, momentum, penalty, softness in self._coefficients(state, memory):
            extrapolated = symbols + scaled(symbols - previous, momentum)
            descent = channel.match(samples - channel.send(extrapolated)) + scaled(symbols, 2 * penalty)
            previous = symbols
            symbols = state.frame.constellation.project(extrapolated + scaled(descent, step_size), softness)
        return state.with_guess(symbols).remember(memory.replace(previous_symbols=previous))

    def _coefficients(self, state: State, memory: SymbolMemory) -> Iterator[tuple[Tensor, Tensor, Tensor, Any]]:
        """step / beta, iota, rho and the softness of each step."""
        sizes = self.step.each(state) / memory.curvature
        if self.penalty is None:
            penalties = memory.penalty.expand_as(sizes)
        else:
            penalties = self.penalty.each(state) * mean_power(state)
        softnesses = [None] * len(sizes) if self.softness is None else self.softness.each(state)[..., None]
        return zip(sizes, self.momentum.each(state), penalties, softnesses, strict=True)

    def _with_curvature(self, state: State) -> SymbolMemory:
        memory = state.recall(SymbolMemory)
        channel = state.channel
        vector = memory.eigenvector
        if self.curvature == "exact":
            value = torch.linalg.eigvalsh(channel.data_system[1])[:, -1]
        elif self.curvature == "peak":
            value = channel.power_profile.amax(-1)
        else:
            # A chirp has a share of every eigenvector, so a trace of it revives a vector that has died out.
            position = torch.arange(state.frame.num_symbols, device=vector.device, dtype=vector.real.dtype)
            chirp = phasor(position.square()) / math.sqrt(len(position))
            first = not vector.numel()
            vector = chirp.expand_as(state.symbols) if first else vector + 1e-3 * chirp
            for _ in range(_FIRST_POWER_STEPS if first else 1):
                image = channel.match(channel.send(vector, pilot=False))
                length = (energy(image) + NO_CHANNEL**2).sqrt()
                value = _POWER_MARGIN * length / (energy(vector) + NO_CHANNEL**2).sqrt()
                vector = scaled(image, 1 / length)
        return memory.replace(curvature=value + NO_CHANNEL, eigenvector=vector)


def mean_power(state: State) -> Tensor:
    """The channel's mean power [B], kept above zero."""
    return state.channel.power_profile.mean(-1) + NO_CHANNEL
