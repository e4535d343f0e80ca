"""The paper's first stage: the signal that the present symbols stand for."""

from torch import nn

from otfs_torch.errors import module
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.waveform import Frame


class Modulation(Stage):
    """s = (F_M kron I_N) W x, the spectrum of the grid x that holds the pilot and the present symbols.

    A `transmitter` adds its distortion. The other stages read s [B, Q] as `state.signal`, which is worked out
    when it is needed, so it always matches the symbols.

    Args:
        transmitter: maps complex samples [B, Q] to what the radio sends. None is plain modulation.
    """

    holds_radio = takes_array = takes_transmitters = True

    def __init__(self, transmitter: nn.Module | None = None) -> None:
        super().__init__()
        self.transmitter: nn.Module | None = module("transmitter", transmitter)

    def check(self, frame: Frame) -> None:
        """Refuse one amplifier for several transmitters. Their higher pilots would hide the symbols on them."""
        if self.transmitter is not None:
            frame.check_one_transmitter("a model of the amplifier")

    def forward(self, state: State) -> State:
        transmitter = None if getattr(self.transmitter, "idle", False) else self.transmitter
        return state if state.transmitter is transmitter else state.replace(transmitter=transmitter)
