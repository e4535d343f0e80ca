"""The penalty that drives symbols to the corners of their hull."""

import math

import torch

from otfs_torch.errors import number, positive, whole
from otfs_torch.stages.paper.symbol_step import SymbolMemory
from otfs_torch.stages.schedules import Rule, Schedule
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import energy


class PenaltyHomotopy(Stage):
    """Algorithm 2's rule: rho <- min(growth rho, bound) every `period` layers, or once the symbols have converged.

    bound = max over layers of (beta sqrt(D) + sqrt(beta) |y_d|) / sin(pi / order), y_d being r without the pilot.

    Args:
        growth: c.
        period: n.
        rest: delta_x, on the squared change of the symbols.
    """

    detects = True

    def __init__(self, growth: Rule = 1.1, period: int = 10, rest: float = 1e-4) -> None:
        super().__init__()
        self.growth = Schedule("growth", growth)
        self.period = whole("period", period, 1)
        self.rest = number("rest", rest, 0)

    def forward(self, state: State) -> State:
        frame = state.frame
        memory = state.recall(SymbolMemory)
        beta = memory.curvature
        data = energy(state.data_samples)
        lipschitz = beta * math.sqrt(frame.num_symbols) + (beta * data).sqrt()
        bound = torch.maximum(memory.penalty_bound, lipschitz / math.sin(math.pi / frame.constellation.order))
        due = (energy(state.symbols - memory.previous_symbols) <= self.rest) | (state.layer % self.period == 0)
        raised = torch.minimum(self.growth(state) * memory.penalty, bound)
        return state.remember(memory.replace(penalty=torch.where(due, raised, memory.penalty), penalty_bound=bound))


class StartPenalty(Stage):
    """Set rho to its first value."""

    detects = True

    def __init__(self, penalty: float = 0.05) -> None:
        super().__init__()
        self.penalty = Schedule("penalty", positive("penalty", penalty))

    def forward(self, state: State) -> State:
        return state.remember(state.recall(SymbolMemory).replace(penalty=self.penalty(state)))
