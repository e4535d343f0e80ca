"""Message passing on the strongest taps of each symbol."""

import torch
from torch import Tensor

from otfs_torch.errors import InputError, whole
from otfs_torch.solvers.message_passing import pass_messages
from otfs_torch.stages.schedules import MAX_STEPS, Rule, Schedule
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import BLOCK_ELEMENTS, abs2, energy
from otfs_torch.waveform import Frame, demodulate
from otfs_torch.waveform.domains import spectrum_of

MAX_CELLS = 4096


class MessagePassing(Stage):
    """The detector of Raviteja, Phan, Hong and Viterbo (2018). What a symbol adds beyond its `taps` counts as noise.

    Args:
        taps: the most cells that a symbol is taken to reach.
        damping: the share of the old message that is kept; the paper's Delta is one minus this.
        rounds: the most iterations.
    """

    detects = True

    def __init__(self, taps: int = 16, damping: Rule = 0.4, rounds: int = 30) -> None:
        super().__init__()
        self.taps = whole("taps", taps, 1, 256)
        self.rounds = whole("rounds", rounds, 1, MAX_STEPS)
        self.damping = Schedule("damping", damping, "unit")

    def check(self, frame: Frame) -> None:
        """Refuse a frame whose graph would take too long to build."""
        if frame.cells > MAX_CELLS:
            raise InputError(f"message passing is limited to {MAX_CELLS} cells: use receiver=isac")

    def _graph(self, state: State) -> tuple[Tensor, Tensor, Tensor]:
        """The cells and gains [B, D, taps] of each symbol, and the energy [B] of all that is left out."""
        frame = state.frame
        samples = state.samples
        parts = []
        numbers = torch.arange(frame.num_symbols, device=samples.device)
        for some in numbers.split(max(1, BLOCK_ELEMENTS // samples.numel())):
            unit = spectrum_of(frame, (some[:, None] == numbers).to(samples), pilot=False)
            columns = demodulate(frame, state.channel.propagate(unit.expand(len(samples), -1, -1))).flatten(2)
            cells = abs2(columns).topk(min(self.taps, frame.cells)).indices
            gains = columns.gather(2, cells)
            parts.append((cells, gains, energy(columns) - energy(gains)))
        cells, gains, dropped = (torch.cat(part, 1) for part in zip(*parts, strict=True))
        return cells, gains, dropped.sum(1).clamp(min=0)

    def forward(self, state: State) -> State:
        frame = state.frame
        alphabet = state.frame.constellation
        cells, gains, dropped = self._graph(state)
        received = demodulate(frame, state.data_samples)
        noise = state.disturbance + dropped / frame.num_symbols
        points = alphabet.points(gains)
        equalised, variance = pass_messages(
            received.flatten(1), cells, gains, points, noise, self.rounds, self.damping(state)
        )
        return state.with_detection(equalised, variance)
