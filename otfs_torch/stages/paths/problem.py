"""The fit of paths that a state poses: all that it does not know is a term of the covariance."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.solvers.covariance import Covariance
from otfs_torch.solvers.fit import Problem
from otfs_torch.solvers.path_atoms import signal_problem
from otfs_torch.solvers.phase_walk import PhaseWalk
from otfs_torch.stages.interference.cancel import InterferenceSite, leftover
from otfs_torch.stages.memory import Memory
from otfs_torch.stages.state import State

MODES = 24  # An oscillator's walk has this many modes, unless a stage says otherwise.


@dataclass(frozen=True, eq=False)
class Tails(Memory):
    """The `excess` variance [B, Q] that a pulse's tails leave in each sample, in units of the noise."""

    excess: Tensor

    @classmethod
    def initial(cls, state: State) -> Self:
        return cls(torch.zeros_like(state.samples.real[:, : state.frame.cells]))


def plain_covariance(state: State, noise: Tensor) -> Covariance:
    """Of white `noise` [B], the pulse's tails, and what is left of an interferer."""
    tails = state.recall(Tails).excess if state.holds(Tails) else None
    if not state.holds(InterferenceSite):
        return Covariance(noise, tails)
    on_samples, on_spectrum = leftover(state, noise)
    return Covariance(noise, on_samples if tails is None else on_samples + tails, on_spectrum=on_spectrum)


def walk_of(state: State, noise: Tensor, modes: int = MODES) -> tuple[PhaseWalk, Tensor]:
    """A phase walk on the present response m, and r - m with the phase that was taken out put back to first order."""
    response = state.channel.propagate(state.signal)
    weight = (1 + state.recall(Tails).excess).rsqrt().repeat(1, state.antennas)
    walk = PhaseWalk.on(state.frame, modes, response.detach(), noise.detach(), weight)
    error = state.samples - response
    return walk, error if state.phase is None else error + 1j * response * state.phase


def walk_variance(state: State) -> Tensor | None:
    """Of the oscillator's phase over one frame [B], in rad^2."""
    return None if state.linewidth_hz is None else 2 * math.pi * state.linewidth_hz / state.frame.doppler_resolution


def path_problem(state: State) -> Problem:
    """With the state's Gaussian symbols, or with its soft symbols taken as certain if it has none."""
    samples = state.samples
    covariance = plain_covariance(state, state.noise_var)
    if state.whitening is None:
        spectrum = state.radiated
    else:
        spectrum = state.through_response(state.signal_of(state.site_mean))
        covariance = state.whitening.replace(on_samples=covariance.on_samples, on_spectrum=covariance.on_spectrum)
    if (variance := walk_variance(state)) is not None:
        walk, error = walk_of(state, covariance.noise)
        samples = walk.response + error
        covariance = covariance.plus_real(walk.directions(variance))
    return signal_problem(state.frame, samples, spectrum, covariance)


def with_common_doppler(state: State, paths: Paths) -> Paths:
    """The paths, no surer of their Doppler than the walk allows: a line through it rises by sqrt(6/5 its variance)."""
    if paths.doppler_std is None or (variance := walk_variance(state)) is None:
        return paths
    common = (1.2 * variance).sqrt() / (2 * math.pi)
    return paths.replace(doppler_std=torch.maximum(paths.doppler_std, common[:, None] * paths.active))
