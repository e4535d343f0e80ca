"""The channel decoder as a stage."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from otfs_torch.coding import Decoding
from otfs_torch.stages.memory import Memory
from otfs_torch.stages.schedules import Rule, Schedule
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State


@dataclass(frozen=True, eq=False)
class Decoded(Memory):
    """How far the decoder has come."""

    decoding: Decoding

    @classmethod
    def initial(cls, state: State) -> Self:
        assert state.code is not None
        return cls(state.code.blank(state.llr))


class Decode(Stage):
    """A few iterations of the decoder from where it stopped. What it adds to the LLRs becomes the symbols' prior.

    The sites, and with them the next step on the channel, then have the code's certainty. Without a code, or with
    `in_loop` off, it does nothing.

    Args:
        damping: the share of the old site that is kept, in frames whose checks do not yet hold.
    """

    detects = takes_array = takes_transmitters = True

    def __init__(self, damping: Rule = 0.3) -> None:
        super().__init__()
        self.damping = Schedule("damping", damping, "unit")

    def forward(self, state: State) -> State:
        if state.code is None or not state.code.coding.in_loop:
            return state
        decoding = state.code.decode(state.llr, state.code.coding.loop_iterations, state.recall(Decoded).decoding)
        belief = state.belief.replace(prior=decoding.prior)

        def pool(posterior_var: Tensor) -> Tensor:
            alike = (belief.site_var == belief.site_var[:, :1]).all(1, keepdim=True)  # As the detector has left them.
            return posterior_var.mean(1, keepdim=True).where(alike, posterior_var)

        damping = self.damping(state) * ~decoding.ok
        if belief.views is not None:
            belief, _ = belief.observing_cells(state.frame, belief.views, lambda _: damping)
        elif belief.equalised_var is not None:
            belief = belief.observing(
                state.frame.constellation, belief.equalised, belief.equalised_var, pool, lambda _: damping
            )
        return state.replace(belief=belief).remember(Decoded(decoding))
