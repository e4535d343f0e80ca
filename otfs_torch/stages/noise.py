"""Stages that estimate the noise level."""

import numpy as np
import torch
from torch import Tensor

from otfs_torch.errors import flag
from otfs_torch.solvers.covariance import Covariance
from otfs_torch.stages.schedules import Rule, Schedule
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import abs2, constant, energy
from otfs_torch.waveform import Frame, demodulate
from otfs_torch.waveform.domains import by_antenna

# Detection recovers from a first guess of the noise at this share of the power, whichever way it is wrong.
_UNKNOWN = 0.1


def least_noise(like: Tensor) -> float:
    """The lowest noise variance, on a frame of unit power, that this precision can work with."""
    return 1e-9 if like.dtype.to_real() == torch.float64 else 1e-5


def residual_noise(state: State, other_freedom: Tensor | float = 0.0, least_share: float = 0.5) -> Tensor:
    """The residual's energy over the degrees of freedom that the channel and any other fit leave: a variance [B].

    Args:
        least_share: of the samples, which count as free whatever was fitted.
    """
    freedom = (state.size - state.path_freedom - other_freedom).clamp(min=least_share * state.size)
    return (energy(state.residual) / freedom).clamp(min=least_noise(state.samples))


def power_in_cells(state: State, cells: Tensor) -> Tensor:
    """The received power [B, A n] in the n cells of these flat indices, at all antennas."""
    grid = demodulate(state.frame, by_antenna(state.frame, state.samples))
    return abs2(grid.flatten(2)[..., cells]).flatten(1)


@constant
def _guard_cells(frame: Frame) -> np.ndarray:
    return np.flatnonzero(~frame.data_mask)


class GuardNoise(Stage):
    """A first, high guess of the noise level, from the lower quartile of the power in the cells without data.

    A frame with no guard has no clean read-off either. It starts from no paths, with all its data as white noise.
    """

    estimates_noise = takes_array = True

    def forward(self, state: State) -> State:
        frame = state.frame
        if not frame.pilot_energy:  # The paths were given, and nothing is left to go by.
            level = state.noise_var if state.noise_known else torch.full_like(state.noise_var, _UNKNOWN)
            return state.replace(noise_var=level, disturbance=level)
        if not frame.has_guard:
            guess = torch.full_like(state.noise_var, frame.num_symbols / (frame.num_symbols + frame.pilot_energy))
            state = state.with_paths(state.paths)  # None, unless some were given.
            level = state.noise_var if state.noise_known else guess
            return state.replace(noise_var=level, disturbance=torch.maximum(guess, level))
        power = power_in_cells(state, _guard_cells(frame, state.samples))
        # The lower quartile of an exponential variable is 0.29 of its mean; a low guess would let noise pass for paths.
        guess = (power.quantile(0.25, dim=1) / 0.2).clamp(least_noise(power), 1.5)
        return state.with_noise(guess / 3 if state.noise_known else guess)


class NoiseEstimate(Stage):
    """The energy that neither paths nor symbols explain, over its degrees of freedom.

    sigma^2 <- |sigma^2 C^-1 e|^2 / (sigma^2 tr C^-1), less two degrees for each path. A noise level that was
    given stays, and the detector works with the estimate only where that is clearly higher; with `always=False`, never.
    """

    estimates_noise = takes_array = True

    def __init__(self, always: bool = True) -> None:
        super().__init__()
        self.always = flag("always", always)

    def forward(self, state: State) -> State:
        if state.noise_known and not self.always:
            return state
        if state.whitening is None:
            left, freedom = Covariance(state.noise_var).noise_part(state.residual)
        else:
            left, freedom = state.whitening.noise_part(state.linear_samples - state.channel.send(state.site_mean))
        freedom = torch.maximum(freedom - state.path_freedom, freedom / 2)
        # With no significant path, all is noise.
        estimate = torch.where(state.has_channel, left / freedom, energy(state.samples) / state.size)
        estimate = estimate.clamp(min=least_noise(left))
        return state.with_noise(estimate / (1 + 2 * freedom.rsqrt()) if state.noise_known else estimate)


class ResidualNoise(Stage):
    """sigma^2 <- scale exp(doubt v) |e|^2 / (Q - 2 paths), with e the residual and v the symbols' mean variance.

    Soft symbols both miss some of the signal and fit some of the noise. Which counts more is left to training.
    A noise level that was given is the least that the result can be.
    """

    estimates_noise = takes_array = True

    def __init__(self, scale: Rule = 1.0, doubt: Rule = 0.0) -> None:
        super().__init__()
        self.scale = Schedule("scale", scale)
        self.doubt = Schedule("doubt", doubt, "real")

    def forward(self, state: State) -> State:
        level = residual_noise(state)
        variance = 1 if state.belief.symbol_var is None else state.belief.symbol_var
        seen = state.replace(disturbance=level)
        return state.with_noise(level * self.scale(seen) * torch.exp(self.doubt(seen) * variance))
