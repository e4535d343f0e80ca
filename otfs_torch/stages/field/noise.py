"""The noise level, and the error of the channel, for a field."""

import torch
from torch import Tensor, nn

from otfs_torch.channel.spans import window_spans
from otfs_torch.errors import flag, number
from otfs_torch.stages.field.maps import FieldMemory, with_image
from otfs_torch.stages.noise import least_noise
from otfs_torch.stages.schedules import Rule, Schedule
from otfs_torch.stages.state import State
from otfs_torch.stages.symbols.propagation import LinearEstimate
from otfs_torch.support.tensors import energy

_LEAST_SHARE = 0.3  # Of the residual, which counts as noise however poor the channel is.


def field_error(state: State) -> Tensor:
    """The power [B] of the channel's error at one antenna. Before any channel is known, that is all of it."""
    error = state.recall(FieldMemory).level * state.path_freedom / state.antennas
    return torch.where(state.has_channel, error, 1 / state.frame.mean_power)


class FirstNoise(nn.Module):
    """Begin with an empty field, and without a noise level with one so many dB under the frame's power."""

    estimates_noise = takes_array = takes_transmitters = True

    def __init__(self, under_db: float = 25.0) -> None:
        super().__init__()
        self.level = 10 ** (-number("under_db", under_db, 0, 90) / 10)

    def forward(self, state: State) -> State:
        level = state.noise_var if state.noise_known else torch.full_like(state.noise_var, self.level)
        if not state.channel.paths.gain.shape[1]:
            sizes = [len(span.atoms(level)) for span in window_spans(state.frame)]
            nothing = state.samples.new_zeros(len(state), state.antennas * state.frame.transmitters, *sizes)
            state = with_image(state, nothing, level, torch.zeros_like(level))
        return state.replace(noise_var=level, disturbance=level)


class FieldError(nn.Module):
    """disturbance = sigma^2 + scale times the power that the channel's error adds to a sample."""

    takes_array = takes_transmitters = True

    def __init__(self, scale: Rule = 1.0) -> None:
        super().__init__()
        self.scale = Schedule("scale", scale)

    def forward(self, state: State) -> State:
        return state.replace(
            disturbance=state.noise_var + self.scale(state) * state.frame.mean_power * field_error(state)
        )


class FieldNoise(nn.Module):
    """sigma^2 <- scale |e|^2 / (the samples less the freedom of symbols and channel), with e the residual.

    A noise level that was given stays.

    Args:
        converging: for layers in which the channel is still poor. Wrong decisions and the channel's error would both
            pass for noise. So e is the residual of the linear detector's mean, and the error's power is taken off.
    """

    estimates_noise = takes_array = takes_transmitters = True

    def __init__(self, scale: Rule = 1.0, converging: bool = False) -> None:
        super().__init__()
        self.scale = Schedule("scale", scale)
        self.converging = flag("converging", converging)

    def forward(self, state: State) -> State:
        if state.noise_known:
            return state
        if self.converging:
            linear = state.recall(LinearEstimate)
            error = state.linear_samples - state.channel.send(linear.mean)
            level = energy(error) / (state.size - linear.freedom).clamp(min=state.size / 64)
            level = torch.maximum(level - state.frame.mean_power * field_error(state), _LEAST_SHARE * level)
        else:
            freedom = state.size - state.path_freedom - LinearEstimate.initial(state).freedom
            level = energy(state.residual) / freedom.clamp(min=state.size / 8)
        return state.replace(noise_var=(self.scale(state) * level).clamp(min=least_noise(level)))


class RescaleLlrs(nn.Module):
    """llr <- llr disturbance / (sigma^2 + the power of the channel's error), where that makes them less sure.

    The layers detect at a noise level that is a little low, as that converges best. This ends with the right one.
    """

    takes_array = takes_transmitters = True

    def forward(self, state: State) -> State:
        level = state.noise_var + state.frame.mean_power * field_error(state)
        return state.replace(llr=state.llr * (state.disturbance / level).clamp(max=1)[:, None])
