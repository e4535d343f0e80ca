"""The paper's second stage: a gradient step on the channel vector h."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.channel import EffectiveChannel, Paths
from otfs_torch.errors import InputError, flag, number, whole
from otfs_torch.solvers.basis import Basis
from otfs_torch.stages.memory import Memory
from otfs_torch.stages.schedules import Rule, Schedule
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import energy, scaled
from otfs_torch.waveform import Frame

MAX_WINDOW_BINS = 64


@dataclass(frozen=True, eq=False)
class ChannelMemory(Memory):
    """What the channel step and the prox hand each other.

    Attributes:
        previous_channel: the channel one step earlier.
        image, previous_image: the two channels in `basis` [B, Kb, Kd], where a stage has worked them out.
        prox_input, step_size: the result of the channel step [B, Kb, Kd], and its length [B].
        inner_iterations, prox_solved: the steps [B] that the last prox took, and whether it passed its tests.
        pending: whether `prox_input` still waits for a prox.
        warm_start: the paths that the state held before a map took their place.
    """

    previous_channel: EffectiveChannel
    image: Tensor | None
    previous_image: Tensor | None
    basis: Basis
    prox_input: Tensor
    step_size: Tensor
    inner_iterations: Tensor
    prox_solved: Tensor
    pending: bool = False
    warm_start: Paths | None = None

    @classmethod
    def initial(cls, state: State) -> Self:
        zero = torch.zeros_like(state.noise_var)
        nothing = state.samples.new_zeros(len(state.samples), 0, 0)
        channel = state.channel_of(Paths.none(state.samples))
        return cls(channel, None, None, Basis(state.frame), nothing, zero, zero.long(), zero == 0)

    def after_new_channel(self) -> Self:
        return self.replace(image=None, pending=False)


class ChannelStep(Stage):
    """h_hat = h~ + (step / alpha) S^H (r - S h~), with h~ = h + momentum (h - h_previous).

    Args:
        step: in units of 1 / alpha.
        momentum: mu.
        long: take alpha = |s|^2 / Q^2, the curvature along one atom, for the paper's |s|^2 / Q, which is
            safe for any h and Q times shorter.
        basis_tolerance: the relative error allowed of the reduced basis.
        oversampling: points a bin in the search of the prox.
    """

    def __init__(
        self,
        step: Rule = 1.0,
        momentum: Rule = 0.0,
        long: bool = False,
        basis_tolerance: float = 1e-7,
        oversampling: int = 4,
    ) -> None:
        super().__init__()
        self.step = Schedule("step", step)
        self.momentum = Schedule("momentum", momentum, "real")
        self.long = flag("long", long)
        self.basis_tolerance = number("basis_tolerance", basis_tolerance, 0, 0.1)
        self.oversampling = whole("oversampling", oversampling, 2, 32)

    def check(self, frame: Frame) -> None:
        """Refuse a window whose reduced basis would be too large."""
        if (width := max(high - low for low, high in frame.window)) > MAX_WINDOW_BINS:
            raise InputError(
                f"a window of {width:g} bins is past the limit of {MAX_WINDOW_BINS} for the atomic norm: "
                "use receiver=isac"
            )

    def forward(self, state: State) -> State:
        basis = Basis(state.frame, self.basis_tolerance, self.oversampling)
        memory = state.recall(ChannelMemory)
        momentum = self.momentum(state)

        def in_basis(channel: EffectiveChannel, known: Tensor | None) -> Tensor:
            return known if known is not None and basis == memory.basis else basis.image(channel.medium)[:, 0]

        # h~ and S h~.
        extrapolated = image = in_basis(state.channel, memory.image)
        response = state.channel.propagate(state.signal)
        if momentum.requires_grad or momentum.any():
            extrapolated = image + scaled(image - in_basis(memory.previous_channel, memory.previous_image), momentum)
            response = response + scaled(response - memory.previous_channel.propagate(state.signal), momentum)

        # h_hat = h~ + (step / alpha) S^H (r - S h~).
        step_size = self.step(state) * state.frame.cells ** (1 + self.long) / energy(state.radiated)
        descent = basis.correlate(state.radiated, scaled(state.samples - response, step_size))[:, 0]
        memory = memory.replace(prox_input=extrapolated + descent, step_size=step_size, basis=basis, pending=True)
        return state.remember(memory.replace(image=image, previous_image=image, previous_channel=state.channel))
