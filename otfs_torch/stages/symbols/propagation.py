"""Expectation propagation on the symbols, and the covariance that it leaves."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from otfs_torch.errors import choice, flag, number, whole
from otfs_torch.solvers.linear import (
    DENSE_UP_TO,
    SOLVERS,
    DenseModel,
    MatrixFreeModel,
    WarmModel,
    WidelyLinearModel,
    linear_model,
)
from otfs_torch.stages.noise import least_noise
from otfs_torch.stages.schedules import MAX_STEPS, Rule, Schedule
from otfs_torch.stages.state import State

# A lean detector damps symbols less once their mean variance is under this. Measured: at 0.05 it makes a tenth more
# errors, and without it the paths at 35 dB are 2 dB worse.
_DOUBT_TO_DAMP = 0.005


def _on_fitted_paths(state: State, solver: str) -> str:
    """What `auto` means when the paths were fitted to these same symbols.

    Under a spread pilot, a variance for each symbol lets wrong decisions and wrong paths confirm each other. With
    several antennas the symbols are seen so evenly that it gains nothing.
    """
    spread = state.frame.pilot_on_data and state.frame.transform.cells_alike
    return "matrix_free" if solver == "auto" and (spread or state.antennas > 1) else solver


def run_rounds(
    state: State,
    model: DenseModel | MatrixFreeModel | WidelyLinearModel,
    error_of: Callable[[Tensor], Tensor],
    noise: Tensor,
    dampings: Tensor,
) -> State:
    """A round for each of the `dampings` [rounds, B]. `error_of` gives the samples less some symbols' response."""
    alphabet, belief = state.frame.constellation, state.belief.replace(site_var=model.pool(state.site_var))

    def kept(doubt: Tensor) -> Tensor:
        return damping * (doubt[:, 0] / _DOUBT_TO_DAMP).clamp(max=1) if isinstance(model, WarmModel) else damping

    for damping in dampings:  # noqa: B007 (`kept` reads it)
        mean, variance = belief.site_mean, belief.site_var
        if isinstance(model, WarmModel):
            pull, information = model.solve_from(belief.symbols, mean, variance, noise)
        else:
            pull, information = model.solve(error_of(mean), variance, noise)
        seen, spread = mean + pull / information, (1 / information - variance).clamp(min=least_noise(mean) / 100)
        belief = belief.observing(alphabet, seen, spread, model.pool, kept)
    return state.replace(belief=belief.replace(llr=alphabet.llr(seen, spread, belief.prior)))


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
        tolerance, steps: the relative residual and the most steps of conjugate gradients. 0 takes all steps.
        afresh: forget the sites, which hold on to decisions that were made with a worse channel.
        lean_steps: past 256 cells of OTFS, start from the last symbols in single precision, and take at most so many
            steps for every two bits of a symbol.
    """

    detects = takes_array = takes_transmitters = takes_prior = True

    def __init__(
        self,
        rounds: int = 2,
        damping: Rule = 0.3,
        inflation: Rule | None = None,
        solver: str = "auto",
        tolerance: float = 1e-3,
        steps: int = 40,
        afresh: bool = False,
        lean_steps: int | None = None,
    ) -> None:
        super().__init__()
        self.tolerance, self.steps = number("tolerance", tolerance, 0, 1), whole("steps", steps, 1, MAX_STEPS)
        self.solver, self.afresh = choice("solver", solver, SOLVERS), flag("afresh", afresh)
        self.lean_steps = None if lean_steps is None else whole("lean_steps", lean_steps, 1, MAX_STEPS)
        self.damping = Schedule("damping", damping, "unit", whole("rounds", rounds, 1, MAX_STEPS))
        self.inflation = None if inflation is None else Schedule("inflation", inflation)

    def forward(self, state: State) -> State:
        solver = self.solver if self.inflation is None else _on_fitted_paths(state, self.solver)
        model = linear_model(state.channel, solver, True, self.tolerance, self.steps)
        state, samples = state.afresh() if self.afresh else state, state.linear_samples
        if self.lean_steps and type(model) is MatrixFreeModel and state.frame.cells > DENSE_UP_TO:
            model = WarmModel(
                state.channel,
                samples,
                self.lean_steps * max(state.frame.constellation.bits_per_symbol // 2, 1),
                not self.tolerance,
            )
        noise = state.disturbance
        if self.inflation is not None:
            noise = noise * (1 + self.inflation(state) * state.paths.count / state.frame.num_symbols)
        return run_rounds(state, model, lambda m: samples - state.channel.send(m), noise, self.damping.each(state))


class Interference(nn.Module):
    """The covariance C = noise I + H diag(v) H^H that paths are fitted in: exact, or else its diagonal."""

    detects = True

    def __init__(self, solver: str = "auto") -> None:
        super().__init__()
        self.solver = choice("solver", solver, SOLVERS)
        self.takes_array = self.solver != "dense"

    def forward(self, state: State) -> State:
        # Symbols fitted to a path that is not significant would go on to confirm it, so they start afresh.
        trusted = state.has_channel[:, None]
        mean, variance = state.site_mean * trusted, torch.where(trusted, state.site_var, 1)
        model = linear_model(state.channel, _on_fitted_paths(state, self.solver))
        belief = state.belief.replace(site_mean=mean, site_var=variance, doubt=None)
        return state.replace(belief=belief, whitening=model.covariance(variance, state.disturbance))
