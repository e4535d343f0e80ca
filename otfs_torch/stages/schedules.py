"""Where a stage's coefficients come from: a constant, the paper's rule, or learned values per layer."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Literal

import torch
from torch import Tensor, nn

from otfs_torch.errors import InputError, number, positive, whole
from otfs_torch.stages.state import State

Rule = float | Sequence[float] | Callable[[int], float] | Tensor

MAX_STEPS = 1000  # In one layer.
_RANGES = {"real": (-math.inf, math.inf), "positive": (1e-12, math.inf), "unit": (0.0, 1.0)}  # Training may leave them.
SNR_KNOTS = 5  # A conditioned coefficient is linear between received SNRs of 0, 10 ... dB, and constant outside them.


def _nearness(level: Tensor) -> Tensor:
    """The weight [knots, B] of each knot at this noise `level` [B]."""
    knots = torch.arange(SNR_KNOTS, dtype=level.dtype, device=level.device)[:, None]
    return (1 - (level.log10().clamp(1 - SNR_KNOTS, 0) + knots).abs()).relu()


@dataclass(frozen=True)
class Fista:
    """Momentum (xi_{t-1} - 1) / xi_t, xi_t = (1 + sqrt(1 + 4 xi_{t-1}^2)) / 2, between 0 and `cap`.

    The paper's theorem needs a cap below 1; its simulations use none.
    """

    cap: float = 1.0

    def __post_init__(self) -> None:
        number("the momentum's cap", self.cap, 0, 1)

    def __call__(self, step: int) -> float:
        xi = _fista_sequence(1 << step.bit_length())
        return min((xi[max(step - 1, 0)] - 1) / xi[step], self.cap)


@functools.cache
def _fista_sequence(length: int) -> list[float]:
    return list(accumulate(range(length), lambda xi, _: (1 + math.sqrt(1 + 4 * xi**2)) / 2, initial=1.0))


@dataclass(frozen=True)
class Decay:
    """start / (1 + t / scale)^power, summable for a power above 1."""

    start: float = 1e-2
    scale: float = 10.0
    power: float = 1.1

    def __call__(self, step: int) -> float:
        return self.start / (1 + step / self.scale) ** self.power


class Counts:
    """How many steps a stage takes: a number, or a list with one for each layer, whose last one repeats."""

    def __init__(self, name: str, counts: int | Sequence[int], least: int = 0) -> None:
        listed = counts if isinstance(counts, Sequence) and not isinstance(counts, str) and counts else [counts]
        self.counts = [whole(name, count, least, MAX_STEPS) for count in listed]

    def __call__(self, state: State) -> int:
        return self.counts[min(state.layer, len(self.counts) - 1)]


class Schedule(nn.Module):
    """One coefficient of a stage. It follows its rule, and after `learn` adds a trainable correction to it.

    Args:
        name: for error messages.
        rule: a constant, a list with a value a step (the last one repeats), or a function of the step.
            A parameter or a tensor may stand for the constant or the list.
        domain: how the correction acts, so that the value stays in its range: added (`real`), as a
            factor (`positive`), or on the odds (`unit`).
        steps: how many times a layer uses the coefficient.
    """

    offset: nn.Parameter | None
    value: Tensor | None

    def __init__(
        self, name: str, rule: Rule, domain: Literal["real", "positive", "unit"] = "positive", steps: int = 1
    ) -> None:
        super().__init__()
        self.domain = domain
        self.steps = steps
        self.level = "noise_var"
        self.rule: Callable[[int], float] | list[float]
        if isinstance(rule, Tensor):
            if rule.ndim > 1 or not rule.numel() or not rule.is_floating_point():
                raise InputError(
                    f"{name} must be one real number, or one for each step, not {list(rule.shape)} of {rule.dtype}"
                )
            if isinstance(rule, nn.Parameter):
                self.value = rule
            else:
                self.register_buffer("value", rule, persistent=False)
            rule = rule.tolist()
        else:
            self.value = None
        if callable(rule):
            self.rule = rule
        else:
            values = rule if isinstance(rule, Sequence) and not isinstance(rule, str) and rule else [rule]
            high = 1 if domain == "unit" else math.inf
            self.rule = [positive(name, v) if domain == "positive" else number(name, v, 0, high) for v in values]
        self.register_parameter("offset", None)

    def learn(self, layers: int, conditioned: bool | str) -> None:
        """Add corrections, zero at first, for `layers` layers (1 shares them).

        If `conditioned` they depend on the SNR; with `disturbance`, on the power over all that is not yet explained.
        """
        self.level = "disturbance" if conditioned == "disturbance" else "noise_var"
        self.offset = nn.Parameter(torch.zeros(layers, self.steps, 1 + bool(conditioned) * SNR_KNOTS))

    def forward(self, state: State) -> Tensor:
        """The value [B] for each frame in the state's layer, at its first step."""
        return self.each(state)[0]

    def each(self, state: State) -> Tensor:
        """The values [steps, B] for each step of the state's layer."""
        steps = range(state.layer * self.steps, (state.layer + 1) * self.steps)
        values = [self.rule(i) if callable(self.rule) else self.rule[min(i, len(self.rule) - 1)] for i in steps]
        level = state.noise_var
        base = values[0] if len(set(values)) == 1 else level.new_tensor(values)[:, None]
        if self.value is not None:
            places = [min(step, self.value.numel() - 1) for step in steps]
            base = self.value.flatten()[places, None].to(level).clamp(*_RANGES[self.domain])
        if (learned := self.offset) is None:
            shape = self.steps, level.shape[0]
            return base.expand(shape).contiguous() if isinstance(base, Tensor) else level.new_full(shape, base)
        offset = learned[min(state.layer, learned.shape[0] - 1)].to(level)
        if offset.shape[1] > 1:
            shift = torch.addmm(offset[:, :1], offset[:, 1:], state.derived(self.level, _nearness))
        else:
            shift = offset.expand(-1, level.shape[0])
        if self.domain == "real":
            return base + shift
        value = base * shift.exp()
        return value / (value + 1 - base) if self.domain == "unit" else value
