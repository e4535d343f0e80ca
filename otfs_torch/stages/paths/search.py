"""Maximum-likelihood paths: their joint refinement, and their birth and death."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.channel import EffectiveChannel, Paths
from otfs_torch.channel.medium import Rays
from otfs_torch.errors import InputError, flag, number, positive, whole
from otfs_torch.solvers.compiled_fit import CompiledProblem, fastest
from otfs_torch.solvers.fit import Fit, Problem, Sources
from otfs_torch.solvers.image_atoms import field_problem, on_image, suits_image
from otfs_torch.solvers.path_atoms import SignalAtoms, paths_of, sources_of
from otfs_torch.solvers.thresholds import peak_threshold
from otfs_torch.stages.field.maps import FieldMemory
from otfs_torch.stages.interference.cancel import InterferenceSite
from otfs_torch.stages.memory import Memory
from otfs_torch.stages.paths.problem import path_problem
from otfs_torch.stages.schedules import Rule, Schedule
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import indices, inner
from otfs_torch.waveform import Frame

# A grid point or Wald's statistic only estimates what a refit finds; so much off is still worth one.
_BIRTH_MARGIN = 0.6
_DEATH_MARGIN = 2.0
_MISS = 3.0  # The channel's image is trusted while the cost that it predicts is within this much of the exact one,
_SHARE_MISSED = 0.25  # plus this share of the change in cost.
# In the first rounds, paths may also do better than the image predicted. Later rounds fit them again.
_ROUGH_ROUNDS = 2
MAX_SEARCH_SIZE = 1 << 24  # Cells times the delay window's width.


def detection_threshold(frame: Frame, false_alarm: float, antennas: int = 1) -> float:
    """The fall in whitened cost that noise alone exceeds, anywhere in the window, with this probability."""
    width, height = (high - low for low, high in frame.window)
    return peak_threshold(width, height, false_alarm, antennas)


def image_serves(state: State, any_alphabet: bool = False) -> bool:
    """Whether a lean search runs on an image of the channel."""
    is_white = (state.whitening is None or state.whitening.low_rank is None) and not state.holds(InterferenceSite)
    return is_white and suits_image(state.frame, any_alphabet)


def operator_of(state: State, paths: Paths) -> EffectiveChannel:
    """The channel of these `paths` without the radio's response: the state's own, if that is just them."""
    own = isinstance(medium := state.channel.medium, Rays) and medium.rays is paths and state.response is None
    return state.channel if own else EffectiveChannel(state.frame, paths)


class PathRefinement(Stage):
    """Move all paths jointly to the minimum of the whitened cost, and give each its standard deviations.

    Args:
        lean: do nothing where a lean `PathBirthDeath` refines them anyway.
    """

    finds_paths = takes_array = True

    def __init__(self, steps: int = 4, lean: bool = False) -> None:
        super().__init__()
        self.steps = whole("steps", steps)
        self.lean = flag("lean", lean)

    def forward(self, state: State, problem: Problem | None = None) -> State:
        state = with_paths_of_field(state)
        if self.lean and image_serves(state):
            return state
        problem = path_problem(state) if problem is None else problem
        start = sources_of(state.frame, state.paths).strongest_first()
        fit = fastest(problem, start).fit(start, self.steps)
        return state.with_paths(paths_of(state.frame, fit.replace(sources=problem.attach_gradients(fit.sources))))


@dataclass(frozen=True, eq=False)
class Probation(Memory):
    """Whether the last search lowered its threshold [B], so that some paths are only `on_trial`."""

    on_trial: Tensor

    @classmethod
    def initial(cls, state: State) -> Self:
        return cls(torch.zeros_like(state.noise_var, dtype=torch.bool))


class PathBirthDeath(Stage):
    """Drop paths whose removal costs less than a threshold, then add paths that gain more than it.

    A frame left with no path is still equalised with its best candidate, which is not reported.

    Args:
        false_alarm: the probability that noise alone yields a path in a frame. It sets the threshold.
        threshold: a factor on that threshold. Its gradient is that of a sigmoid in place of the decision.
        births, deaths: the most of each in one call.
        steps: of Levenberg-Marquardt after each change.
        oversampling: candidates a bin.
        spread_start: under a spread pilot, factors on the threshold in the first layers. There the data still hide
            every path, and only paths on trial let them be detected.
        lean: past 256 cells, refine and search on an image of the channel, at a cost that hardly grows with the frame.
    """

    finds_paths = takes_array = True

    def __init__(
        self,
        false_alarm: float = 3e-3,
        threshold: Rule = 1.0,
        births: int = 3,
        deaths: int = 2,
        steps: int = 6,
        oversampling: int = 2,
        spread_start: Sequence[float] = (),
        lean: bool = False,
    ) -> None:
        super().__init__()
        self.false_alarm = number("false_alarm", false_alarm, 1e-15, 0.2)
        self.threshold = Schedule("threshold", threshold)
        self.spread_start = [positive("spread_start", factor) for factor in spread_start]
        self.lean = flag("lean", lean)
        self.births = whole("births", births)
        self.deaths = whole("deaths", deaths)
        self.steps = whole("steps", steps)
        self.oversampling = whole("oversampling", oversampling, 1, 8)

    def check(self, frame: Frame) -> None:
        """Refuse a window that would take too long to search."""
        if (width := frame.delay_window[1] - frame.delay_window[0]) * frame.cells > MAX_SEARCH_SIZE:
            raise InputError(
                f"a frame.delay_window of {width:g} bins is past the search's limit of "
                f"{MAX_SEARCH_SIZE // frame.cells} for a grid of {frame.cells} cells"
            )

    def level(self, state: State) -> float:
        """The fall in whitened cost that a path has to bring."""
        frame = state.frame
        level = detection_threshold(state.frame, self.false_alarm, state.antennas)
        if state.noise_known:
            return level
        # The tail of an F statistic, with the guard as the sample of the noise.
        quiet = max(state.antennas * (frame.cells - frame.num_symbols if frame.has_guard else frame.cells / 2), level)
        return quiet * math.expm1(level / quiet)

    def forward(self, state: State, problem: Problem | None = None, least: Tensor | None = None) -> State:
        """Another stage may bring a `problem` of its own, and the `least` [B] that the threshold can be."""
        state = with_paths_of_field(state)
        frame = state.frame
        problem = path_problem(state) if problem is None else problem
        level = self.level(state)
        if frame.pilot_on_data and self.spread_start:
            on_trial = state.layer < len(self.spread_start)
            level *= self.spread_start[state.layer] if on_trial else 1
            state = state.remember(Probation(torch.full_like(state.noise_var, on_trial, dtype=torch.bool)))
        threshold = self.threshold(state) * level
        threshold = threshold if least is None else torch.maximum(threshold, least)
        if self.lean and image_serves(state):
            return self._lean(state, problem, threshold)
        return with_fit(state, self._searched(problem, state, threshold, 0), threshold)

    @torch.no_grad()
    def search(
        self, problem: Problem, start: Sources, threshold: Tensor, first_steps: int, max_paths: Tensor | int
    ) -> Fit:
        """Refine the `start` by so many `first_steps`, then drop and add paths."""
        start = start.strongest_first()
        search = fastest(problem, start)
        level = _Level(threshold, problem.size)
        return self._grow(search, self._prune(search, search.fit(start, first_steps), level), level, max_paths)

    def _searched(self, problem: Problem, state: State, threshold: Tensor, first_steps: int) -> Fit:
        fit = self.search(problem, sources_of(state.frame, state.paths), threshold, first_steps, state.max_paths)
        return fit.replace(sources=problem.attach_gradients(fit.sources))

    def _lean(self, state: State, problem: Problem, threshold: Tensor) -> State:
        """Search on the image, and again on the samples wherever the exact cost belies the image's."""
        image, before = on_image(problem, operator_of(state, state.paths), state.channel)
        fit = self._searched(image, state, threshold, self.steps)
        found = with_fit(state, fit, threshold, rescaled=True)
        with torch.no_grad():
            assert isinstance(problem.atoms, SignalAtoms)
            response = operator_of(found, found.channel.paths).propagate(problem.atoms.spectrum)
            error = problem.samples.flatten(1) - response
            miss = inner(error, problem.covariance.solve(error)) - fit.cost
            miss = miss if state.layer < _ROUGH_ROUNDS else miss.abs()
            rows = indices(miss > _MISS + _SHARE_MISSED * (before - fit.cost).abs())
        if not len(rows):
            return found
        exact = self._searched(problem[rows], state[rows], threshold[rows], self.steps)
        return with_fit(state, fit.put(rows, exact), threshold, rescaled=True)

    def _prune(self, problem: Problem | CompiledProblem, fit: Fit, level: "_Level") -> Fit:
        trying = torch.ones_like(fit.cost, dtype=torch.bool)
        for _ in range(self.deaths):
            sources = fit.sources
            needed = level(fit.cost)
            least, slot = torch.where(sources.active, fit.significance, torch.inf).min(1)
            rows = indices(trying & (least < _DEATH_MARGIN * needed) & (sources.count > 1))
            if not len(rows):
                break
            others = torch.arange(sources.active.shape[1], device=slot.device) != slot[rows, None]
            trial = problem[rows].fit(sources[rows].only(others).strongest_first(), self.steps)
            fit, trying = _accept(fit, trial, rows, trial.cost - fit.cost[rows] < needed[rows])
        return fit

    def _grow(self, problem: Problem | CompiledProblem, fit: Fit, level: "_Level", max_paths: Tensor | int) -> Fit:
        trying = torch.ones_like(fit.cost, dtype=torch.bool)
        for _ in range(self.births):
            rows = indices(trying & (fit.sources.count < max_paths))
            if not len(rows):
                break
            now = fit[rows]
            part = problem if len(rows) == len(trying) else problem[rows]
            score, theta = part.best_candidate(now.sources, self.oversampling)
            worth = indices((score > _BIRTH_MARGIN * level(now.cost - score, rows)) | (now.sources.count == 0))
            if not len(worth):
                break
            rows, now = rows[worth], now[worth]
            trial = part[worth].fit(now.sources.with_new(theta[worth]).strongest_first(), self.steps)
            gained = now.cost - trial.cost > level(trial.cost, rows)
            fit, trying = _accept(fit, trial, rows, gained | (now.sources.count == 0))
        return fit


def with_paths_of_field(state: State) -> State:
    """With the paths that stand out of the channel, if it is a field. Stages that need paths begin with this."""
    if not state.is_field:
        return state
    searcher = PathBirthDeath(births=state.max_paths, deaths=0)
    threshold = torch.full_like(state.noise_var, searcher.level(state))
    problem = field_problem(state.channel.medium, state.recall(FieldMemory).level, state.size)
    return with_fit(state, searcher._searched(problem, state, threshold, 0), threshold)


@dataclass(frozen=True)
class _Level:
    """The `threshold` [B], raised where a cost shows more energy than the covariance expects of `size` samples."""

    threshold: Tensor
    size: int

    def __call__(self, cost: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        return self.threshold[rows] * (cost / self.size).clamp(min=1)


def with_fit(state: State, fit: Fit, threshold: Tensor, rescaled: bool = False) -> State:
    """With `rescaled`, the deviations follow the cost: a lean receiver may stop while the noise level still lags."""
    if rescaled:
        wider = (fit.cost / state.size).sqrt()[:, None]
        fit = fit.replace(theta_std=wider[..., None] * fit.theta_std, gain_std=wider * fit.gain_std)
    paths = paths_of(state.frame, fit)
    margin = fit.significance - threshold[:, None]
    if margin.requires_grad:
        gate = torch.sigmoid(margin / 2)
        paths = paths.times(1 + gate - gate.detach())
    state = state.with_paths(paths)
    reported = (paths.count > 1)[:, None] | (margin > 0)
    return state if reported.all() else state.replace(paths=paths.only(reported))


def _accept(fit: Fit, trial: Fit, rows: Tensor, accepted: Tensor) -> tuple[Fit, Tensor]:
    changed = torch.zeros_like(fit.cost, dtype=torch.bool).index_fill_(0, rows[accepted], True)
    return fit.put(rows[accepted], trial[accepted]), changed
