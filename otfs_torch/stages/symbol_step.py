"""The projected-gradient step on the symbols, its penalty homotopy, and LLRs from its result."""

import math

import torch
from torch import Tensor, nn

from otfs_torch.errors import InputError, choice, flag, number, positive, whole
from otfs_torch.stages.schedules import Rule, Schedule
from otfs_torch.stages.state import State
from otfs_torch.tensors import energy, phasor, scaled
from otfs_torch.waveform import Frame

# Below this, on a frame of unit power, there is no channel to speak of. It keeps divisions finite.
NO_CHANNEL = 1e-8
_POWER_MARGIN = 1.02
_FIRST_POWER_STEPS = 20


class SymbolStep(nn.Module):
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
        steps = whole("steps", steps, 1)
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
                f"{frame.modulation}: use receiver=turbo"
            )

    def forward(self, state: State) -> State:
        state = self._measure_curvature(state)
        channel, symbols, previous = state.channel, state.symbols, state.previous_symbols
        sizes, momenta = self.step.each(state) / state.curvature, self.momentum.each(state)
        penalties = (
            state.penalty.expand_as(sizes) if self.penalty is None else self.penalty.each(state) * _mean_power(state)
        )
        softnesses = [None] * len(sizes) if self.softness is None else self.softness.each(state)[..., None]
        for size, momentum, penalty, softness in zip(sizes, momenta, penalties, softnesses, strict=True):
            ahead = symbols + scaled(symbols - previous, momentum)
            descent = channel.match(state.samples - channel.send(ahead)) + scaled(symbols, 2 * penalty)
            moved = ahead + scaled(descent, size)
            previous, symbols = symbols, state.frame.constellation.project(moved, softness)
        return state.replace(symbols=symbols, previous_symbols=previous)

    def _measure_curvature(self, state: State) -> State:
        channel, vector = state.channel, state.eigenvector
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
        return state.replace(curvature=value + NO_CHANNEL, eigenvector=vector)


def _mean_power(state: State) -> Tensor:
    return state.channel.power_profile.mean(-1) + NO_CHANNEL


class PenaltyHomotopy(nn.Module):
    """Algorithm 2's rule: rho <- min(growth rho, bound) every `period` layers, or once the symbols rest.

    bound = max over layers of (beta sqrt(D) + sqrt(beta) |y_d|) / sin(pi / order), y_d being r without the pilot.

    Args:
        growth: c.
        period: n.
        rest: delta_x, on the squared change of the symbols.
    """

    def __init__(self, growth: Rule = 1.1, period: int = 10, rest: float = 1e-4) -> None:
        super().__init__()
        self.growth = Schedule("growth", growth)
        self.period, self.rest = whole("period", period, 1), number("rest", rest, 0)

    def forward(self, state: State) -> State:
        frame, beta = state.frame, state.curvature
        data = energy(state.samples - state.channel.send(torch.zeros_like(state.symbols)))
        lipschitz = beta * math.sqrt(frame.num_symbols) + (beta * data).sqrt()
        bound = torch.maximum(state.penalty_bound, lipschitz / math.sin(math.pi / frame.constellation.order))
        due = (energy(state.symbols - state.previous_symbols) <= self.rest) | (state.layer % self.period == 0)
        raised = torch.minimum(self.growth(state) * state.penalty, bound)
        return state.replace(penalty=torch.where(due, raised, state.penalty), penalty_bound=bound)


class StartPenalty(nn.Module):
    """Set rho to its first value."""

    def __init__(self, penalty: float = 0.05) -> None:
        super().__init__()
        self.penalty = Schedule("penalty", positive("penalty", penalty))

    def forward(self, state: State) -> State:
        return state.replace(penalty=self.penalty(state))


class Demap(nn.Module):
    """LLRs of z = x + step H^H (r - H x) / E, seen in noise of variance (scale sigma^2 + leak u) / E.

    E is the channel's mean power and u the residual's. With step 1, z is each symbol given the others.

    Args:
        keep_decisions: where an LLR contradicts the decision on x, let it say no more than that decision.
    """

    def __init__(self, step: Rule = 1.0, scale: Rule = 1.0, leak: Rule = 0.1, keep_decisions: bool = False) -> None:
        super().__init__()
        self.step, self.scale, self.leak = Schedule("step", step), Schedule("scale", scale), Schedule("leak", leak)
        self.keep_decisions = flag("keep_decisions", keep_decisions)

    def forward(self, state: State) -> State:
        alphabet, residual, power = state.frame.constellation, state.residual, _mean_power(state)
        equalised = state.symbols + scaled(state.channel.match(residual), self.step(state) / power)
        noise = self.scale(state) * state.noise_var + self.leak(state) * energy(residual) / state.frame.cells
        llr = alphabet.llr(equalised, (noise / power)[:, None])
        if self.keep_decisions:
            sign = 2 * alphabet.decide(state.symbols).to(llr.dtype) - 1
            llr = sign * (sign * llr).clamp(min=1e-6)
        return state.replace(equalised=equalised, llr=llr)
