"""Expectation propagation on the symbols, the covariance it leaves, and the noise level."""

import torch
from torch import Tensor, nn

from otfs_torch.errors import choice, whole
from otfs_torch.stages.linear import SOLVERS, linear_model
from otfs_torch.stages.schedules import Rule, Schedule
from otfs_torch.stages.state import State
from otfs_torch.stages.whitening import Whitening
from otfs_torch.tensors import abs2, energy
from otfs_torch.waveform import demodulate

_SURE = 1e-4  # The smallest site variance, as a share of the variance with which the symbol is observed.


def noise_floor(like: Tensor) -> float:
    """The lowest noise variance, on a frame of unit power, that this precision can work with."""
    return 1e-9 if like.dtype.to_real() == torch.float64 else 1e-5


class ExpectationPropagation(nn.Module):
    """Alternate between the linear model and the alphabet, each passing on only what the other lacks.

    With sites x ~ CN(m, v), each symbol is observed as z = m + H^H C^-1 (r - H m) / q in noise of variance
    1 / q - v, q = diag(H^H C^-1 H). The new site is the posterior on the alphabet divided by that Gaussian.

    Args:
        rounds: site updates in one call.
        damping: the share of the old site that is kept.
        inflation: the noise is taken as 1 + inflation paths / D times as strong, because paths fitted to these
            D symbols are both a little wrong and partial to them. None is for a known channel.
        solver: `dense` has a variance per symbol, `matrix_free` one per frame; `auto` goes by size.
    """

    def __init__(
        self, rounds: int = 2, damping: Rule = 0.3, inflation: Rule | None = None, solver: str = "auto"
    ) -> None:
        super().__init__()
        self.solver = choice("solver", solver, SOLVERS)
        self.damping = Schedule("damping", damping, "unit", whole("rounds", rounds, 1))
        self.inflation = None if inflation is None else Schedule("inflation", inflation)

    def forward(self, state: State) -> State:
        alphabet, model = state.frame.constellation, linear_model(state.channel, self.solver)
        mean, variance, noise = state.site_mean, state.site_var, state.disturbance
        if self.inflation is not None:
            noise = noise * (1 + self.inflation(state) * state.paths.count / state.frame.num_symbols)
        for damping in self.damping.each(state):
            pull, information = model.solve(state.samples - state.channel.send(mean), variance, noise)
            observed = mean + pull / information
            spread = (1 / information - variance).clamp(min=noise_floor(mean) / 100)
            symbols, doubt = alphabet.posterior(observed, spread)

            doubt = torch.maximum(model.pool(doubt), _SURE * spread.clamp(max=1))
            # A posterior wider than its observation would give a negative variance: keep the old site there.
            usable = doubt < 0.98 * spread
            ratio = doubt / torch.where(usable, spread - doubt, 1)
            weight = usable * (1 - damping)[:, None]
            mean = mean + weight * (symbols + ratio * (symbols - observed) - mean)
            variance = variance + weight * (ratio * spread - variance)
        llr = alphabet.llr(observed, spread)
        return state.replace(symbols=symbols, site_mean=mean, site_var=variance, equalised=observed, llr=llr)


class Interference(nn.Module):
    """The covariance C = noise I + H diag(v) H^H that paths are fitted in: exact, or else its diagonal."""

    def __init__(self, solver: str = "auto") -> None:
        super().__init__()
        self.solver = choice("solver", solver, SOLVERS)

    def forward(self, state: State) -> State:
        # Symbols fitted to a path that is not significant would go on to confirm it, so they start afresh.
        trusted = (state.paths.count > 0)[:, None]
        mean, variance = state.site_mean * trusted, torch.where(trusted, state.site_var, 1)
        whitening = linear_model(state.channel, self.solver).whitening(variance, state.disturbance)
        return state.replace(site_mean=mean, site_var=variance, whitening=whitening)


class GuardNoise(nn.Module):
    """A first, high guess of the noise level, from the lower quartile of the guard's power."""

    def forward(self, state: State) -> State:
        rows, columns = state.frame.around_pilot(state.frame.guard)
        power = abs2(demodulate(state.frame, state.samples)[:, rows, columns]).flatten(1)
        # The lower quartile of an exponential variable is 0.29 of its mean; a low guess would let noise pass for paths.
        guess = (power.quantile(0.25, dim=1) / 0.2).clamp(noise_floor(power), 1.5)
        if state.noise_known:
            return state.replace(disturbance=torch.maximum(guess / 3, state.noise_var))
        return state.replace(noise_var=guess, disturbance=guess)


class NoiseEstimate(nn.Module):
    """The energy that neither paths nor symbols explain, over its degrees of freedom.

    sigma^2 <- |sigma^2 C^-1 e|^2 / (sigma^2 tr C^-1), less two degrees for each path. A noise level that was
    given stays, and the detector works with the estimate only where that is clearly higher.
    """

    def forward(self, state: State) -> State:
        if state.whitening is None:
            left, freedom = Whitening(state.noise_var).noise_part(state.residual)
        else:
            left, freedom = state.whitening.noise_part(state.samples - state.channel.send(state.site_mean))
        freedom = torch.maximum(freedom - 2 * state.paths.count, freedom / 2)
        # With no significant path, all is noise.
        estimate = torch.where(state.paths.count > 0, left / freedom, energy(state.samples) / state.frame.cells)
        estimate = estimate.clamp(min=noise_floor(left))
        if state.noise_known:
            return state.replace(disturbance=torch.maximum(estimate / (1 + 2 * freedom.rsqrt()), state.noise_var))
        return state.replace(noise_var=estimate, disturbance=estimate)
