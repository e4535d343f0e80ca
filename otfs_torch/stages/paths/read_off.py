"""The paper's starting point: the channel read off the pilot region."""

import torch
from torch import nn

from otfs_torch.channel.twisted import channel_of_taps, twist
from otfs_torch.stages.paths.channel_step import ChannelMemory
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
        state = state.with_channel(channel)
        return state.remember(state.recall(ChannelMemory).replace(previous_channel=channel, previous_image=None))
