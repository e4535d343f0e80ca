"""Detection through a transmitter that distorts."""

from collections.abc import Callable

import torch
from torch import Tensor

from otfs_torch.errors import number, whole
from otfs_torch.solvers.dense import WidelyLinearModel
from otfs_torch.solvers.linear import DENSE_UP_TO
from otfs_torch.stages.noise import residual_noise
from otfs_torch.stages.paths.search import PathRefinement
from otfs_torch.stages.schedules import MAX_STEPS
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.stages.symbols.propagation import run_rounds
from otfs_torch.support.precision import called
from otfs_torch.support.tensors import BLOCK_ELEMENTS, indices
from otfs_torch.waveform.domains import samples_of, to_frequency

_SECANT = 0.15  # The step, in units of the signal's RMS, over which an amplifier's slope is taken.


def _linearised(state: State, transmitter: Callable[[Tensor], Tensor]) -> WidelyLinearModel:
    """The response to a change of each symbol, by the transmitter's slopes at each of the present samples."""
    frame = state.frame
    samples = samples_of(frame, frame.place(state.symbols))
    by_real, by_imag = (
        (called(transmitter, samples, samples + step) - called(transmitter, samples, samples - step))[:, None]
        / (2 * _SECANT)
        for step in (_SECANT, 1j * _SECANT)
    )
    unit = torch.eye(frame.num_symbols, dtype=samples.dtype, device=samples.device)
    waves = samples_of(frame, frame.place(torch.cat([unit, 1j * unit]), pilot=False))
    return WidelyLinearModel(state.channel.propagate(to_frequency(frame, by_real * waves.real + by_imag * waves.imag)))


class DistortedDetection(Stage):
    """Expectation propagation on the transmitter linearised at the present symbols, in turns with path refinement.

    Other detectors only subtract the distortion. That fails for symbols that ride on a pilot's peaks, where an
    amplifier hardly responds to them: the samples then confirm whatever was believed. Without a transmitter, or on a
    frame too large for dense algebra, this stage does nothing.

    Args:
        passes: linearisations. A frame whose decisions stay the same takes no more.
        rounds, damping: of expectation propagation in each, which starts afresh.
    """

    detects = takes_array = True

    def __init__(self, passes: int = 4, rounds: int = 4, damping: float = 0.3) -> None:
        super().__init__()
        self.passes = whole("passes", passes, 1, MAX_STEPS)
        self.rounds = whole("rounds", rounds, 1, MAX_STEPS)
        self.damping = number("damping", damping, 0, 1)
        self.refine = PathRefinement(2)

    def _pass(self, state: State, transmitter: Callable[[Tensor], Tensor]) -> State:
        model = _linearised(state, transmitter)
        residual = state.residual
        state = state.with_noise(residual_noise(state))
        level = state.disturbance
        dampings = level.new_full((self.rounds, len(level)), self.damping)
        before = state.symbols
        state = run_rounds(state.afresh(), model, lambda m: residual - model.send(m - before), level, dampings)
        return state if state.is_field else self.refine(state)

    def forward(self, state: State) -> State:
        if (transmitter := state.transmitter) is None or state.frame.cells > DENSE_UP_TO or not state.frame.num_symbols:
            return state
        before = state
        live = torch.arange(len(state.samples), device=state.samples.device)
        for _ in range(self.passes):
            parts = live.split(max(1, BLOCK_ELEMENTS // (state.frame.cells * state.size)))
            after = State.concat([self._pass(state[rows], transmitter) for rows in parts])
            moved = ((after.llr > 0) != (state.llr[live] > 0)).any(1)
            state = state.put(live, after)
            live = live[indices(moved)]
            if not len(live):
                break
        return state.whitened_like(before)
