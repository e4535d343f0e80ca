"""The noise level, for a field."""

import torch
from torch import Tensor

from otfs_torch.errors import flag
from otfs_torch.solvers.covariance import Covariance
from otfs_torch.stages.field.maps import FieldMemory, with_image, working_noise
from otfs_torch.stages.field.step import FieldStep
from otfs_torch.stages.noise import least_noise, residual_noise
from otfs_torch.stages.schedules import Rule, Schedule
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.stages.symbols.decode import Decoded
from otfs_torch.stages.symbols.propagation import ChannelFit, LinearEstimate
from otfs_torch.support.tensors import energy, indices

_PLAIN_STEP = FieldStep(steps=2, exact=False)
_LEAST_SHARE = 0.25  # This share of the residual counts as noise, however poor the channel is.


def _outside_the_window(state: State, level: Tensor) -> Tensor:
    """The noise variance [B] that a least-squares fit of the whole image leaves, for symbols that are certain.

    The fit goes on in the frames in which it has halved the `level` [B] that was left before.
    """
    memory = _PLAIN_STEP(state, Covariance(level)).recall(FieldMemory)
    assert memory.noisy is not None
    state = with_image(state, memory.noisy, memory.level, torch.full_like(level, memory.noisy[0].numel()))
    left = residual_noise(state, least_share=1 / 8)
    rows = indices(left < level / 2)
    return left.index_put((rows,), _outside_the_window(state[rows], left[rows])) if len(rows) else left


class FieldNoise(Stage):
    """sigma^2 <- scale |e|^2 / (the samples less the freedom of symbols and channel), with e the residual.

    A frame whose checks hold may have left before its channel converged. Its e is what no channel could explain.
    A noise level that was given stays. While `converging`, the layers also allow for whatever exceeds it.

    Args:
        converging: for layers in which the channel is still poor. Wrong decisions and the channel's error would both
            pass for noise. So e is the residual of the linear detector's mean, which shows the whole disturbance, and
            the noise keeps the share of that which it had.
    """

    estimates_noise = takes_array = takes_transmitters = True

    def __init__(self, scale: Rule = 1.0, converging: bool = False) -> None:
        super().__init__()
        self.scale = Schedule("scale", scale)
        self.converging = flag("converging", converging)

    def forward(self, state: State) -> State:
        if state.noise_known and not self.converging:
            return state
        if self.converging:
            linear = state.recall(LinearEstimate)
            error = state.linear_samples - state.channel.send(linear.mean)
            disturbance = energy(error) / (state.size - linear.freedom).clamp(min=state.size / 64)
            disturbance = disturbance / (1 - state.recall(ChannelFit).leverage.mean(1)).square()
            level = disturbance * (working_noise(state) / state.disturbance).clamp(min=_LEAST_SHARE)
        else:
            decoded = state.recall(Decoded).decoding.ok if state.holds(Decoded) else None
            if decoded is not None and decoded.all():
                level = _outside_the_window(state, residual_noise(state, least_share=1 / 8))
            else:
                level = residual_noise(state, LinearEstimate.initial(state).freedom, least_share=1 / 8)
                if decoded is not None and len(rows := indices(decoded)):
                    level = level.index_put((rows,), _outside_the_window(state[rows], level[rows]))
        level = (self.scale(state) * level).clamp(min=least_noise(level))
        if not state.noise_known:
            return state.replace(noise_var=level)
        excess = (level - state.noise_var).clamp(min=0)
        return state.remember(state.recall(FieldMemory).replace(excess_noise=excess))
