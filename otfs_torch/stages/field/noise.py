"""The first guess of the noise level, and the error of the channel, for a field."""

import math

import torch
from torch import Tensor

from otfs_torch.channel.spans import window_spans
from otfs_torch.errors import flag, number, positive
from otfs_torch.stages.field.maps import FieldMemory, with_image, working_noise
from otfs_torch.stages.noise import power_in_cells
from otfs_torch.stages.schedules import Rule, Schedule
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.stages.symbols.known import KnownSymbols
from otfs_torch.stages.symbols.propagation import ChannelFit
from otfs_torch.support.tensors import abs2
from otfs_torch.waveform import Frame

_MOST_LEVERAGE = 0.5  # Past this leverage a fit mostly repeats its input, and undoing that would only raise the noise.


def _at_symbols(frame: Frame, grid: Tensor) -> Tensor:
    """The value [B, D] of each symbol's cell in a `grid` [B, M, N]."""
    return grid.flatten(1).index_select(1, frame.data_cells(grid) % frame.cells)


def field_error(state: State) -> Tensor:
    """The power [B] of the channel's error at one antenna. Before any channel is known, that is all of it."""
    memory = state.recall(FieldMemory)
    if memory.cell_errors is not None and state.frame.num_symbols:
        return _at_symbols(state.frame, memory.cell_errors.sum(1)).mean(1)
    error = memory.level * state.path_freedom / state.antennas
    return torch.where(state.has_channel, error, 1 / state.frame.mean_power)


def _noise_on_empty_carriers(state: State) -> Tensor:
    """Its variance [B], from a median that ignores spurs. It is zero if the frame has no such carriers."""
    frame = state.frame
    cells = frame.empty_cells(state.samples)
    if not frame.transform.has_subcarriers or not len(cells):
        return torch.zeros_like(state.noise_var)
    return power_in_cells(state, cells).median(1).values / math.log(2)


class FirstNoise(Stage):
    """Begin with an empty field, and without a noise level with one so many dB under the frame's power.

    Empty subcarriers can only raise that guess, because a radio's filter may have removed some of their noise.
    """

    estimates_noise = takes_array = takes_transmitters = True

    def __init__(self, under_db: float = 25.0) -> None:
        super().__init__()
        self.level = 10 ** (-number("under_db", under_db, 0, 90) / 10)

    def forward(self, state: State) -> State:
        # Unknown data hold the first fit back. With known ones, a low guess would let it take in all the noise.
        least = 0.5 if state.holds(KnownSymbols) else self.level
        level = state.noise_var if state.noise_known else _noise_on_empty_carriers(state).clamp(min=least)
        if not state.channel.paths.gain.shape[1]:
            sizes = [len(span.atoms(level)) for span in window_spans(state.frame)]
            nothing = state.samples.new_zeros(len(state), state.antennas * state.frame.transmitters, *sizes)
            state = with_image(state, nothing, level, torch.zeros_like(level))
        return state.replace(noise_var=level, disturbance=level)


class FieldError(Stage):
    """disturbance = sigma^2 + scale times the power that the channel's error adds to a sample.

    Args:
        leverage: also tell the detector how much of each site the channel has absorbed. Where the prox knows the
            error of each cell, the detector gets that too.
        retry: a factor on the scale in each further attempt. A bolder detector frees a frame that is stuck in doubt.
    """

    takes_array = takes_transmitters = True

    def __init__(self, scale: Rule = 1.0, leverage: bool = True, retry: float = 1.0) -> None:
        super().__init__()
        self.scale = Schedule("scale", scale)
        self.leverage = flag("leverage", leverage)
        self.retry = positive("retry", retry)

    def forward(self, state: State) -> State:
        frame = state.frame
        memory = state.recall(FieldMemory)
        scale = self.scale(state) * self.retry**state.attempt
        noise = working_noise(state)
        state = state.replace(disturbance=noise + scale * frame.mean_power * field_error(state))
        if not self.leverage or memory.weights is None or not frame.num_symbols or state.holds(KnownSymbols):
            return state
        sent = abs2(frame.place(state.site_mean, pilot=False)).reshape(len(state), -1, frame.M, frame.N)
        if memory.cell_errors is None or frame.cells_alike:
            # The fit's freedom falls on the data as far as they, and not the pilots, have carried its weight.
            from_data = (memory.level * (sent.mean(1) * memory.weights).sum((1, 2))).clamp(max=1)
            leverage = (from_data * state.path_freedom / (state.antennas * int(frame.data_mask.sum())))[:, None]
            return state.remember(ChannelFit.initial(state).replace(leverage=leverage.clamp(max=_MOST_LEVERAGE)))
        leverage = _at_symbols(frame, (memory.cell_errors * sent).sum(1) * memory.weights).clamp(max=_MOST_LEVERAGE)
        error = scale[:, None] * _at_symbols(frame, memory.cell_errors.sum(1)) / (1 - leverage)
        return state.remember(ChannelFit(leverage, (noise[:, None] + error) / state.disturbance[:, None]))
