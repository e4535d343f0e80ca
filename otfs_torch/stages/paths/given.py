"""Checking paths that a receiver was given to start from."""

import torch

from otfs_torch.channel.paths import centred, uncentred
from otfs_torch.solvers.path_atoms import signal_problem, sources_of
from otfs_torch.stages.state import State
from otfs_torch.waveform.domains import pilot_spectrum

_CHANCE = 4.0, 2.0  # A refit gains less than the first, and the second for each gain, unless the given ones are wrong.


@torch.no_grad()
def with_likely_gains(state: State) -> State:
    """With gains fitted on the pilot where it contradicts the given ones. Those are otherwise the more exact."""
    frame, paths = state.frame, state.paths.strongest_first()
    if not (paths.gain.shape[1] and state.whitening):  # Without it, the data would pass for a misfit.
        return state
    pilot = state.through_response(pilot_spectrum(frame, state.samples).expand(len(state), -1))
    local = signal_problem(frame, state.samples, pilot, state.whitening).linearise(sources_of(frame, paths))
    wrong = local.fall > _CHANCE[0] + _CHANCE[1] * state.antennas * paths.count
    if not wrong.any():
        return state
    paths = centred(frame, paths)
    return state.with_paths(
        uncentred(frame, paths.with_gains(paths.all_gains + local.change.mT * wrong[:, None, None]))
    )
