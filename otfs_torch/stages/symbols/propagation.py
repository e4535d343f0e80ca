"""Expectation propagation on the symbols, and the covariance that it leaves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor

from otfs_torch.errors import choice, flag, number, whole
from otfs_torch.solvers import shared_cells as cells
from otfs_torch.solvers.dense import DenseModel, WidelyLinearModel
from otfs_torch.solvers.linear import DENSE_UP_TO, SOLVERS, JointModel, MatrixFreeModel, linear_model
from otfs_torch.stages.belief import CellViews
from otfs_torch.stages.memory import Memory
from otfs_torch.stages.noise import least_noise
from otfs_torch.stages.schedules import MAX_STEPS, Counts, Rule, Schedule
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import widest

# A warm detector damps symbols less once their mean variance is under this. Measured: at 0.05 it makes a tenth more
# errors, and without it the paths at 35 dB are 2 dB worse.
_VARIANCE_TO_DAMP = 0.005
# A lean solve ends when a symbol's error is this share of the deviation with which it is observed.
_LEAN_TOLERANCE = 0.03
_COLD_STEPS = 40
_WARM_STEPS = 3


@dataclass(frozen=True, eq=False)
class LinearEstimate(Memory):
    """The linear model's last posterior `mean` of the symbols [B, D], and the degrees of `freedom` [B] that it took."""

    mean: Tensor
    freedom: Tensor

    @classmethod
    def initial(cls, state: State) -> Self:
        """For a detector without a linear model, whose soft symbols take about as much as they are unsure."""
        belief = state.belief
        if belief.equalised_var is None or belief.symbol_var is None:
            return cls(belief.symbols, torch.zeros_like(state.noise_var))
        if belief.views is not None:
            share = belief.views.precision @ belief.site_covariance(state.frame)
            if state.frame.cells_alike:  # The sites are then extrinsic, and not the posterior itself.
                share = torch.linalg.solve_ex(share + torch.eye(share.shape[-1], device=share.device), share).result
            return cls(
                belief.symbols, cells.diagonals(state.frame, share).mean(1).clamp(0, 1) * state.frame.num_symbols
            )
        # Each symbol needs its own variance, as those in a fade are unsure and the others take nothing.
        _, variance = state.frame.constellation.posterior(belief.equalised, belief.equalised_var, belief.prior)
        return cls(belief.symbols, (variance / belief.equalised_var).sum(1).clamp(max=state.frame.num_symbols))


@dataclass(frozen=True, eq=False)
class ChannelFit(Memory):
    """What a detector has to know of a channel that was fitted to the present sites, for each symbol [B, D or 1].

    Attributes:
        leverage: the share of a site's error that the channel has absorbed. Left in, it would confirm the site.
        noise_factor: the noise and the channel's error at the symbol, over the state's `disturbance`.
    """

    leverage: Tensor
    noise_factor: Tensor

    @classmethod
    def initial(cls, state: State) -> Self:
        none = torch.zeros_like(state.noise_var)[:, None]
        return cls(none, none + 1)


@dataclass(frozen=True, eq=False)
class UnevenNoise(Memory):
    """A factor on the variance of each symbol [B, D]. Only the LLRs use it, as sites that share a variance cannot."""

    ragged = False

    factor: Tensor
    slip: float = 0.0

    @classmethod
    def initial(cls, state: State) -> Self:
        return cls(torch.ones_like(state.site_var))

    def limited(self, llr: Tensor) -> Tensor:
        """At any SNR, a whole row of wrong symbols may have passed for interference. The `llr` allow for that."""
        most = (
            -(self.slip * (1 - 1 / self.factor) ** 3 + 1e-30)
            .log()
            .repeat_interleave(llr.shape[1] // self.factor.shape[1], 1)
        )
        return torch.where(most < 60, llr.clamp(-most, most), llr)


def _on_fitted_paths(state: State, solver: str) -> str:
    """What `auto` means when the paths were fitted to these same symbols.

    Under a spread pilot, a variance for each symbol lets wrong decisions and wrong paths confirm each other. With
    several antennas the symbols are seen so evenly that it gains nothing.
    """
    has_spread_pilot = state.frame.pilot_on_data and state.frame.transform.cells_alike
    return "matrix_free" if solver == "auto" and (has_spread_pilot or state.antennas > 1) else solver


def _damping_for(damping: Tensor, warm: bool, posterior_var: Tensor) -> Tensor:
    """The `damping` [B]. A `warm` detector has less of it where the `posterior_var` [B, D] is nearly zero."""
    return damping * (posterior_var.mean(1) / _VARIANCE_TO_DAMP).clamp(max=1) if warm else damping


def _without_outliers(pool: Callable[[Tensor], Tensor], equalised_var: Tensor, posterior_var: Tensor) -> Tensor:
    """The `posterior_var` [B, D] after `pool`, capped so that each site has at least half of the frame's mean weight.

    A site's weight is 1 - posterior_var / equalised_var. As that nears zero, its mean lies far off the alphabet. A
    detector bears that, but paths that are fitted to such a site shrink, and the rounds may never converge.
    """
    posterior_var = pool(posterior_var)
    mean_share = (posterior_var / equalised_var).mean(1, keepdim=True)
    return torch.minimum(posterior_var, equalised_var * (1 + mean_share) / 2)


def run_rounds(
    state: State,
    model: DenseModel | MatrixFreeModel | WidelyLinearModel,
    error_of: Callable[[Tensor], Tensor],
    noise: Tensor,
    dampings: Tensor,
    warm: bool = False,
    capped: bool = False,
) -> State:
    """A round for each of the `dampings` [rounds, B]. `error_of` gives the samples less some symbols' response.

    With `warm`, a matrix-free solve starts at the last posterior mean. Expectation propagation makes the linear model's
    mean agree with that, so little is left to solve. `capped` suits sites that paths will be fitted to.
    """
    alphabet = state.frame.constellation
    belief = state.belief.replace(site_var=model.pool(state.site_var))

    fit = state.recall(ChannelFit)

    for damping in dampings:
        mean, variance = belief.site_mean, belief.site_var
        if warm and isinstance(model, MatrixFreeModel):
            pull, information = model.solve(error_of(belief.symbols), variance, noise, belief.symbols - mean)
        else:
            pull, information = model.solve(error_of(mean), variance, noise)
        equalised = mean + pull / (information * (1 - fit.leverage))
        equalised_var = ((1 / information - variance) * fit.noise_factor).clamp(min=least_noise(mean) / 100)
        pool = partial(_without_outliers, model.pool, equalised_var) if capped else model.pool
        belief = belief.observing(alphabet, equalised, equalised_var, pool, partial(_damping_for, damping, warm))
    uneven = state.recall(UnevenNoise) if state.holds(UnevenNoise) else None
    llr = alphabet.llr(equalised, equalised_var * (uneven.factor if uneven is not None else 1), belief.prior)
    state = state.replace(belief=belief.replace(llr=uneven.limited(llr) if uneven is not None else llr))
    return state.remember(LinearEstimate(mean + variance * pull, (variance * information).sum(1)))


def run_joint_rounds(
    state: State, model: JointModel, error_of: Callable[[Tensor], Tensor], noise: Tensor, dampings: Tensor, warm: bool
) -> State:
    """The same for several transmitters, whose symbols in a cell are detected together."""
    frame = state.frame
    belief = state.belief
    fit = state.recall(ChannelFit)

    for damping in dampings:
        mean = belief.site_mean
        covariance = widest(belief.site_covariance(frame))
        guess = belief.symbols if warm else mean
        change, precision = model.solve_jointly(error_of(guess), covariance, noise, guess - mean if warm else None)
        site_precision = torch.linalg.inv_ex(covariance).inverse
        unbiased = widest(cells.by_cell(frame, change / (1 - fit.leverage)))
        eta = cells.times(frame, precision, widest(cells.by_cell(frame, mean)) + unbiased)
        views = CellViews(eta + cells.times(frame, site_precision, unbiased), precision)
        if fit.noise_factor.shape[1] > 1:
            factor = cells.by_cell(frame, fit.noise_factor).amax(2, keepdim=True)
            views = CellViews(views.eta / factor, precision / factor[..., None])
        belief, llr = belief.observing_cells(frame, views.to(mean), partial(_damping_for, damping, warm))
    if state.holds(UnevenNoise):
        llr = llr / state.recall(UnevenNoise).factor.repeat_interleave(frame.constellation.bits_per_symbol, 1)
    state = state.replace(belief=belief.replace(llr=llr))
    if not frame.cells_alike:  # The sites have seen this noise already, so the linear mean would fit it twice.
        return state.remember(LinearEstimate.initial(state))
    taken = cells.diagonals(frame, torch.linalg.solve_ex(site_precision + precision, precision).result)
    return state.remember(LinearEstimate(mean + change, taken.sum(1).to(noise)))


class ExpectationPropagation(Stage):
    """Alternate between the linear model and the alphabet, each passing on only what the other lacks.

    With sites x ~ CN(m, v), each symbol is observed as z = m + H^H C^-1 (r - H m) / q in noise of variance
    1 / q - v, q = diag(H^H C^-1 H). The new site is the posterior on the alphabet divided by that Gaussian.

    Args:
        rounds: site updates in one call.
        damping: the share of the old site that is kept.
        inflation: the noise is taken as 1 + inflation paths / D times as strong, because paths fitted to these
            D symbols are both a little wrong and partial to them. None is for a known channel.
        solver: `dense` has a variance per symbol, `matrix_free` one per frame; `auto` goes by size.
        tolerance: the relative residual at which conjugate gradients end. 0 takes all steps.
        steps: the most of those, or a list with a number for each layer. None is 40, or from a warm start 3 for every
            two bits of a symbol.
        afresh: forget the sites, which hold on to decisions that were made with a worse channel.
        warm: start conjugate gradients at the last symbols.
        lean_steps: past 256 cells of OTFS, start warm in single precision, and take at most so many steps for every
            two bits of a symbol.
        capped: limit the variance of the most doubtful symbols, which pull down the gains of paths fitted to them.
            Symbols that share one variance, or a cell with other transmitters, have none to limit.
    """

    detects = takes_array = takes_transmitters = takes_prior = True

    def __init__(
        self,
        rounds: int = 2,
        damping: Rule = 0.3,
        inflation: Rule | None = None,
        solver: str = "auto",
        tolerance: float = 1e-3,
        steps: int | Sequence[int] | None = None,
        afresh: bool = False,
        lean_steps: int | None = None,
        warm: bool = False,
        capped: bool = True,
    ) -> None:
        super().__init__()
        self.solver = choice("solver", solver, SOLVERS)
        self.tolerance = number("tolerance", tolerance, 0, 1)
        self.steps = None if steps is None else Counts("steps", steps, 1)
        self.afresh = flag("afresh", afresh)
        self.warm = flag("warm", warm)
        self.capped = flag("capped", capped)
        self.lean_steps = None if lean_steps is None else whole("lean_steps", lean_steps, 1, MAX_STEPS)
        self.damping = Schedule("damping", damping, "unit", whole("rounds", rounds, 1, MAX_STEPS))
        self.inflation = None if inflation is None else Schedule("inflation", inflation)

    def _most_steps(self, state: State, lean: bool) -> int:
        bit_pairs = max(state.frame.constellation.bits_per_symbol // 2, 1)
        if lean and self.lean_steps:
            return self.lean_steps * bit_pairs
        if self.steps:
            return self.steps(state)
        return _WARM_STEPS * bit_pairs if self.warm else _COLD_STEPS

    def forward(self, state: State) -> State:
        state = state.afresh() if self.afresh else state
        frame, channel, samples = state.frame, state.channel, state.linear_samples
        solver = self.solver
        noise = state.disturbance
        if self.inflation is not None:
            solver = _on_fitted_paths(state, solver)
            noise = noise * (1 + self.inflation(state) * state.paths.count / frame.num_symbols)

        large = frame.cells > DENSE_UP_TO and frame.cells_alike and frame.transmitters == 1
        lean = bool(self.lean_steps) and large and solver != "dense"
        if lean:
            channel, samples = channel.to(torch.float32), samples.to(torch.complex64)
        tolerance = _LEAN_TOLERANCE if lean and self.tolerance else self.tolerance
        model = linear_model(channel, solver, True, tolerance, self._most_steps(state, lean))

        def error_of(symbols: Tensor) -> Tensor:
            return samples - channel.send(symbols.to(samples))

        if isinstance(model, JointModel):
            return run_joint_rounds(state, model, error_of, noise, self.damping.each(state), self.warm)
        return run_rounds(state, model, error_of, noise, self.damping.each(state), self.warm or lean, self.capped)


class Interference(Stage):
    """The covariance C = noise I + H diag(v) H^H that paths are fitted in: exact, or else its diagonal."""

    detects = True

    def __init__(self, solver: str = "auto") -> None:
        super().__init__()
        self.solver = choice("solver", solver, SOLVERS)
        self.takes_array = self.solver != "dense"

    def forward(self, state: State) -> State:
        # Symbols fitted to a path that is not significant would go on to confirm it, so they start afresh.
        trusted = state.has_channel[:, None]
        mean = state.site_mean * trusted
        variance = torch.where(trusted, state.site_var, 1)
        model = linear_model(state.channel, _on_fitted_paths(state, self.solver))
        belief = state.belief.replace(site_mean=mean, site_var=variance, symbol_var=None)
        return state.replace(belief=belief, whitening=model.covariance(variance, state.disturbance))
