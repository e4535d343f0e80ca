"""The LMMSE detector."""

import torch

from otfs_torch.errors import choice, number, whole
from otfs_torch.solvers.linear import SOLVERS, linear_model
from otfs_torch.stages.paper.symbol_step import SymbolMemory
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State


class Lmmse(Stage):
    """x = (H^H H + sigma^2 I)^-1 H^H y with all MN cells unknown, as in the paper; keeps the data cells.

    Args:
        solver: `dense`, `matrix_free`, or `auto` for dense on small frames.
        tolerance, steps: the relative residual and the most steps of conjugate gradients.
    """

    detects = takes_array = takes_transmitters = True

    def __init__(self, solver: str = "auto", tolerance: float = 1e-4, steps: int = 200) -> None:
        super().__init__()
        self.solver = choice("solver", solver, SOLVERS)
        self.tolerance = number("tolerance", tolerance, 0, 1)
        self.steps = whole("steps", steps, 1)

    def forward(self, state: State) -> State:
        frame = state.frame
        several = frame.transmitters > 1  # Only their data cells are unknown, or there would be too many.
        model = linear_model(state.channel, self.solver, several, self.tolerance, self.steps)
        samples = (
            state.data_samples if frame.pilot_on_data or several else state.linear_samples
        )  # It would pass for data.
        unit = state.noise_var.new_ones(len(state), frame.num_symbols if several else frame.cells)
        solved = model.solve(samples, unit, state.noise_var)
        symbols, gain = (values if several else values[:, frame.data_cells(values)] for values in solved)
        equalised = symbols / gain
        llr = frame.constellation.llr(equalised, (1 / gain - 1).clamp(min=torch.finfo(gain.dtype).eps))
        memory = state.recall(SymbolMemory).replace(previous_symbols=symbols)
        return state.with_guess(symbols, equalised=equalised, llr=llr).remember(memory)
