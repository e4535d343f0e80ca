"""The stage that decides, frame by frame, whether a few paths or a field explain the channel."""

import torch
from torch import Tensor

from otfs_torch.channel import EffectiveChannel
from otfs_torch.errors import flag
from otfs_torch.solvers.compiled_fit import fastest
from otfs_torch.solvers.fit import Fit, Problem
from otfs_torch.solvers.image_atoms import on_image
from otfs_torch.solvers.path_atoms import SignalAtoms, sources_of
from otfs_torch.stages.paths.problem import path_problem
from otfs_torch.stages.paths.search import PathBirthDeath, image_serves, with_fit
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.stages.symbols.known import KnownSymbols
from otfs_torch.stages.symbols.propagation import Interference
from otfs_torch.support.tensors import indices, inner

# A place that was searched for fits more of the noise than a coordinate that was only moved: about this much freedom.
_PLACE = 3
# The field has to win by so many thresholds. The symbols were fitted with it, and a frame that keeps it loses all its
# targets.
_MARGIN = 4
_LAST_STEPS = 16  # At high SNR, close paths that have not converged leave more than the field does.


def _cost(problem: Problem, field: EffectiveChannel) -> Tensor:
    assert isinstance(problem.atoms, SignalAtoms)
    error = problem.samples.flatten(1) - field.propagate(problem.atoms.spectrum)
    return inner(error, problem.covariance.solve(error))


class PathsOrField(Stage):
    """Search for paths, which become the channel unless the field is clearly the better estimate of it.

    Each is judged by Mallows' Cp: its whitened cost plus twice its degrees of freedom. A frame that keeps its field
    reports no targets, and skips the later stages of `finish`, but for those that declare `takes_field`. So does every
    frame of several transmitters.

    Args:
        false_alarm: the probability that noise alone yields a path in a frame.
        keeps_field: without it, every frame takes paths.
    """

    finds_paths = takes_array = takes_transmitters = True

    def __init__(self, false_alarm: float = 3e-3, keeps_field: bool = True) -> None:
        super().__init__()
        self.keeps_field = flag("keeps_field", keeps_field)
        self.searcher = PathBirthDeath(false_alarm, births=64, steps=4)

    def parted(self, state: State, wanted: Tensor | None = None) -> tuple[Tensor, State]:
        """Which frames [B] take paths, or else are `wanted` to, and all frames with theirs."""
        if not state.is_field or state.frame.transmitters > 1:
            return torch.full_like(state.has_channel, not state.is_field), state
        if wanted is not None and self.keeps_field and not wanted.any():
            return wanted, state
        is_unsure = state.frame.num_symbols and not state.holds(KnownSymbols)
        weighed = Interference("matrix_free")(state) if is_unsure else state
        problem, field = path_problem(weighed), EffectiveChannel(state.frame, state.channel.medium)
        lean = image_serves(weighed, any_alphabet=True)
        at_field = on_image(problem, field, state.channel) if lean else (problem, _cost(problem, field))
        wins, fit = self._contest(state, *at_field)
        # The image takes the spectrum to be even, which unscrambled data belie. A few paths are soon tried again.
        if lean and len(rows := indices(~wins & (2 * fit.sources.count < state.max_paths))):
            exact = self._contest(state[rows], problem[rows], _cost(problem, field)[rows])
            wins, fit = wins.index_put((rows,), exact[0]), fit.put(rows, exact[1])
        found = with_fit(weighed, fit, torch.full_like(state.noise_var, self.searcher.level(state)))
        return wins if wanted is None or not self.keeps_field else wanted, found

    def _contest(self, state: State, problem: Problem, cost: Tensor) -> tuple[Tensor, Fit]:
        """Whether [B] paths win against a field that leaves this `cost` [B], and those paths."""
        threshold = torch.full_like(state.noise_var, self.searcher.level(state))
        allowance = 2 * state.path_freedom.detach() + (_MARGIN if self.keeps_field else torch.inf) * threshold
        each = 2 * (state.antennas + _PLACE)
        most = (allowance / each + 1).clamp(max=state.max_paths)  # More paths could not win.
        fit = self.searcher.search(problem, sources_of(state.frame, state.paths), threshold, 0, most)
        with torch.no_grad():
            fit = fastest(problem, fit.sources).fit(fit.sources, _LAST_STEPS)
        fit = fit.replace(sources=problem.attach_gradients(fit.sources))
        return fit.cost + each * fit.sources.count < cost + allowance, fit

    def forward(self, state: State) -> State:
        """Outside a receiver's `finish`, a batch cannot part, so every frame takes paths."""
        return self.parted(state)[1]
