"""Paths that a receiver starts from: those that it was given, or those of an earlier frame."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.channel.paths import centred, uncentred
from otfs_torch.solvers.covariance import Covariance
from otfs_torch.solvers.fit import Local
from otfs_torch.solvers.path_atoms import signal_problem, sources_of
from otfs_torch.stages.memory import Memory
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import abs2, indices
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import pilot_spectrum

_SAME_PATH = 0.25  # From within this many bins, a fit finds the path that a search would have found.
# The paths that recur have to hold this share of the power. A weak one that comes and goes is left to the search.
_MOSTLY = 0.8
_DATA_ON_PILOT = 0.1  # When the first gains are fitted, the data count as noise of this share of the frame's power.
_FAINT = 1e-6  # A gain of zero would mark an empty slot.
# Unless the given gains are wrong, a refit gains less than the first value plus the second for each gain.
_CHANCE = 4.0, 2.0


def _on_the_pilot(state: State, paths: Paths, covariance: Covariance) -> Local:
    """The fit of these paths' gains to the pilot's response."""
    frame = state.frame
    pilot = state.through_response(pilot_spectrum(frame, state.samples).expand(len(state), -1))
    return signal_problem(frame, state.samples, pilot, covariance).linearise(sources_of(frame, paths))


def _with_more_gain(frame: Frame, paths: Paths, change: Tensor) -> Paths:
    paths = centred(frame, paths)
    return uncentred(frame, paths.with_gains(paths.all_gains + change))


@torch.no_grad()
def with_likely_gains(state: State) -> State:
    """With gains fitted on the pilot where it contradicts the given ones. Those are otherwise the more exact."""
    paths = state.paths.strongest_first()
    if not (paths.gain.shape[1] and state.whitening):  # Without it, the data would pass for a misfit.
        return state
    refit = _on_the_pilot(state, paths, state.whitening)
    wrong = refit.fall > _CHANCE[0] + _CHANCE[1] * state.antennas * paths.count
    if not wrong.any():
        return state
    return state.with_paths(_with_more_gain(state.frame, paths, refit.change.mT * wrong[:, None, None]))


@dataclass(frozen=True, eq=False)
class KnownPaths(Memory):
    """Where a frame's paths lay [B, L], and the share of its `power` in each. A frame that did not fit leaves none.

    The next frame only starts there. It fits gains, delays and Dopplers of its own, and adds and drops paths.
    """

    lasting = True

    delay: Tensor
    doppler: Tensor
    power: Tensor

    @classmethod
    def initial(cls, state: State) -> Self:
        return cls.of(state, torch.zeros_like(state.has_channel))

    @classmethod
    def of(cls, state: State, fits: Tensor) -> Self:
        """Those of the frames of a finished `state`, if it `fits` them [B]."""
        paths = state.paths.strongest_first(state.max_paths).map(Tensor.detach)
        power = abs2(paths.gain) * fits[:, None]
        return cls(paths.delay, paths.doppler, power / (power.sum(1, keepdim=True) + 1e-30))

    def merged(self) -> Self:
        """Those of the last frame that has any."""
        found = indices(self.power.any(1))
        return self[found[-1:] if len(found) else slice(-1, None)]

    def was_misled(self, before: Self, fits: Tensor) -> Tensor:
        """Unless the frame fits, with most of its power in paths that were known."""
        apart = torch.maximum(
            (self.delay[:, :, None] - before.delay[:, None]).abs(),
            (self.doppler[:, :, None] - before.doppler[:, None]).abs(),
        )
        known = ((apart < _SAME_PATH) & (before.power[:, None] > 0)).any(2)
        return before.power.any() & ((self.power * known).sum(1) < _MOSTLY)

    def set_aside(self) -> Self:
        return self.replace(power=torch.zeros_like(self.power))

    @torch.no_grad()
    def paths_in(self, state: State) -> Paths:
        """With the gains that the pilot shows in the frames of this `state`."""
        frame = state.frame
        active = self.power > 0
        gains = (self.power.sqrt() * _FAINT).to(state.samples)[:, None].expand(-1, state.antennas, -1)
        paths = Paths(gains[:, 0], self.delay, self.doppler, active).with_gains(gains).strongest_first()
        refit = _on_the_pilot(state, paths, Covariance(torch.full_like(state.noise_var, _DATA_ON_PILOT)))
        return _with_more_gain(frame, paths, refit.change.mT)
