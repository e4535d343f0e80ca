"""Checking paths that a receiver was given to start from."""

import torch

from otfs_torch.channel.paths import centred, responses, uncentred
from otfs_torch.solvers.path_problem import GAIN_PRECISION, regularised
from otfs_torch.stages.state import State
from otfs_torch.stages.symbols.sites import Sites
from otfs_torch.support.tensors import gram
from otfs_torch.waveform.zak import by_antenna, pilot_spectrum

_CHANCE = 4.0, 2.0  # A refit gains less than the first, and the second for each gain, unless the given ones are wrong.


@torch.no_grad()
def with_likely_gains(state: State) -> State:
    """With gains fitted on the pilot where it contradicts the given ones. Those are otherwise the more exact."""
    frame, paths = state.frame, centred(state.frame, state.paths.strongest_first())
    whitening, slots = state.recall(Sites).whitening, paths.gain.shape[1]
    if not (slots and whitening):  # Without it, the data would pass for a misfit.
        return state
    pilot = state.through_response(pilot_spectrum(frame, state.samples))
    vectors, gains = (
        responses(frame, pilot, paths.delay, paths.doppler) * paths.active[..., None],
        paths.by_antenna().gain,
    )
    kept, removed = whitening.split(torch.cat([vectors, by_antenna(frame, state.samples) - gains @ vectors], 1))
    products = gram(kept) - gram(removed)
    pull = products[:, :slots, slots:]
    change = torch.linalg.solve_ex(regularised(products[:, :slots, :slots], GAIN_PRECISION), pull).result
    wrong = (pull.conj() * change).real.sum((1, 2)) > _CHANCE[0] + _CHANCE[1] * state.antennas * paths.count
    if not wrong.any():
        return state
    gains = gains + change.mT * wrong[:, None, None]
    fitted = paths.replace(gain=gains[:, 0]) if paths.gains is None else paths.with_gains(gains)
    return state.with_paths(uncentred(frame, fitted))
