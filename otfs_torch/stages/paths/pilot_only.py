"""Baselines that estimate paths from the pilot's response alone, and never see the data."""

import functools

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.channel.paths import responses, uncentred
from otfs_torch.errors import InputError, number, positive, whole
from otfs_torch.solvers.atoms import merge
from otfs_torch.solvers.basis import search_grid
from otfs_torch.solvers.sparse import least_squares, matching_pursuit, sparse_bayes
from otfs_torch.stages.paths.read_off import tap_ranges
from otfs_torch.stages.schedules import MAX_STEPS
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import abs2, constant, energy
from otfs_torch.waveform import Frame, demodulate
from otfs_torch.waveform.domains import pilot_spectrum

MAX_DICTIONARY = 1 << 22  # Grid points times the cells of the frame.
MAX_BAYES_CELLS = 512


@functools.lru_cache(maxsize=16)
def pilot_cells(frame: Frame) -> np.ndarray:
    """The flat indices of the cells to observe: the pilot region where there is a guard, or else the pilot's own."""
    mask = frame.pilot_grid != 0
    if frame.has_guard:
        for axis, taps in enumerate(tap_ranges(frame)):
            mask = np.any([np.roll(mask, shift, axis) for shift in taps], 0)
    return np.flatnonzero(mask)


_cells = constant(pilot_cells)


class _PilotOnly(Stage):
    reads_pilot = True

    def __init__(self, oversampling: int, threshold: float, leak: float) -> None:
        super().__init__()
        self.oversampling = whole("oversampling", oversampling, 1, 32)
        self.threshold = positive("threshold", threshold)
        self.leak = number("leak", leak, 0)

    def check(self, frame: Frame) -> None:
        """Refuse a dictionary that would be too large, and a grid that is no picture of the channel."""
        if not frame.shows_pilot:
            raise InputError(
                "sparse baselines read a picture of the pilot, which this frame's grid is not: use receiver=isac"
            )
        points = np.prod([len(search_grid(window, self.oversampling)) for window in frame.window])
        if points * frame.cells > MAX_DICTIONARY:
            raise InputError(
                f"a dictionary of {points} points on {frame.cells} cells is past the limit of {MAX_DICTIONARY} "
                "entries: lower the oversampling, or use receiver=isac"
            )

    def _grid(self, state: State) -> Tensor:
        """Delays and Dopplers [2, G]."""
        axes = (state.noise_var.new_tensor(search_grid(window, self.oversampling)) for window in state.frame.window)
        return torch.cartesian_prod(*axes).T

    def _observe(self, frame: Frame, samples: Tensor) -> Tensor:
        return demodulate(frame, samples).flatten(-2)[..., _cells(frame, samples)]

    def _atoms(self, state: State, position: Tensor, slopes: bool = False) -> Tensor:
        pilot = pilot_spectrum(state.frame, state.samples)[0]
        return self._observe(state.frame, responses(state.frame, pilot, position[0], position[1], slopes))

    def _noise(self, state: State) -> Tensor:
        """With the data that lie in the observed cells, and the share `leak` of those that spill into them."""
        among_data = float(state.frame.data_mask.ravel()[pilot_cells(state.frame)].mean())
        return state.noise_var + (1 - state.noise_var).clamp(min=0) * (self.leak + among_data) / state.frame.mean_power

    def _report(self, state: State, paths: Paths, significant: Tensor) -> State:
        """A frame with no significant path is still equalised with its best one."""
        paths = uncentred(state.frame, paths)
        return state.with_paths(paths.strongest_first()).replace(paths=paths.only(significant).strongest_first())


class MatchingPursuit(_PilotOnly):
    """Orthogonal matching pursuit on an oversampled grid over the window.

    Args:
        oversampling: grid points a bin.
        threshold: the least energy that a path has to explain, in units of the noise variance.
        leak: the share of the signal's power that data are taken to add to each observed cell.
    """

    def __init__(self, oversampling: int = 8, threshold: float = 8.0, leak: float = 0.02) -> None:
        super().__init__(oversampling, threshold, leak)

    @torch.no_grad()
    def forward(self, state: State) -> State:
        grid = self._grid(state)
        observed = self._observe(state.frame, state.link.unfiltered(state.samples))
        atoms = self._atoms(state, grid)
        level = self.threshold * self._noise(state)
        chosen, gain = matching_pursuit(atoms, observed, level, min(state.max_paths, observed.shape[1]))
        first = abs2(observed @ atoms.mH).div(energy(atoms)).amax(1) > level
        return self._report(state, Paths.of(gain, grid[0, chosen], grid[1, chosen]), first[:, None])


class SparseBayes(_PilotOnly):
    """Off-grid sparse Bayesian learning: a variance for each point of a virtual grid, and offsets for the strongest.

    The grid follows the offsets from round to round, so their first-order model stays exact. At the end, atoms that
    have met are merged, and the gains of those that explain `threshold` noise variances are fitted again.

    Args:
        rounds: of expectation maximisation.
        radius: within which atoms are merged, in bins.
    """

    def __init__(
        self, oversampling: int = 2, threshold: float = 8.0, leak: float = 0.02, rounds: int = 30, radius: float = 0.3
    ) -> None:
        super().__init__(oversampling, threshold, leak)
        self.rounds = whole("rounds", rounds, 1, MAX_STEPS)
        self.radius = number("radius", radius, 0)

    def check(self, frame: Frame) -> None:
        super().check(frame)
        if len(pilot_cells(frame)) > MAX_BAYES_CELLS:
            raise InputError(f"sparse Bayesian learning observes {MAX_BAYES_CELLS} cells at most: use receiver=omp")

    @torch.no_grad()
    def forward(self, state: State) -> State:
        frame = state.frame
        grid = self._grid(state)
        floor = self._noise(state)
        observed = self._observe(frame, state.link.unfiltered(state.samples))
        atoms = self._atoms(state, grid)
        variance = abs2(observed @ atoms.mH) / energy(atoms).square() / self.oversampling**2
        atoms = atoms.repeat(len(observed), 1, 1)
        position = grid[:, None].repeat(1, len(observed), 1)
        low, high = floor.new_tensor(frame.window).T[..., None, None]
        rows = torch.arange(len(observed), device=floor.device)[:, None]
        noise = floor
        reach = 0.25 / self.oversampling
        for _ in range(self.rounds):
            movable = variance.topk(min(state.max_paths, variance.shape[1])).indices
            here = position[:, rows, movable]
            atoms[rows, movable], *slopes = self._atoms(state, here, slopes=True).chunk(3, 1)
            mean, variance, offsets, noise = sparse_bayes(
                atoms, torch.stack(slopes), observed, noise, variance, movable
            )
            position[:, rows, movable] = here = (here + offsets.clamp(-reach, reach)).clamp(low, high)
            atoms[rows, movable] = self._atoms(state, here)
            noise = torch.maximum(noise, floor)

        paths = merge(Paths.of(mean[rows, movable], here[0], here[1]), self.radius).strongest_first(movable.shape[1])
        atoms = self._atoms(state, torch.stack([paths.delay, paths.doppler]))
        significant = abs2(paths.gain) * energy(atoms) > self.threshold * noise[:, None]
        used = significant | (torch.arange(movable.shape[1], device=rows.device) == 0)
        return self._report(
            state, Paths.of(least_squares(atoms, used, observed)[0], paths.delay, paths.doppler), significant
        )
