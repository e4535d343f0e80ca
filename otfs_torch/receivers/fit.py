"""Whether the decoded frame explains the samples, from the residual e of the hard decisions."""

import math

import torch
from torch import Tensor

from otfs_torch.errors import warn
from otfs_torch.stages import State
from otfs_torch.tensors import abs2, energy, inner
from otfs_torch.waveform import demodulate
from otfs_torch.waveform.zak import from_spectrum, pilot_spectrum

_NEGLIGIBLE = 1e-4  # Of the frame's power. No radio is that exact, and no bit depends on it.
_DEVIATIONS = 3.3
_LEAST_LEAN = 0.25
_LOUD = 3.0
_QUIET = 0.1
_PEAK = 14.0
_PILOT, _PILOT_PER_PATH = 14.0, 2.5


@torch.no_grad()
def model_fits(state: State, told: bool = False) -> Tensor:
    """True [B] where all of these hold:

    - a path was found, and the pilot's response through the channel stands out of e (unless the truth was `told`);
    - e does not lean into the data's responses: |H^H e|^2 / tr(H^H H) is its mean power, as for white noise;
    - e has no peak on the grid that noise would not make;
    - e is not far above the noise level.
    """
    frame, channel = state.frame, state.channel
    decided = frame.constellation.map(state.llr > 0, state.samples.dtype)
    error = state.replace(symbols=decided).residual
    left = energy(error) / frame.cells + _NEGLIGIBLE
    if state.noise_known and 2 * (left < _QUIET * state.noise_var).sum() > len(left):
        warn("noise_var is over ten times what is left unexplained: check its scale, or leave it out")

    profile = channel.power_profile + 1e-12
    power, matched = profile.mean(-1), channel.backpropagate(torch.stack([error, state.samples], 1))
    lean = energy(frame.extract(from_spectrum(frame, matched[:, 0]))) / (frame.num_symbols * power * left)
    scatter = (profile / power[:, None]).square().mean(-1) / frame.num_symbols - 1 / frame.cells
    fits = lean < 1 + (_DEVIATIONS * scatter.clamp(min=0).sqrt()).clamp(min=_LEAST_LEAN)
    fits &= abs2(demodulate(frame, error)).amax((1, 2)) < (math.log(frame.cells) + _PEAK) * left
    fits &= left < _LOUD * (state.noise_var + _NEGLIGIBLE)
    if told:
        return fits

    pilot = pilot_spectrum(frame, decided)
    evidence = inner(pilot, matched[:, 1]).square() / (energy(pilot) * power * left)
    found = (state.paths if state.paths.gain.shape[1] else channel.paths).count > 0
    return fits & found & (evidence > _PILOT + _PILOT_PER_PATH * channel.paths.count)
