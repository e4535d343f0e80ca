"""The channel as an image: what a step hands a prox, and what a prox hands back."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.channel.medium import Field
from otfs_torch.channel.paths import image_of, map_of
from otfs_torch.channel.spans import window_spans
from otfs_torch.errors import InputError
from otfs_torch.stages.memory import Memory
from otfs_torch.stages.paper.channel_step import ChannelMemory
from otfs_torch.stages.state import ShapeError, State
from otfs_torch.support.tensors import abs2, energy


@dataclass(frozen=True, eq=False)
class FieldMemory(Memory):
    """What the stages of a field hand each other.

    Attributes:
        noisy: the last step's image [B, A, Kb, Kd], until a prox has used it.
        level: the variance [B] of the noise in each of its coordinates.
        power: the power map of each transmitter [B, T, delays, Dopplers], if the prox keeps one.
        weights: the precision [B, M, N] with which the step has weighed each cell.
        gram, matched: where the step's noise is not white, G and b of `solvers.field_posterior`, beside `noisy`.
        cell_errors: the variance of the channel at each cell [B, T, M, N], if the prox has worked that out.
        holds_map: the frames [B] that keep the map of earlier frames fixed, if any does.
        excess_noise: the power [B] that the layers take as noise beyond a level that was given. See `working_noise`.
    """

    ragged = False

    noisy: Tensor | None
    level: Tensor
    power: Tensor | None = None
    weights: Tensor | None = None
    gram: Tensor | None = None
    matched: Tensor | None = None
    cell_errors: Tensor | None = None
    holds_map: Tensor | None = None
    excess_noise: Tensor | None = None

    @classmethod
    def initial(cls, state: State) -> Self:
        return cls(None, state.disturbance / (state.frame.cells * state.frame.mean_power))

    def after_new_channel(self) -> Self:
        return self.replace(noisy=None, gram=None, matched=None, cell_errors=None)


def working_noise(state: State) -> Tensor:
    """The variance [B] that the layers allow for: the noise, and the error of solves that have not yet converged.

    An estimate of the noise holds both. With a given level alone, wrong symbols would be certain at high SNR, and stay.
    """
    excess = state.recall(FieldMemory).excess_noise
    return state.noise_var if excess is None else state.noise_var + excess


def present_image(state: State) -> Tensor:
    """The state's newest channel in the coordinates of the window [B, A, Kb, Kd]."""
    if state.is_field:
        assert isinstance(state.channel.medium, Field)
        return state.channel.medium.image
    paths = state.paths if state.paths.gain.shape[1] else state.channel.paths
    return image_of(state.frame, paths, window_spans(state.frame))


def _pending(state: State) -> ChannelMemory | None:
    """The memory of the paper's channel step, if no prox has used its result yet."""
    return memory if state.holds(ChannelMemory) and (memory := state.recall(ChannelMemory)).pending else None


def noisy_image(state: State) -> tuple[Tensor, Tensor]:
    """The input of a prox in the coordinates of the window [B, A, Kb, Kd], and the variance [B] of each."""
    if memory := _pending(state):
        image = memory.basis.in_spans(memory.prox_input[:, None], window_spans(state.frame))
        return image, (memory.step_size / state.frame.cells**2).square() * energy(state.radiated) * state.disturbance
    own = state.recall(FieldMemory)
    return present_image(state) if own.noisy is None else own.noisy, own.level


def with_image(state: State, image: Tensor, level: Tensor, freedom: Tensor) -> State:
    """With the field that a prox has made of an image in noise of this `level`, using so many degrees of `freedom`."""
    if state.paths.gain.shape[1] and state.holds(ChannelMemory):
        state = state.remember(state.recall(ChannelMemory).replace(warm_start=state.paths))
    channel = state.channel_of(Field(state.frame, image, window_spans(state.frame), freedom))
    state = state.replace(paths=Paths.none(state.samples, image.shape[1])).with_channel(channel)
    return state.remember(state.recall(FieldMemory).replace(level=level))


def _pictures(state: State) -> list[Tensor]:
    return [span.pictures(state.samples).to(state.samples) for span in window_spans(state.frame)]


def noisy_map(state: State) -> Tensor:
    image = noisy_image(state)[0]
    if not (_pending(state) or state.recall(FieldMemory).noisy is not None or image.any()):
        raise InputError("state.noisy_map is empty before a channel step: put the stage after one, with _after_")
    return map_of(state.frame, image)


def map_noise(state: State) -> Tensor:
    (delay, _), (doppler, _) = _pictures(state)
    return noisy_image(state)[1] * abs2(delay).sum(0).mean() * abs2(doppler).sum(0).mean()


def with_map(state: State, values: Tensor) -> State:
    noisy = state.noisy_map
    memory = _pending(state)
    if not isinstance(values, Tensor) or values.shape != noisy.shape or not values.is_complex():
        raise ShapeError(
            f"a map of {list(getattr(values, 'shape', ()))}, and it has to be complex and {list(noisy.shape)}"
        )
    waiting = memory or state.recall(FieldMemory).noisy is not None
    if not waiting and not state.is_field and not values.requires_grad and torch.equal(values.to(noisy), noisy):
        return state
    (_, delay), (_, doppler) = _pictures(state)
    image, level = noisy_image(state)
    change = delay @ (values.to(noisy) - noisy).reshape(*image.shape[:2], *noisy.shape[-2:]) @ doppler.T
    # An entry that is kept by a factor takes about that share of a degree of freedom.
    share = ((values * noisy.conj()).real / (abs2(noisy) + 1e-30)).detach().clamp(0, 1).flatten(1).mean(1).to(level)
    after = with_image(state, image + change, level, share * (image[0].numel() if waiting else state.path_freedom))
    if memory is None:
        return after
    # A prox that follows still gets the step's result, as far as the map has left it.
    moved = memory.basis.image(Field(state.frame, change, window_spans(state.frame), level))[:, 0]
    return after.remember(after.recall(ChannelMemory).replace(prox_input=memory.prox_input + moved, pending=True))


def power_map(state: State) -> Tensor | None:
    """Where in the window a field has its power [B, delays, Dopplers]. It sums to about the channel's."""
    if not state.is_field:
        return None
    if (power := state.recall(FieldMemory).power) is not None:
        return power.mean(1)
    return abs2(state.noisy_map).reshape(len(state), -1, *state.noisy_map.shape[-2:]).mean(1) / 4
