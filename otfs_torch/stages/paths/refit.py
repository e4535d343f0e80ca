"""Least-squares gains for given positions."""

import torch

from otfs_torch.channel import Paths
from otfs_torch.channel.paths import responses, uncentred
from otfs_torch.stages.paths.search import with_paths_of_field
from otfs_torch.stages.schedules import Rule, Schedule
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import gram


class GainRefit(Stage):
    """Undo the threshold's bias: g = (A^H A + ridge sigma^2 I)^-1 A^H r, with A the responses of the paths."""

    def __init__(self, ridge: Rule = 1.0) -> None:
        super().__init__()
        self.ridge = Schedule("ridge", ridge)

    def forward(self, state: State) -> State:
        state = with_paths_of_field(state)
        frame, paths = state.frame, state.paths
        atoms = responses(frame, state.radiated, paths.delay, paths.doppler)
        atoms = atoms * paths.active[..., None]
        # The floor keeps coinciding atoms solvable in this precision.
        ridge = self.ridge(state) * state.noise_var + 100 * frame.cells * torch.finfo(atoms.dtype).eps
        matrix = gram(atoms) + torch.diag_embed(ridge[:, None].expand(paths.delay.shape))
        gain = torch.linalg.solve_ex(matrix, (atoms @ state.samples.conj()[..., None]).conj()).result[..., 0]
        return state.with_paths(uncentred(frame, Paths(gain, paths.delay, paths.doppler, paths.active)))
