"""The textbook's estimators of targets, for a frame that has been decoded. They leave its channel as it is."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from otfs_torch.channel.medium import Field
from otfs_torch.channel.paths import centred
from otfs_torch.channel.spans import window_spans
from otfs_torch.errors import number, whole
from otfs_torch.solvers.fit import Problem, Sources
from otfs_torch.solvers.path_atoms import paths_of
from otfs_torch.stages.field.maps import FieldMemory, present_image, with_image
from otfs_torch.stages.field.step import FieldStep
from otfs_torch.stages.paths.problem import path_problem
from otfs_torch.stages.paths.reported import Reported
from otfs_torch.stages.paths.search import detection_threshold
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import abs2, phasor
from otfs_torch.waveform import Frame

_PER_BIN = 12  # Points at which a spectrum is evaluated, before a parabola refines its peaks.


def _waves(frame: Frame, axis: int, shifts: Tensor, tiles: int) -> Tensor:
    """What paths at `shifts` [..., L] make of the middles [..., L, tiles] of so many equal parts of band or frame."""
    places = (torch.arange(tiles).to(shifts) - (tiles - 1) / 2) / tiles
    return phasor(2 * math.pi * frame.axes[axis].sign * (shifts[..., None] - sum(frame.window[axis]) / 2) * places)


def tiled_response(state: State, tiles: tuple[int, int]) -> Tensor:
    """The least-squares response [B, A, frequencies, times], averaged over tiles. A path is a plane wave in it."""
    frame, nothing = state.frame, torch.zeros_like(state.noise_var)
    certain = state.belief.replace(site_mean=state.symbols, site_var=torch.zeros_like(state.site_var))
    empty = with_image(state.replace(belief=certain), torch.zeros_like(present_image(state)), nothing, nothing)
    image = FieldStep(steps=16, exact=False)(empty).recall(FieldMemory).noisy
    assert image is not None
    rays = centred(frame, Field(frame, image, window_spans(frame), nothing).paths)
    by_frequency, by_time = (
        _waves(frame, axis, shifts, count) * torch.sinc((shifts - sum(frame.window[axis]) / 2) / count)[..., None]
        for axis, (shifts, count) in enumerate(zip((rays.delay, rays.doppler), tiles, strict=True))
    )
    return torch.einsum("bal,blf,blt->baft", rays.all_gains, by_frequency, by_time)


def _grids(frame: Frame, like: Tensor) -> list[Tensor]:
    return [torch.linspace(low, high, math.ceil((high - low) * _PER_BIN) + 1).to(like) for low, high in frame.window]


def _peaks(frame: Frame, heights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The highest local maxima [B, count] of `heights` [B, delays, Dopplers], and their places [B, 2, count]."""
    is_peak = heights == max_pool2d(heights, 3, 1, 1)
    tops, cells = heights.masked_fill(~is_peak, -torch.inf).flatten(1).topk(min(count, heights[0].numel()))
    around = pad(heights, (1, 1, 1, 1), "reflect").flatten(1)
    numbers, width = (cells // heights.shape[2], cells % heights.shape[2]), heights.shape[2] + 2
    places = []
    for grid, number_, stride in zip(_grids(frame, heights), numbers, (width, 1), strict=True):
        left, top, right = (
            around.gather(1, (numbers[0] + 1) * width + numbers[1] + 1 + n * stride) for n in (-1, 0, 1)
        )
        between = ((right - left) / (2 * (2 * top - left - right))).nan_to_num().clamp(-0.5, 0.5)
        places.append(grid[number_] + between * (grid[1] - grid[0]))
    return tops, torch.stack(places, 1)


def _with_targets(state: State, problem: Problem, theta: Tensor, active: Tensor, score: Tensor | None = None) -> State:
    """At `theta` [B, 2, L], with their gains by least squares."""
    gains = state.samples.new_zeros(len(state), state.antennas, active.shape[1])
    paths = paths_of(state.frame, problem.fit(Sources(theta * active[:, None], gains, active), 0))
    score = paths.score if score is None else torch.where(active, score, 0)
    return state.remember(Reported(paths.replace(delay_std=None, doppler_std=None, score=score)))


class _Estimator(Stage):
    """`threshold` is a factor on the level that noise alone exceeds, anywhere in the window, with `false_alarm`."""

    finds_paths = takes_array = takes_field = True

    def __init__(self, false_alarm: float = 3e-3, threshold: float = 1.0) -> None:
        super().__init__()
        self.false_alarm = number("false_alarm", false_alarm, 1e-15, 0.2)
        self.threshold = number("threshold", threshold, 0)

    def level(self, state: State) -> float:
        return self.threshold * detection_threshold(state.frame, self.false_alarm, state.antennas)


class Periodogram(_Estimator):
    """The peaks of |sum w(f) w(t) H(f, t) exp(j 2 pi (f l - t k))|^2 that stand out of noise and sidelobes.

    Args:
        taper: the shape of Kaiser's window w. Zero is none.
    """

    def __init__(self, false_alarm: float = 3e-3, threshold: float = 1.0, taper: float = 0.5) -> None:
        super().__init__(false_alarm, threshold)
        self.taper = number("taper", taper, 0, 12)
        self.check = FieldStep().check

    @torch.no_grad()
    def forward(self, state: State) -> State:
        frame, noise = state.frame, state.noise_var
        tiles = 4 * math.ceil(max(high - low for low, high in frame.window) + 4)
        window = torch.kaiser_window(tiles, False, self.taper).to(noise)
        window = window / window.sum()
        rows, columns = (
            window * _waves(frame, axis, grid, tiles).conj() for axis, grid in enumerate(_grids(frame, noise))
        )
        power = abs2(rows @ tiled_response(state, (tiles, tiles)) @ columns.T).sum(1)
        tops, theta = _peaks(frame, power.log(), state.max_paths)
        lobes = abs2(torch.fft.rfft(window, 16 * tiles))
        sidelobe = lobes[int((lobes.diff() > 0).int().argmax()) :].max()
        floor = noise * (tiles * window.square().sum()) ** 2 / (frame.cells * frame.mean_power)
        # In amplitude, a sidelobe of each stronger peak may add to the noise.
        sizes = (tops / 2).exp()
        score = (sizes - sidelobe.sqrt() * (sizes.cumsum(1) - sizes)).clamp(min=0).square() / floor[:, None]
        return _with_targets(state, path_problem(state), theta, score > self.level(state), score)


class Music(_Estimator):
    """Schmidt's method on the response's tiles, smoothed forwards and backwards. Wax and Kailath's MDL gives the order.

    `threshold` is a factor on MDL's penalty.
    """

    def __init__(self, threshold: float = 2.0) -> None:
        super().__init__(threshold=threshold)
        self.check = FieldStep().check

    def _order(self, values: Tensor, snapshots: int) -> Tensor:
        """For eigenvalues [B, n] in rising order."""
        size = values.shape[1]
        counts = torch.arange(1, size + 1).to(values)  # Of those that are taken for noise.
        spread = counts * (values.cumsum(1) / counts).log() - values.log().cumsum(1)
        length = snapshots * spread + self.threshold * (size**2 - counts**2) * math.log(snapshots) / 4
        return size - 1 - length.argmin(1)

    @torch.no_grad()
    def forward(self, state: State) -> State:
        frame, noise = state.frame, state.noise_var
        tiles = [math.ceil(high - low) + 2 for low, high in frame.window]  # More would have correlated noise.
        rows, columns = (count // 2 + 1 for count in tiles)
        pieces = tiled_response(state, (tiles[0], tiles[1])).unfold(2, rows, 1).unfold(3, columns, 1)
        pieces = pieces.flatten(4).flatten(1, 3)
        pieces = torch.cat([pieces, pieces.flip(2).conj()], 1)
        values, vectors = torch.linalg.eigh(pieces.mT @ pieces.conj() / pieces.shape[1])
        # So few snapshots leave eigenvalues far under the noise, which MDL would take for structure.
        floor = noise[:, None] * math.prod(tiles) / (frame.cells * frame.mean_power)
        order = self._order(values + floor, pieces.shape[1])
        of_noise = (
            vectors * (torch.arange(values.shape[1], device=order.device) < values.shape[1] - order[:, None])[:, None]
        )
        one, other = (_waves(frame, axis, grid, tiles[axis]) for axis, grid in enumerate(_grids(frame, noise)))
        null = abs2(
            torch.einsum(
                "bftn,lf,kt->blkn", of_noise.conj().unflatten(1, (rows, columns)), one[:, :rows], other[:, :columns]
            )
        ).sum(3)
        tops, theta = _peaks(frame, -null, state.max_paths)
        active = tops.isfinite() & (torch.arange(tops.shape[1], device=order.device) < order[:, None])
        return _with_targets(state, path_problem(state), theta, active)


class Nomp(_Estimator):
    """Newtonised orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, 2016).

    The best point of a grid is refined by itself. Then each path in turn is, for so many `rounds`, and the gains are
    fitted together. That goes on while the residual has a peak over the threshold.
    """

    def __init__(self, false_alarm: float = 3e-3, threshold: float = 1.0, rounds: int = 40) -> None:
        super().__init__(false_alarm, threshold)
        self.rounds = whole("rounds", rounds, 1)

    def _refined(self, problem: Problem, sources: Sources) -> Sources:
        slots = torch.arange(sources.active.shape[1], device=sources.active.device)
        for _ in range(self.rounds):
            before = sources.theta
            for own in slots.flip(0)[:, None] == slots:
                others = (sources.gains * ~own) @ problem.atoms.at(sources.theta)
                alone = Sources(sources.theta[..., own], sources.gains[..., own], sources.active[..., own])
                moved = problem.replace(samples=problem.samples - others).fit(alone, 1).sources
                sources = sources.replace(
                    theta=moved.theta.where(own, sources.theta), gains=moved.gains.where(own, sources.gains)
                )
            if (sources.theta - before).abs().max() < 1e-4:
                break
        return problem.linearise(sources).sources

    @torch.no_grad()
    def forward(self, state: State) -> State:
        whole_problem = problem = path_problem(state)
        theta = state.noise_var.new_zeros(len(state), 2, state.max_paths)
        active = torch.zeros_like(theta[:, 0], dtype=torch.bool)
        rows = torch.arange(len(state), device=theta.device)
        none = Sources(theta[..., :1], problem.samples[..., :1] * 0, active[:, :1].clone())
        sources, left = none.map(lambda values: values[..., :0]), problem.samples
        for count in range(1, state.max_paths + 1):
            score, place = problem.replace(samples=left).best_candidate(none[rows], 4)
            if not (goes_on := score > self.level(state)).any():
                break
            rows, problem = rows[goes_on], problem[goes_on]
            sources = self._refined(problem, sources[goes_on].with_new(place[goes_on]))
            left = problem.samples - sources.gains @ problem.atoms.at(sources.theta)
            theta[rows, :, :count], active[rows, :count] = sources.theta, True
        return _with_targets(state, whole_problem, theta, active)
