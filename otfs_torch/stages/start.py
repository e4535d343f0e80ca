"""The paper's starting point: the channel read off the pilot region, and the LMMSE detector."""

import torch
from torch import nn

from otfs_torch.channel.twisted import channel_of_taps, twist
from otfs_torch.errors import choice, number, whole
from otfs_torch.stages.linear import SOLVERS, linear_model
from otfs_torch.stages.state import State
from otfs_torch.waveform import demodulate


class PilotReadOff(nn.Module):
    """h_eff[l, k] = y[l + l_p, k + k_p] exp(-j 2 pi k l_p / Q) / x_p over the pilot region, zero elsewhere.

    Exact for whole-bin paths only, which is the error floor that the other receivers remove.
    """

    def forward(self, state: State) -> State:
        frame, samples = state.frame, state.samples
        delays, dopplers = (torch.arange(-n, n + 1, device=samples.device) for n in frame.pilot_region)
        rows, columns = frame.around_pilot(frame.pilot_region)
        turn = twist(frame, delays.new_tensor([-frame.pilot_cell[0]]), dopplers, samples)
        taps = demodulate(frame, samples)[:, rows, columns] * turn / frame.pilot_value
        channel = channel_of_taps(frame, taps, delays, dopplers)
        return state.with_channel(channel).replace(previous_channel=channel, previous_image=None)


class Lmmse(nn.Module):
    """x = (H^H H + sigma^2 I)^-1 H^H y with all MN cells unknown, as in the paper; keeps the data cells.

    Args:
        solver: `dense`, `matrix_free`, or `auto` for dense on small frames.
        tolerance, steps: the relative residual and the most steps of conjugate gradients.
    """

    def __init__(self, solver: str = "auto", tolerance: float = 1e-4, steps: int = 200) -> None:
        super().__init__()
        self.solver = choice("solver", solver, SOLVERS)
        self.tolerance, self.steps = number("tolerance", tolerance, 0, 1), whole("steps", steps, 1)

    def forward(self, state: State) -> State:
        frame = state.frame
        model = linear_model(state.channel, self.solver, False, self.tolerance, self.steps)
        solved = model.solve(state.samples, torch.ones_like(state.samples.real), state.noise_var)
        symbols, gain = (values[:, frame.data_cells(values)] for values in solved)
        equalised = symbols / gain
        llr = frame.constellation.llr(equalised, (1 / gain - 1).clamp(min=torch.finfo(gain.dtype).eps))
        return state.replace(symbols=symbols, previous_symbols=symbols, equalised=equalised, llr=llr)
