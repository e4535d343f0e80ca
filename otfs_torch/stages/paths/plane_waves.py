"""The stage that uses an array's geometry to sharpen the paths."""

import math

import torch
from scipy import special

from otfs_torch.channel.paths import centring, uncentred
from otfs_torch.solvers.fit import Sources
from otfs_torch.solvers.image_atoms import on_image
from otfs_torch.solvers.path_atoms import PathAtoms, PlaneWaveAtoms, sources_of
from otfs_torch.stages.paths.problem import path_problem, with_common_doppler
from otfs_torch.stages.paths.search import image_serves, operator_of
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State

_FALSE_REFUSAL = 1e-3  # The chance that noise makes true plane waves look like none.
_STEPS = 3  # The free gains start so near the solution that this many steps are enough.
_MOST_DEGREES = 10.0  # Past this deviation, near the ends of a line, an azimuth is not near enough to linear.


class PlaneWaves(Stage):
    """Fit delays, Dopplers and azimuths again with each path as one plane wave, which parts paths that lie close.

    A frame stays as it is unless that explains it as well as free gains do, so an array's own errors bias nothing.
    """

    takes_array = True

    def forward(self, state: State) -> State:
        frame, array, paths = state.frame, state.array, state.paths
        if array is None or not array.has_geometry or paths.gain_std is None:
            return state
        problem = path_problem(state)
        paths = array.with_directions(frame, paths, paths.gain_std)
        if image_serves(state):
            problem = on_image(problem, operator_of(state, state.paths), state.channel)[0]
        assert isinstance(problem.atoms, PathAtoms) and paths.azimuth is not None
        free = sources_of(frame, paths)
        with torch.no_grad():
            local = problem.linearise(free)
            free_cost = local.cost - (problem.newton_step(local) * local.descent).sum(1)
        problem = problem.replace(
            samples=problem.samples.flatten(1)[:, None], atoms=PlaneWaveAtoms(problem.atoms, array)
        )
        gain = (free.gains * array.steering(frame, paths.azimuth).conj()).sum(1, keepdim=True) / math.sqrt(
            array.elements
        )
        fit = problem.fit(Sources(torch.cat([free.theta, paths.azimuth[:, None]], 1), gain, free.active), _STEPS)
        delay, doppler, azimuth = problem.attach_gradients(fit.sources).theta.unbind(1)
        delay_std, doppler_std, azimuth_std = fit.theta_std.unbind(1)
        waves = paths.times(centring(frame, paths.delay, paths.doppler)).replace(
            delay=delay,
            doppler=doppler,
            azimuth=(azimuth + 180).remainder(360) - 180,
            delay_std=delay_std,
            doppler_std=doppler_std,
            azimuth_std=azimuth_std,
        )
        freedom = (array.elements - 1.5) * paths.count.clamp(min=1).cpu().numpy()
        agrees = fit.cost - free_cost < free_cost.new_tensor(special.gammainccinv(freedom, _FALSE_REFUSAL))
        agrees &= (azimuth_std < _MOST_DEGREES).all(1)
        waves = with_common_doppler(state, uncentred(frame, waves).only(paths.active))
        return state.replace(paths=waves.where(agrees, paths))
