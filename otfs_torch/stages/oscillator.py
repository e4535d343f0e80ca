"""The stage that takes an oscillator's phase noise out of the samples."""

import math

import torch
from torch import Tensor

from otfs_torch.channel.paths import centred
from otfs_torch.errors import number, whole
from otfs_torch.metrics.errors import expected_ber
from otfs_torch.solvers.linear import linear_model
from otfs_torch.solvers.path_atoms import signal_problem
from otfs_torch.solvers.phase_walk import VARIANCES, slow_excess
from otfs_torch.stages.noise import least_noise, residual_noise
from otfs_torch.stages.paths.problem import MODES, plain_covariance, walk_of, with_common_doppler
from otfs_torch.stages.paths.search import PathBirthDeath, PathRefinement
from otfs_torch.stages.schedules import MAX_STEPS
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.stages.symbols.distorted import DistortedDetection
from otfs_torch.stages.symbols.propagation import ExpectationPropagation
from otfs_torch.support.tensors import abs2, indices

_SCREEN_STRIDE = 6  # The second look tries every sixth variance: steps of a factor of 8.
# The first-order model is rough at first, so the first rounds count these shares of the power as its error. That drops
# the paths that stood in for the phase. Weak true ones are found again later.
_SLACK = (1e-2, 1e-3)
_SAME_DELAY = 0.3  # A path within this many bins of a stronger one's delay may stand in for phase noise.
_WEAK = 0.1  # It is suspect only under this share of that path's power.
_EXCESS = 2.0  # A residual is suspect if its slow phase stands out by this many deviations.


class OscillatorPhase(Stage):
    """r = exp(j phi) H s + noise, with phi a random walk whose linewidth is found from each frame.

    Without it, paths beside the true ones explain the phase. So the phase is fitted with the paths, as a term of the
    noise's covariance, and their deviations include the Doppler that a walk adds to all of them. The samples are then
    turned back, and the symbols detected again. A frame that is as likely without a walk is left as it is.

    Args:
        modes: of the walk, which reach half as many Doppler bins. A wide Doppler window adds to them.
        evidence: the logarithm of how much likelier a frame has to be with a walk.
        rounds: of fitting paths and phase, and detecting.
        least_ber: leave out frames that already expect a lower BER. That is for callers who need only the bits.
    """

    takes_array = True

    def __init__(self, modes: int = MODES, evidence: float = 5.0, rounds: int = 4, least_ber: float = 0.0) -> None:
        super().__init__()
        self.modes = whole("modes", modes, 1, 256)
        self.evidence = number("evidence", evidence, 0)
        self.rounds = whole("rounds", rounds, len(_SLACK) + 1, MAX_STEPS)
        self.least_ber = number("least_ber", least_ber, 0, 1)
        self.refiner = PathRefinement()
        self.searcher = PathBirthDeath(births=4, deaths=3)
        self.detector = ExpectationPropagation(rounds=3, inflation=4.0, afresh=True)
        self.distorted = DistortedDetection()

    @torch.no_grad()
    def _scores(self, state: State, variances: Tensor, slack: float = 0.0) -> tuple[Tensor, Tensor]:
        """-log p(r) and the noise's variance [B, G, L], for each of the `variances` and with 1 ... L paths kept."""
        frame = state.frame
        paths = centred(state.frame, state.channel.paths).strongest_first()
        walk, error = walk_of(state, state.disturbance + slack, self.modes)
        evidence = walk.evidence(frame, state.radiated, error, paths, variances)
        count = torch.arange(1, paths.gain.shape[1] + 1, device=error.device)
        noise = (evidence.misfit / state.size).clamp(min=least_noise(error)) + slack
        scores = state.size * noise.log() + evidence.freedom + self.searcher.level(state) * count
        noise = noise * state.size / (state.size - (state.antennas + 1) * count).clamp(min=state.size / 2)
        return torch.where(paths.active[:, None], scores, torch.inf).nan_to_num(torch.inf), noise

    def _round(self, state: State, slack: float) -> State:
        frame = state.frame
        variances = state.noise_var.new_tensor(VARIANCES)
        scores, noises = (values[:, 1:].flatten(1) for values in self._scores(state, variances, slack))
        best = scores.argmin(1, keepdim=True)
        paths = state.channel.paths.strongest_first()
        slots = paths.gain.shape[1]
        variance = variances[1 + best[:, 0] // slots]
        noise = noises.gather(1, best)[:, 0]
        if state.noise_known:
            noise = torch.maximum(noise, state.noise_var)

        walk, error = walk_of(state, noise, self.modes)
        samples = walk.response + error
        covariance = plain_covariance(state, noise).plus_real(walk.directions(variance))
        problem = signal_problem(frame, samples, state.radiated, covariance)
        state = state.with_paths(paths.only(torch.arange(slots, device=best.device) <= best % slots))
        state = self.searcher(self.refiner(state, problem), problem)
        # The paths have handed their share to the phase. A second step, at the new response, leaves less error.
        state = state.with_phase(walk.phase(samples - state.channel.propagate(state.signal), variance))
        walk, error = walk_of(state, noise, self.modes)
        linewidth = variance * frame.doppler_resolution / (2 * math.pi)
        state = state.with_phase(walk.phase(error, variance), linewidth)

        state = state.with_noise(residual_noise(state, walk.modes.shape[1] / 2))
        return self.detector(state) if frame.num_symbols else state

    @torch.no_grad()
    def _suspect(self, state: State) -> Tensor:
        """Whether [B] the residual shows a slow phase, or a weak path at another's delay may hide one."""
        paths = state.paths
        response = state.channel.propagate(state.signal)
        power = abs2(paths.gain)
        apart = (paths.delay[:, None] - paths.delay[..., None]).abs()
        shadows = (apart < _SAME_DELAY) & (power[:, None] < _WEAK * power[..., None]) & paths.active[:, None]
        excess = slow_excess(state.frame, self.modes, response, state.samples - response)
        unsure = expected_ber(state.llr) >= self.least_ber
        return (paths.count > 0) & unsure & (shadows.flatten(1).any(1) | (excess > _EXCESS))

    def forward(self, state: State) -> State:
        if not state.paths.count.any() or not len(rows := indices(self._suspect(state))):
            return state
        part = state[rows]
        if state.transmitter is not None:  # Symbols that an amplifier has hidden would pass for a walk.
            part = self.distorted(part)
        variances = state.noise_var.new_tensor(VARIANCES)
        scores = self._scores(part, torch.cat([variances[:1], variances[4::_SCREEN_STRIDE]]))[0].amin(2)
        likely = scores[:, 1:].amin(1) < scores[:, 0] - self.evidence
        if not len(rows := rows[likely]):
            return state
        part = part[indices(likely)]
        needed = scores[likely, 0] - self.evidence
        for slack in (*_SLACK, *[0.0] * (self.rounds - len(_SLACK))):
            part = self._round(part, slack)
        if (
            belief := part.belief
        ).equalised_var is not None:  # A few damped rounds leave the sites far too wide for a fit.
            pool = linear_model(part.channel, "auto" if part.antennas == 1 else "matrix_free").pool
            part = part.replace(
                belief=belief.observing(part.frame.constellation, belief.equalised, belief.equalised_var, pool)
            )
        part = part.replace(paths=with_common_doppler(part, part.paths)).whitened_like(state)
        better = indices(self._scores(part, variances)[0][:, 1:].amin((1, 2)) < needed)
        return state.put(rows[better], part[better])
