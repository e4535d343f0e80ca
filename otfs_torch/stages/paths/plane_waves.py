"""The stage that uses an array's geometry to sharpen the paths."""

import torch
from scipy import special
from torch import nn

from otfs_torch.channel.paths import centring, uncentred
from otfs_torch.solvers.array_problem import ArrayProblem
from otfs_torch.stages.paths.search import path_problem
from otfs_torch.stages.state import State

_FALSE_REFUSAL = 1e-3  # The chance that noise makes true plane waves look like none.
_MOST_DEGREES = 10.0  # Past this deviation, near the ends of a line, an azimuth is not near enough to linear.


class PlaneWaves(nn.Module):
    """Fit delays, Dopplers and azimuths again with each path as one plane wave, which parts paths that lie close.

    A frame stays as it is unless that explains it as well as free gains do, so an array's own errors bias nothing.
    """

    takes_array = True

    def forward(self, state: State) -> State:
        frame, array, paths = state.frame, state.array, state.paths
        if array is None or not array.has_geometry or paths.gain_std is None:
            return state
        problem = path_problem(state)
        assert isinstance(problem, ArrayProblem)
        paths = array.with_directions(frame, paths, paths.gain_std)
        waves, rise = problem.as_plane_waves(paths.times(centring(frame, paths.delay, paths.doppler)), array)
        freedom = (array.elements - 1.5) * paths.count.clamp(min=1).cpu().numpy()
        agrees = rise < rise.new_tensor(special.gammainccinv(freedom, _FALSE_REFUSAL))
        assert waves.azimuth_std is not None
        agrees &= (waves.azimuth_std < _MOST_DEGREES).all(1)
        if state.linewidth_hz is not None:  # This fit knows nothing of an oscillator's phase.
            agrees &= torch.eq(state.linewidth_hz, 0)
        return state.replace(paths=uncentred(frame, waves).where(agrees, paths))
