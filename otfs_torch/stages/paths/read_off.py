"""The paper's starting point: the channel read off the pilot's response."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.medium import field_of_taps
from otfs_torch.errors import number
from otfs_torch.solvers.ambiguity import ambiguity
from otfs_torch.stages.paper.channel_step import ChannelMemory
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import abs2, energy, gram
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import by_antenna, pilot_spectrum


@functools.lru_cache(maxsize=16)
def tap_ranges(frame: Frame) -> tuple[range, range]:
    """The whole-bin delays and Dopplers to read off.

    They are the pilot region, if there is an embedded pilot or one was given. Otherwise they are the window, and
    on each axis a bin more to each side if the pilot meets no data there.
    """
    if frame.reads_region:
        guard = frame.guard_reach if frame.layout == "embedded" else frame.pilot_region
        reaches = map(min, frame.pilot_region, guard, ((frame.M - 1) // 2, (frame.N - 1) // 2))
        ranges = [range(-reach, reach + 1) for reach in reaches]
    else:
        ranges = [range(math.ceil(low), max(math.floor(high), math.ceil(low)) + 1) for low, high in frame.window]
        for axis, (taps, size) in enumerate(zip(ranges, (frame.M, frame.N), strict=True)):
            moved = (np.roll(frame.pilot_mask, shift, axis) for shift in (taps.start - 1, taps.stop))
            if (
                frame.shows_pilot
                and len(taps) + 2 <= size
                and not any((cells & frame.data_mask).any() for cells in moved)
            ):
                ranges[axis] = range(taps.start - 1, taps.stop + 1)
    return ranges[0], ranges[1]


def read_off(frame: Frame, samples: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The gains [B T, len(delays), len(dopplers)] of whole-bin paths, with those delays and Dopplers."""
    steps = [torch.arange(taps.start, taps.stop, device=samples.device) for taps in tap_ranges(frame)]
    delays, dopplers = (values.to(samples.dtype.to_real()) for values in steps)
    pilots = by_antenna(frame, pilot_spectrum(frame, samples)).unbind(1)
    gains = torch.stack([ambiguity(frame, one, samples, delays, steps[1]) / energy(one) for one in pilots], 1).flatten(
        0, 1
    )
    for axis, shifts in zip(frame.axes, (delays, dopplers), strict=True):
        if axis.coloured:  # Its neighbouring taps are not orthogonal.
            vectors = axis.vector(shifts) / axis.noise_root(samples) ** frame.whitens
            gains = torch.linalg.solve(gram(vectors)[None] / frame.cells, gains)
        gains = gains.mT
    return gains, delays, dopplers


class PilotReadOff(Stage):
    """Tap (l, k) is the correlation of r with the pilot's response to a unit path there, over the pilot's energy.

    For an embedded pilot that is y[l + l_p, k + k_p] / x_p, up to a phase. It is exact for whole-bin paths only,
    which is the error floor that the other receivers remove.

    Args:
        threshold: drop the taps that are fewer standard deviations of the noise than this, but for the strongest.
    """

    takes_array = takes_transmitters = True
    reads_pilot = True

    def __init__(self, threshold: float = 0.0) -> None:
        super().__init__()
        self.threshold = number("threshold", threshold, 0)

    def forward(self, state: State) -> State:
        samples = by_antenna(state.frame, state.link.unfiltered(state.samples))
        gains = read_off(state.frame, samples.flatten(0, 1))[0]
        gains = gains.unflatten(0, (len(state), -1))
        if self.threshold:
            power = abs2(gains).mean(1)
            level = self.threshold**2 * state.noise_var / state.frame.pilot_energy
            gains = gains * (power >= torch.minimum(level, power.amax((1, 2)))[:, None, None])[:, None]
        channel = state.channel_of(field_of_taps(state.frame, gains, *tap_ranges(state.frame)))
        state = state.with_channel(channel)
        return state.remember(state.recall(ChannelMemory).replace(previous_channel=channel, previous_image=None))
