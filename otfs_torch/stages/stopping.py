"""Rules that tell, frame by frame, when a layer has changed nothing."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch.channel.paths import channel_error
from otfs_torch.errors import number, whole
from otfs_torch.solvers.image_atoms import suits_image
from otfs_torch.stages.field.maps import present_image
from otfs_torch.stages.paper.channel_step import ChannelMemory
from otfs_torch.stages.paths.search import Probation
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import abs2, energy

# Symbols that moved by less than this share of the noise would add no more than that to the paths' error.
_LEAST_SITE_CHANGE = 0.1
# A frame goes on while the noise and the symbols' variance together still fall by this factor.
_LEAST_NOISE_FALL = 1.15
_LEAST_FIELD_NOISE_FALL = 1.5  # A field's error matters less than that of a target, so it may stop sooner.


@dataclass(frozen=True)
class PaperStop:
    """Algorithm 2's rule: |h' - h| <= `channel` and |x' - x|^2 <= `symbols`, after a solved prox."""

    channel: float = 1e-2
    symbols: float = 1e-4

    def __post_init__(self) -> None:
        number("stop.channel", self.channel, 0)
        number("stop.symbols", self.symbols, 0)

    def __call__(self, before: State, after: State) -> Tensor:
        then, now = before.recall(ChannelMemory), after.recall(ChannelMemory)
        new = now.basis.image(after.channel.medium)[:, 0] if now.image is None else now.image
        change = new - (now.basis.image(before.channel.medium)[:, 0] if then.image is None else then.image)
        channel_converged = energy(change.flatten(1)) * after.frame.cells**2 <= self.channel**2
        return channel_converged & now.prox_solved & (energy(after.symbols - before.symbols) <= self.symbols)


@dataclass(frozen=True)
class SymbolStop:
    """A frame is done when its soft symbols and its channel have hardly moved, and the symbols get no surer.

    Attributes:
        change: the most for the symbols' mean squared change, as a share of the variance with which they are observed.
        first: the layers that every frame takes.
        channel: the most for the power by which the channel's response changes, as a share of the noise. At high SNR
            the symbols are certain long before the channel is as exact as the noise allows.
    """

    change: float = 3e-3
    first: int = 2
    channel: float = 0.1

    def __post_init__(self) -> None:
        number("stop.change", self.change, 0)
        whole("stop.first", self.first, 1)
        number("stop.channel", self.channel, 0)

    def __call__(self, before: State, after: State) -> Tensor:
        if after.layer < self.first or (variance := after.belief.equalised_var) is None:
            return torch.zeros_like(after.noise_var, dtype=torch.bool)
        # In noise that covers several points, soft symbols move little even while the receiver still gains.
        variance = variance.clamp(max=after.frame.constellation.least_distance**2 / 4)
        symbols_converged = (abs2(after.symbols - before.symbols) / variance).mean(1) <= self.change
        then, now = (after.disturbance + state.site_var.mean(1) for state in (before, after))
        moved = energy((present_image(after) - present_image(before)).flatten(1)) / after.antennas
        channel_converged = moved * after.frame.mean_power <= self.channel * after.noise_var
        return symbols_converged & channel_converged & (then < _LEAST_FIELD_NOISE_FALL * now)


@dataclass(frozen=True)
class NoiseStop:
    """The paths are the same in number, none is on trial, and neither they nor the symbols moved much beside the noise.

    Attributes:
        channel: on the change of the frame's response, in units of the noise variance of one sample.
        symbols: on the mean squared change of a symbol.
        lean_channel: past 256 cells, the change that each path may still make once the symbols and the noise level
            have converged.
    """

    channel: float = 0.3
    symbols: float = 1e-3
    lean_channel: float | None = None

    def __post_init__(self) -> None:
        number("stop.channel", self.channel, 0)
        number("stop.symbols", self.symbols, 0)
        number("stop.lean_channel", self.lean_channel or 0, 0)

    def symbols_converged(self, before: State, after: State) -> Tensor:
        """Whether [B] the mean squared change of a symbol is at most `symbols`."""
        return energy(after.symbols - before.symbols) <= self.symbols * after.frame.num_symbols

    def __call__(self, before: State, after: State) -> Tensor:
        frame = after.frame
        change = channel_error(frame, before.channel.paths, after.channel.paths)
        channel_converged = change * frame.cells <= self.channel * after.noise_var
        if self.lean_channel is not None and suits_image(frame):
            then, now = before.belief, after.belief
            moved = energy(now.site_mean - then.site_mean) / max(frame.num_symbols, 1)
            inputs_converged = moved <= _LEAST_SITE_CHANGE * after.disturbance + now.site_var.mean(1)
            unknown = after.disturbance + now.site_var.mean(1)
            inputs_converged &= before.disturbance + then.site_var.mean(1) < _LEAST_NOISE_FALL * unknown
            channel_converged |= inputs_converged & (
                change * frame.cells <= self.lean_channel * after.paths.count * after.noise_var
            )
        paths_stay = (before.paths.count == after.paths.count) & ~after.recall(Probation).on_trial
        return channel_converged & self.symbols_converged(before, after) & paths_stay
