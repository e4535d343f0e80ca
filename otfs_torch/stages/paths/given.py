"""Checking paths that a receiver was given to start from."""

import torch

from otfs_torch.channel.paths import centred, uncentred
from otfs_torch.solvers.path_fit_compiled import fastest
from otfs_torch.stages.paths.search import path_fit
from otfs_torch.stages.state import State
from otfs_torch.stages.symbols.sites import Sites
from otfs_torch.tensors import inner

_CHANCE = 4.0, 2.0  # A refit gains less than the first, and the second for each gain, unless the given ones are wrong.


@torch.no_grad()
def with_likely_gains(state: State) -> State:
    """With gains fitted on the pilot where it contradicts the given ones. Those are otherwise the more exact."""
    paths = centred(state.frame, state.paths.strongest_first())
    if not (paths.gain.numel() and state.recall(Sites).whitening):  # Without it, the data would pass for a misfit.
        return state
    fit = path_fit(state)
    error = fit.samples - state.channel.send(torch.zeros_like(state.symbols))
    solution = fastest(fit, paths).refine(paths, 0)
    wrong = (
        inner(error, fit.whitening.solve(error)) - solution.cost
        > _CHANCE[0] + _CHANCE[1] * state.antennas * paths.count
    )
    return state.with_paths(uncentred(state.frame, paths.where(~wrong, solution.paths))) if wrong.any() else state
