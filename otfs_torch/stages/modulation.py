"""The stage that says which signal the present symbols stand for."""

from torch import nn

from otfs_torch.errors import InputError
from otfs_torch.stages.state import State


class Modulation(nn.Module):
    """s = DFT(transmitter(x)), with x the time samples of the pilot and the present symbols.

    The other stages read s as `state.signal`. It follows the symbols from here on, so it is never stale.

    Args:
        transmitter: maps complex samples [B, Q] to what the radio sends. None is plain modulation.
    """

    def __init__(self, transmitter: nn.Module | None = None) -> None:
        super().__init__()
        if transmitter is not None and not callable(transmitter):
            raise InputError(f"transmitter must be an nn.Module (a config needs its _target_), not {transmitter!r}")
        self.transmitter = transmitter

    def forward(self, state: State) -> State:
        return state if state.transmitter is self.transmitter else state.replace(transmitter=self.transmitter)
