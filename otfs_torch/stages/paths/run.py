"""Paths that a run of frames shares. The state holds whole runs, and a path has the same slot in all frames of one.

From frame to frame the gains are free, so they may fade and turn. Clock and carrier move all paths of a frame together.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from otfs_torch.channel import Paths
from otfs_torch.solvers.covariance import Covariance
from otfs_torch.solvers.fit import Fit, Problem, Sources, regularised
from otfs_torch.solvers.image_atoms import on_image
from otfs_torch.solvers.path_atoms import paths_of, signal_problem, sources_of
from otfs_torch.solvers.phase_walk import VARIANCES
from otfs_torch.stages.noise import least_noise
from otfs_torch.stages.oscillator import OscillatorPhase
from otfs_torch.stages.paths.problem import path_problem, walk_of, with_common_doppler
from otfs_torch.stages.paths.search import PathBirthDeath, detection_threshold, operator_of
from otfs_torch.stages.state import Memory, State
from otfs_torch.stages.stopping import NoiseStop
from otfs_torch.support.tensors import abs2, energy, indices, pad_to, scaled
from otfs_torch.waveform.domains import pilot_spectrum

_STILL_FALLS = 0.7  # A run is fitted again while its symbols' variance falls to this share of that at the last fit.


@dataclass(frozen=True, eq=False)
class Fitted(Memory):
    """Whether [B] the run's paths are `final`, and the symbols' `variance` [B] that they were fitted at."""

    final: Tensor
    variance: Tensor

    @classmethod
    def initial(cls, state: State) -> Self:
        return cls(torch.zeros_like(state.noise_var, dtype=torch.bool), torch.full_like(state.noise_var, torch.inf))


def _aligned(state: State, problem: Problem, axes: int, steps: int = 1) -> tuple[Problem, Sources, Tensor]:
    """The problem's image, and on it the paths with new gains, after `steps` in which they all move together.

    They move in delay, and with two `axes` in Doppler too. Last come the variances [B, 2] of those moves.
    """
    frame, paths = state.frame, state.channel.paths
    image, sources = on_image(problem, operator_of(state, paths), state.channel)[0], sources_of(frame, paths)
    together = torch.eye(2, device=paths.active.device)[:axes, :, None] * paths.active[:, None, None]
    together = together.flatten(2).to(sources.theta)
    for _ in range(steps):
        local = image.linearise(sources)
        inverse = torch.linalg.inv_ex(regularised(together @ local.information @ together.mT, 1.0)).inverse
        sources = image.moved(local, (together.mT @ inverse @ together @ local.descent[..., None])[..., 0])
    variance = pad_to(inverse.diagonal(dim1=1, dim2=2) / 2, 2)
    return image, sources, variance


def _with_sources(state: State, sources: Sources) -> State:
    unknown = torch.zeros_like(sources.theta)
    return state.with_paths(paths_of(state.frame, Fit(state.noise_var, sources, unknown, unknown[:, 0], unknown[:, 0])))


def run_rests(before: State, after: State) -> Tensor:
    """Whether [B] a frame is done: its run's paths are final, and its symbols hardly moved."""
    return after.recall(Fitted).final & NoiseStop().symbols_rest(before, after)


class CarriedOver(nn.Module):
    """Start from the `paths` [B, L] of other frames, and their `noise` level [B] as a share of the power.

    Gains and common delay come from each frame's own pilot.
    """

    estimates_noise = takes_array = True

    def __init__(self, paths: Paths, noise: Tensor) -> None:
        super().__init__()
        self.paths, self.noise = paths.times(noise.new_zeros(1)), noise

    def forward(self, state: State) -> State:
        noise = self.noise.to(state.noise_var).clamp(least_noise(state.samples), 1)
        state = state.with_paths(self.paths.to(state.samples))
        noise = state.noise_var if state.noise_known else noise
        # The data count as noise on the pilot, so the gains leave this much of the frame's unit power unexplained.
        missed = state.paths.count * state.frame.mean_power / state.frame.pilot_energy
        state = state.replace(noise_var=noise, disturbance=noise + missed)
        pilot = state.through_response(pilot_spectrum(state.frame, state.samples).expand(len(state), -1))
        return _with_sources(
            state, _aligned(state, signal_problem(state.frame, state.samples, pilot, Covariance(noise)), 1, 2)[1]
        )


class RunSearch(nn.Module):
    """The `searcher`'s work, once for each run of so many `frames`: their images count as so many antennas.

    A frame reports those of the run's paths that stand out in it. With an `oscillator`, the phase walk is taken out
    first, and its linewidth too is found once for the run.
    """

    takes_array = True

    def __init__(self, frames: int, searcher: PathBirthDeath, oscillator: OscillatorPhase | None) -> None:
        super().__init__()
        self.frames, self.searcher, self.oscillator = frames, searcher, oscillator

    def _by_run(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, self.frames))

    def _by_frame(self, values: Tensor) -> Tensor:
        return values.repeat_interleave(self.frames, 0)

    def _drift(self, own: Sources) -> Tensor:
        """By how much [B, 2] each frame's paths lie beside the run's, in delay and Doppler."""
        beside = own.theta - self._by_frame(self._by_run(own.theta).mean(1))
        return (beside * own.active[:, None]).sum(2) / own.count.clamp(min=1)[:, None]

    def _without_walk(self, state: State, own: Sources, oscillator: OscillatorPhase) -> State | None:
        """With the paths `own`, and the phase that they leave taken out. None if no run shows a walk."""
        state, variances = _with_sources(state, own), state.noise_var.new_tensor(VARIANCES)
        walk, error = walk_of(state, energy(state.residual) / state.size, oscillator.modes)
        # An echo that is not yet known moves the amplitude as much as the phase.
        odds = walk.log_odds(error, variances) - walk.log_odds(1j * error, variances).clamp(min=0)
        best, choice = self._by_run(odds).sum(1).max(1)
        variance = self._by_frame(variances[choice] * (best > oscillator.evidence * math.sqrt(self.frames)))
        if not variance.any() and state.phase is None:
            return None
        # What a frame's paths have in common beyond the run's Doppler is the walk's slope.
        axis, slope = state.frame.doppler_axis, self._drift(own)[:, 1:] * (variance > 0)[:, None]
        ticks = axis.tick_numbers(slope)
        times = ticks[len(ticks) // 2].to(slope) / axis.period
        phase = walk.phase(error, variance) + 2 * math.pi * slope * (times - times.mean()).repeat(state.antennas)
        state = _with_sources(state, own.replace(theta=own.theta - torch.cat([0 * slope, slope], 1)[..., None]))
        return state.with_phase(phase, variance * state.frame.doppler_resolution / (2 * math.pi))

    def forward(self, state: State) -> State:
        if not len(rows := indices(~state.recall(Fitted).final)):
            return state
        part = state if len(rows) == len(state) else state[rows]
        variance, noise = (self._by_run(v).median(1).values for v in (part.site_var.mean(1), part.noise_var))
        final = (variance < noise) | (variance > _STILL_FALLS * part.recall(Fitted).variance[:: self.frames])
        fitted = self._fitted(part).remember(Fitted(self._by_frame(final), self._by_frame(variance)))
        return fitted if part is state else state.put(rows, fitted)

    def _fitted(self, state: State) -> State:
        frame, runs = state.frame, len(state) // self.frames
        image, own, drift_var = _aligned(state, path_problem(state.replace(linewidth_hz=None)), 2)
        if self.oscillator and (turned := self._without_walk(state, own, self.oscillator)):
            state = turned
            image, own, drift_var = _aligned(state, path_problem(state.replace(linewidth_hz=None)), 2)

        # Each image is moved to the run's mean delay, and scaled to the run's mean noise.
        theta, drift = self._by_run(own.theta).mean(1), self._drift(own)
        left = image.samples - own.gains @ image.atoms.at(own.theta)
        noise = energy(left.flatten(1)) / image.size + torch.finfo(drift.dtype).tiny
        mean_noise = self._by_run(noise).median(1).values
        weight = (self._by_frame(mean_noise) / noise).sqrt()
        images = scaled(left + own.gains @ image.atoms.at(self._by_frame(theta)), weight)

        atoms, gains = image.atoms[:: self.frames], self._by_run(scaled(own.gains, weight)).flatten(1, 2)
        problem = Problem(self._by_run(images).flatten(1, 2), atoms, Covariance(mean_noise), image.size * self.frames)
        level = detection_threshold(frame, self.searcher.false_alarm, gains.shape[1])
        threshold = self.searcher.threshold(state)[:: self.frames] * level
        start = Sources(theta, gains, own.active[:: self.frames])
        fit = self.searcher.search(problem, start, threshold.expand(runs), self.searcher.steps, state.max_paths)

        each = fit.map(self._by_frame)
        gains = scaled(fit.sources.gains.reshape(len(state), state.antennas, -1), 1 / weight)
        low, high = drift.new_tensor(frame.window).T[..., None]
        theta = (each.sources.theta + drift[..., None]).clamp(low, high) * each.sources.active[:, None]
        theta_std = (each.theta_std.square() + drift_var[..., None]).sqrt()
        sources, gain_std = Sources(theta, gains, each.sources.active), each.gain_std / weight[:, None]
        paths = paths_of(frame, each.replace(sources=sources, theta_std=theta_std, gain_std=gain_std))
        return state.with_paths(paths).replace(
            paths=with_common_doppler(state, paths).only(self._seen(state, gains, gain_std))
        )

    def _seen(self, state: State, gains: Tensor, gain_std: Tensor) -> Tensor:
        """Whether [B, L] a path's size is nearer to that in the frames where it stands out than to nothing."""
        power, variance = (self._by_run(values) for values in (abs2(gains).sum(1), gain_std.square()))
        clear = power > self.searcher.level(state) * variance
        typical = (power * clear).sum(1, keepdim=True) / clear.sum(1, keepdim=True)
        return (clear | (4 * (power - (state.antennas - 1) * variance) > typical)).flatten(0, 1)
