"""The stage that drops the paths of a frame without a pilot."""

import torch

from otfs_torch.errors import number
from otfs_torch.stages.paths.search import detection_threshold
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import energy, inner


class PilotCheck(Stage):
    """Report no path in a frame whose pilot does not stand out of the samples' whole power.

    Symbols fitted to noise make any path look significant. The pilot cannot be fitted.

    Args:
        false_alarm: the probability that noise alone passes with one path.
    """

    def __init__(self, false_alarm: float = 1e-2) -> None:
        super().__init__()
        self.false_alarm = number("false_alarm", false_alarm, 1e-15, 0.2)

    def forward(self, state: State) -> State:
        if not state.frame.pilot_energy or state.is_field:
            return state
        with torch.no_grad():
            pilot = state.channel.send(torch.zeros_like(state.symbols))
            expected = energy(pilot) * energy(state.samples) / state.frame.cells
            level = detection_threshold(state.frame, self.false_alarm) + 2 * (state.paths.count - 1)
            seen = inner(pilot, state.samples).square() > level * expected
        return state.replace(paths=state.paths.only(seen[:, None]))
