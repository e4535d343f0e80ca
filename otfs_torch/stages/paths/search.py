"""Maximum-likelihood paths: their joint refinement, and their birth and death."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from otfs_torch.channel import EffectiveChannel, Paths
from otfs_torch.channel.paths import centred, uncentred
from otfs_torch.errors import InputError, flag, number, positive, whole
from otfs_torch.solvers.array_problem import problem_of
from otfs_torch.solvers.compiled_problem import CompiledProblem, fastest
from otfs_torch.solvers.image_problem import ImageProblem, suits_image
from otfs_torch.solvers.path_problem import PathProblem, Solution
from otfs_torch.solvers.thresholds import peak_threshold
from otfs_torch.solvers.whitening import DenseWhitening, Whitening
from otfs_torch.stages.schedules import Rule, Schedule
from otfs_torch.stages.state import Memory, State
from otfs_torch.stages.symbols.sites import Sites
from otfs_torch.support.tensors import indices, inner
from otfs_torch.waveform import Frame

# A grid point or Wald's statistic only estimates what a refit finds; so much off is still worth one.
_BIRTH_MARGIN = 0.6
_DEATH_MARGIN = 2.0
# The image of a channel is trusted while the exact cost is within so much, and this share of the change, of its own.
_MISS, _SHARE_MISSED = 3.0, 0.25
_ROUGH_ROUNDS = 2  # In these, paths may also do better than the image predicted: later rounds fit them again.
MAX_SEARCH_SIZE = 1 << 24  # Cells times the delay window's width.


def detection_threshold(frame: Frame, false_alarm: float, antennas: int = 1) -> float:
    """The fall in whitened cost that noise alone exceeds, anywhere in the window, with this probability."""
    width, height = (high - low for low, high in frame.window)
    return peak_threshold(width, height, false_alarm, antennas)


def path_problem(state: State) -> PathProblem:
    """With the state's Gaussian symbols, or with its soft symbols taken as certain if it has none."""
    sites = state.recall(Sites)
    if sites.whitening is None:
        return problem_of(state.frame, state.samples, state.radiated, Whitening(state.noise_var))
    spectrum = state.through_response(state.signal_of(sites.site_mean))
    return problem_of(state.frame, state.samples, spectrum, sites.whitening)


def on_image(state: State) -> bool:
    """Whether a lean search runs on an `ImageProblem`."""
    return (
        state.antennas == 1 and suits_image(state.frame) and type(state.recall(Sites).whitening) is not DenseWhitening
    )


class PathRefinement(nn.Module):
    """Move all paths jointly to the minimum of the whitened cost, and give each its standard deviations.

    Args:
        lean: do nothing where a lean `PathBirthDeath` refines them anyway.
    """

    takes_array = True

    def __init__(self, steps: int = 4, lean: bool = False) -> None:
        super().__init__()
        self.steps, self.lean = whole("steps", steps), flag("lean", lean)

    def forward(self, state: State, problem: PathProblem | None = None) -> State:
        if self.lean and on_image(state):
            return state
        problem = path_problem(state) if problem is None else problem
        paths = fastest(problem, state.paths).refine(centred(state.frame, state.paths), self.steps).paths
        return state.with_paths(uncentred(state.frame, problem.attach_gradients(paths)))


@dataclass(frozen=True, eq=False)
class Probation(Memory):
    """Whether the last search lowered its threshold [B], so that some paths are only `on_trial`."""

    on_trial: Tensor

    @classmethod
    def initial(cls, state: State) -> Self:
        return cls(torch.zeros_like(state.noise_var, dtype=torch.bool))


class PathBirthDeath(nn.Module):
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

    takes_array = True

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
        self.births, self.deaths = whole("births", births), whole("deaths", deaths)
        self.steps, self.oversampling = whole("steps", steps), whole("oversampling", oversampling, 1, 8)

    def check(self, frame: Frame) -> None:
        """Refuse a window that would take too long to search."""
        if (width := frame.delay_window[1] - frame.delay_window[0]) * frame.cells > MAX_SEARCH_SIZE:
            raise InputError(
                f"a frame.delay_window of {width:g} bins is past the search's limit of "
                f"{MAX_SEARCH_SIZE // frame.cells} for a grid of {frame.cells} cells"
            )

    def level(self, state: State) -> float:
        """The fall in whitened cost that a path has to bring."""
        frame, level = state.frame, detection_threshold(state.frame, self.false_alarm, state.antennas)
        if state.noise_known:
            return level
        # The tail of an F statistic, with the guard as the sample of the noise.
        quiet = max(state.antennas * (frame.cells - frame.num_symbols if frame.has_guard else frame.cells / 2), level)
        return quiet * math.expm1(level / quiet)

    def forward(self, state: State, problem: PathProblem | None = None, least: Tensor | None = None) -> State:
        """Another stage may bring a `problem` of its own, and the `least` [B] that the threshold can be."""
        frame, problem, level = state.frame, path_problem(state) if problem is None else problem, self.level(state)
        if frame.pilot_on_data and self.spread_start:
            on_trial = state.layer < len(self.spread_start)
            level *= self.spread_start[state.layer] if on_trial else 1
            state = state.remember(Probation(torch.full_like(state.noise_var, on_trial, dtype=torch.bool)))
        threshold = self.threshold(state) * level
        threshold = threshold if least is None else torch.maximum(threshold, least)
        if self.lean and on_image(state):
            return self._lean(state, problem, threshold)
        return _with_solution(state, self._solved(problem, state.paths, threshold, state.max_paths, 0), threshold)

    def _solved(
        self, problem: PathProblem, paths: Paths, threshold: Tensor, max_paths: int, first_steps: int
    ) -> Solution:
        with torch.no_grad():
            search = fastest(problem, paths)
            solution = search.refine(centred(problem.frame, paths), first_steps)
            solution = self._grow(search, self._prune(search, solution, threshold), threshold, max_paths)
        return solution.replace(paths=problem.attach_gradients(solution.paths))

    def _lean(self, state: State, problem: PathProblem, threshold: Tensor) -> State:
        """Search on the image, and again on the samples wherever the exact cost belies the image's."""

        def operator(of: State) -> EffectiveChannel:
            own = of.channel.paths is of.paths and of.response is None
            return of.channel if own else EffectiveChannel(of.frame, of.paths)

        image, before = ImageProblem.around(problem, operator(state), state.channel)
        solution = self._solved(image, state.paths, threshold, state.max_paths, self.steps)
        found = _with_solution(state, solution, threshold, rescaled=True)
        with torch.no_grad():
            error = problem.samples - operator(found.replace(paths=found.channel.paths)).propagate(problem.spectrum)
            miss = inner(error, problem.whitening.solve(error)) - solution.cost
            miss = miss if state.layer < _ROUGH_ROUNDS else miss.abs()
            rows = indices(miss > _MISS + _SHARE_MISSED * (before - solution.cost).abs())
        if not len(rows):
            return found
        exact = self._solved(problem[rows], state.paths[rows], threshold[rows], state.max_paths, self.steps)
        return _with_solution(state, solution.put(rows, exact), threshold, rescaled=True)

    def _prune(self, problem: PathProblem | CompiledProblem, solution: Solution, threshold: Tensor) -> Solution:
        trying = torch.ones_like(threshold, dtype=torch.bool)
        for _ in range(self.deaths):
            paths, level = solution.paths, _level(problem, solution.cost, threshold)
            least, slot = torch.where(paths.active, solution.significance, torch.inf).min(1)
            rows = indices(trying & (least < _DEATH_MARGIN * level) & (paths.count > 1))
            if not len(rows):
                break
            others = torch.arange(paths.gain.shape[1], device=slot.device) != slot[rows, None]
            trial = problem[rows].refine(paths[rows].only(others), self.steps)
            accepted = trial.cost - solution.cost[rows] < level[rows]
            solution, trying = _accept(solution, trial, rows, accepted)
        return solution

    def _grow(
        self, problem: PathProblem | CompiledProblem, solution: Solution, threshold: Tensor, max_paths: int
    ) -> Solution:
        trying = torch.ones_like(threshold, dtype=torch.bool)
        for _ in range(self.births):
            rows = indices(trying & (solution.paths.count < max_paths))
            if not len(rows):
                break
            now, part = solution[rows], problem if len(rows) == len(trying) else problem[rows]
            score, candidate = part.best_candidate(now.paths, self.oversampling)
            level = _level(problem, now.cost - score, threshold[rows])
            worth = indices((score > _BIRTH_MARGIN * level) | (now.paths.count == 0))
            if not len(worth):
                break
            rows, now = rows[worth], now[worth]
            trial = part[worth].refine(now.paths.join(candidate[worth]), self.steps)
            gained = now.cost - trial.cost > _level(problem, trial.cost, threshold[rows])
            solution, trying = _accept(solution, trial, rows, gained | (now.paths.count == 0))
        return solution


def _with_solution(state: State, solution: Solution, threshold: Tensor, rescaled: bool = False) -> State:
    """With `rescaled`, the deviations follow the cost: a lean receiver may stop while the noise level still lags."""
    paths, margin = solution.paths, solution.significance - threshold[:, None]
    if rescaled and paths.delay_std is not None and paths.doppler_std is not None:
        wider = (solution.cost / state.size).sqrt()[:, None]
        paths = paths.replace(delay_std=wider * paths.delay_std, doppler_std=wider * paths.doppler_std)
    if margin.requires_grad:
        gate = torch.sigmoid(margin / 2)
        paths = paths.times(1 + gate - gate.detach())
    state, reported = (
        state.with_paths(paths := uncentred(state.frame, paths)),
        (paths.count > 1)[:, None] | (margin > 0),
    )
    return state if reported.all() else state.replace(paths=paths.only(reported))


def _level(problem: PathProblem | CompiledProblem, cost: Tensor, threshold: Tensor) -> Tensor:
    """The threshold, raised where the cost shows more unexplained energy than the whitening expects."""
    return threshold * (cost / problem.size).clamp(min=1)


def _accept(solution: Solution, trial: Solution, rows: Tensor, accepted: Tensor) -> tuple[Solution, Tensor]:
    changed = torch.zeros_like(solution.cost, dtype=torch.bool).index_fill_(0, rows[accepted], True)
    return solution.put(rows[accepted], trial[accepted]), changed
