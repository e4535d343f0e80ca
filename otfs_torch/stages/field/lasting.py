"""A power map that lasts. A channel's gains change from frame to frame, but where it has its power hardly does."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.channel.spans import window_spans
from otfs_torch.errors import InputError
from otfs_torch.stages.memory import Memory
from otfs_torch.stages.state import State

_FEWEST_FRAMES = 4  # The mean of fewer maps lacks the taps that were in a fade.
_MOST_FRAMES = 32  # Older maps fade from the mean over about so many frames.
_STEADY = 0.75  # A mean map is held if its maps overlap by more than this, as those of steady paths do.
# Maps of a fading channel overlap less. Their mean is held if it takes at most this many times their freedom.
_BLURRED = 1.5
_SURPRISE = 16.0  # Under the right map, a half bin exceeds its expected power by this factor once in ten million.


@dataclass(frozen=True, eq=False)
class LastingMap(Memory):
    """The maps of a frame and of those before it.

    Attributes:
        earlier, earlier_frames: the mean map [B, T, delays, Dopplers] of so many [B] frames before.
        own, own_frames: the same for this frame, or for a whole run once that is merged.
        earlier_roots, own_roots: the mean square root of those maps, each scaled to a sum of 1.
        level: the variance [B] of the noise in this frame's image.
        freedom_alone: the degrees of freedom [B] that frames took when they last found their maps by themselves.
        held: whether [B] this frame is decoded with the `earlier` map, held fixed.
        surprise: the most [B] by which a half bin exceeded the power that this map expected of it.
        usable: whether [B] the next frame may hold the map.
    """

    ragged = False
    lasting = True

    earlier: Tensor
    earlier_frames: Tensor
    own: Tensor
    own_frames: Tensor
    earlier_roots: Tensor
    own_roots: Tensor
    level: Tensor
    freedom_alone: Tensor
    held: Tensor
    surprise: Tensor
    usable: Tensor

    @classmethod
    def initial(cls, state: State) -> Self:
        zero = torch.zeros_like(state.noise_var)
        power = zero.new_zeros(len(state), *_map_shape(state))
        return cls(power, zero, power, zero, power, power, zero + 1, zero, zero.bool(), zero, ~zero.bool())

    def for_next_frame(self, state: State) -> Self:
        """With the own map folded into the earlier one."""
        if self.own.shape[1:] != _map_shape(state):
            raise InputError("the memory holds the map of another window, or of another number of transmitters")
        frames = self.earlier_frames + self.own_frames
        share = (self.own_frames / frames.clamp(min=1))[:, None, None, None]
        return self.replace(
            earlier=torch.lerp(self.earlier, self.own, share),
            earlier_roots=torch.lerp(self.earlier_roots, self.own_roots, share),
            earlier_frames=frames.clamp(max=_MOST_FRAMES),
            own_frames=torch.ones_like(frames),
        )

    def with_own(self, power: Tensor) -> Self:
        """With this frame's map."""
        roots = (power / power.sum((1, 2, 3), keepdim=True)).detach().sqrt()
        return self.replace(own=power, own_roots=roots, own_frames=torch.ones_like(self.own_frames))

    @property
    def overlap(self) -> Tensor:
        """The mean Bhattacharyya coefficient [B] between two of the earlier maps."""
        frames = self.earlier_frames.clamp(min=2)
        return (frames * self.earlier_roots.square().sum((1, 2, 3)) - 1) / (frames - 1)

    @property
    def is_ready(self) -> Tensor:
        """Whether [B] enough frames have gone into the earlier map."""
        return self.usable & (self.earlier_frames >= _FEWEST_FRAMES)

    def deciding(self, freedom: Tensor) -> Self:
        """With the earlier map held where it is sharp enough, judged by the `freedom` [B] that it would take."""
        held = self.is_ready & ((self.overlap > _STEADY) | (freedom < _BLURRED * self.freedom_alone))
        return self.replace(held=held, usable=torch.ones_like(held))

    def merged(self) -> Self:
        """Frames that could not be decoded have no map, and do not count."""
        total = self.own_frames.sum(0, keepdim=True)
        weights = self.own_frames / total.clamp(min=1)
        names = "own", "own_roots", "level", "freedom_alone"
        means = {name: torch.tensordot(weights, getattr(self, name), 1)[None] for name in names}
        return self[-1:].replace(own_frames=total, **means) if total else self[-1:]

    def was_misled(self, before: Self, fits: Tensor) -> Tensor:
        return self.held & (~fits | (self.surprise > _SURPRISE))

    def set_aside(self) -> Self:
        return self.replace(usable=torch.zeros_like(self.usable))


def _map_shape(state: State) -> tuple[int, ...]:
    return state.frame.transmitters, *(len(span.shifts) for span in window_spans(state.frame))
