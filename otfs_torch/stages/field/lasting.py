"""A power map that lasts. A channel's gains change from frame to frame, but where it has its power hardly does."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.channel.spans import window_spans
from otfs_torch.errors import InputError
from otfs_torch.solvers.power_map import statistics
from otfs_torch.stages.field.view import ImageView
from otfs_torch.stages.memory import Memory
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import energy, widest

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


class Holding:
    """Which frames of a layer hold the map of earlier frames in place of their own. Their first layer decides."""

    def __init__(self, state: State, view: ImageView) -> None:
        self.state = state
        self.view = view
        self.lasting = state.recall(LastingMap)
        self.held = view.memory.holds_map
        if view.memory.power is None and state.holds(LastingMap):
            self.lasting = self._decided(self.lasting.for_next_frame(state))
            self.held = self.lasting.held if self.lasting.held.any() else None
        self.is_all = self.held is not None and bool(self.held.all())

    @torch.no_grad()
    def _decided(self, lasting: LastingMap) -> LastingMap:
        """By the freedom that the earlier map takes at the last frame's noise."""
        if not lasting.is_ready.any():
            return lasting.deciding(torch.full_like(lasting.level, torch.inf))
        view = self.view
        level = widest(lasting.level).repeat_interleave(view.maps[1])
        power = widest(lasting.earlier).flatten(0, 1)
        return lasting.deciding(view.freedom(power, statistics(view.spans, power, level, view.parts)[1]))

    def in_place_of(self, own: Tensor, freedom: Tensor) -> tuple[Tensor, Tensor, LastingMap]:
        """The maps and the freedom [B] to use for the frames' `own`, and the memory that the frames leave."""
        view, held = self.view, self.held
        lasting = self.lasting.replace(level=view.level.detach(), freedom_alone=freedom.detach())
        if held is None:
            return own, freedom, lasting.with_own(view.by_frame(own))
        rows = held.repeat_interleave(view.maps[1])[:, None, None]
        power = torch.where(rows, widest(lasting.earlier).flatten(0, 1), own)
        score, expected = view.statistics(power)
        # The frame's own map is one step of MacKay's rule away. On average that leaves a right map as it is.
        lasting = lasting.with_own(view.by_frame(torch.where(rows, power * score / expected, own))).replace(
            surprise=(score / expected).view(len(held), -1).amax(1).to(lasting.surprise),
            freedom_alone=torch.where(held, self.lasting.freedom_alone, lasting.freedom_alone),
        )
        return power, torch.where(held, view.freedom(power, expected), freedom), lasting

    def within_received_power(self, image: Tensor) -> Tensor:
        """The `image`, scaled down where a held map would let it give more than the samples' power of 1.

        Under a spread pilot, unsure symbols make the channel too strong, which makes them more unsure still. A frame's
        own map shrinks that away, and a fixed one cannot.
        """
        state, frame = self.state, self.state.frame
        if self.held is None or not frame.pilot_on_data or frame.transmitters > 1:
            return image
        power = energy(image.flatten(1)) * frame.mean_power / state.antennas
        is_unsure = self.held & (state.site_var.mean(1) > 0.5)
        return image * torch.where(is_unsure, power.clamp(min=1), 1).rsqrt()[:, None, None, None]
