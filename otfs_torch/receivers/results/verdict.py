"""Whether a decoded frame explains the samples, by the residual e of its decisions, and which of two does so better."""

import math

import torch
from torch import Tensor

from otfs_torch.channel.aliases import has_rival
from otfs_torch.errors import warn
from otfs_torch.metrics.errors import expected_ber
from otfs_torch.receivers.results.estimate import Estimate, Status
from otfs_torch.stages import State
from otfs_torch.stages.interference.cancel import InterferenceSite
from otfs_torch.support.tensors import abs2, energy, inner
from otfs_torch.waveform import demodulate
from otfs_torch.waveform.domains import by_antenna, from_spectrum, pilot_spectrum
from otfs_torch.waveform.frame import FEWEST_EMPTY_CELLS

# A residual under this share of the power always fits. No radio is that exact, and no bit depends on it.
NEGLIGIBLE = 1e-4
_DEVIATIONS = 3.3  # The overlap of white noise with the data stays within this many deviations in 999 of 1,000 frames.
_LEAST_OVERLAP = 0.25  # On large frames the chance overlap is tiny, so this much is allowed as the model's own error.
_LOUD = 3.0  # A residual of more than this many times the noise level does not fit.
_QUIET = 0.1  # Under this share of it, the noise level that was given is too high.
_PEAK = 14.0  # Noise makes a peak of log(cells) plus this in one frame of a million.
_PILOT = 14.0  # Noise rarely gives the pilot this much evidence.
_PILOT_PER_PATH = 2.5  # Each path that is fitted adds this much to it.
# From this many points on, an alphabet can explain almost any samples of a frame without empty cells.
_DENSE_ALPHABET = 16
_FEW_ERRORS = 0.01  # Such a frame fits only if it expects a lower BER than this.
# A radio's spurs and distortion are not white. They are allowed under this share of the frame's power,
_SMALL = 10**-2.2
_SURE = 12.0  # if the squared distance to a decision boundary is also this many times their variance.
NO_ERRORS = 1e-4  # A frame that expects a lower BER cannot be improved.
_NOTHING_LEFT = 0.3  # With a higher expected BER after cancelling, the signal itself has been taken for interference.
# A better model has to leave less than this share of the residual. Fitting the noise leaves more.
CLEARLY_LESS = 0.7
FEW_MISFITS = 0.25  # Fading, and the edges of a real pulse, spoil up to this share of the frames whatever the settings.
SURE_BER = 1e-3  # A frame that expects a lower BER has been decoded, whether or not it fits.
_FAR_LESS = 0.25  # Under this share, the first decoding was so wrong that its LLRs say nothing.


def _path_count(state: State) -> Tensor:
    """Of the channel [B]. A field counts as so many paths as have its freedom."""
    return state.path_freedom / (state.antennas + 1) if state.is_field else state.channel.paths.count


def _evenly_spread(state: State, grid: Tensor, left: Tensor) -> Tensor:
    """Whether the residual's power `grid` [B, Q] has no peak, and is not much lower in the cells that are empty."""
    empty = grid[:, state.frame.empty_cells(grid)]
    freedom = empty.shape[1] - 2 * _path_count(state)
    least = (-4 * freedom.clamp(min=1) ** -0.5).exp().clamp(max=0.6)
    quiet = (freedom >= FEWEST_EMPTY_CELLS) & (empty.sum(1) < freedom * (least * left - NEGLIGIBLE))
    return ~quiet & (grid.amax(1) < (math.log(state.frame.cells) + _PEAK) * left)


@torch.no_grad()
def decided_residual(state: State) -> Tensor:
    """e [B, A Q]: the samples less the response to the decided symbols, and less any interference."""
    decided = state.frame.constellation.map(state.llr > 0, state.samples.dtype)
    error = state.replace(belief=state.belief.replace(symbols=decided)).residual
    if not state.holds(InterferenceSite):
        return error
    site = state.recall(InterferenceSite)  # Its mean still holds some of the interference, and its estimate does not.
    return error + site.mean - site.estimate


@torch.no_grad()
def model_fits(state: State, error: Tensor, told: bool = False) -> Tensor:
    """True [B] where all of these hold:

    - a path was found, and the pilot's response through the channel stands out of e (unless the truth was `told`);
    - e does not overlap the data's responses: |H^H e|^2 / tr(H^H H) is its mean power, as for white noise;
    - e has no peak on the grid that noise would not make, and is not far quieter in the empty cells;
    - e is not far above the noise level;
    - no other channel that the pilots cannot tell from this one is as plausible;
    - in QAM with neither empty cells nor a known noise level, few errors are expected. Some point is near to anything.

    The second and third are waived where e is far too small to turn a decision.
    """
    frame, channel = state.frame, state.channel
    left = energy(error) / state.size + NEGLIGIBLE
    if state.noise_known and 2 * (left < _QUIET * state.noise_var).sum() > len(left):
        warn("noise_var is over ten times what is left unexplained: check its scale, or leave it out")

    profile = channel.power_profile + 1e-12
    power = profile.mean(-1)
    matched = channel.backpropagate(torch.stack([error, state.samples], 1))
    overlap = energy(frame.extract(from_spectrum(frame, matched[:, 0]))) / (max(frame.num_symbols, 1) * power * left)
    scatter = (profile / power[:, None]).square().mean(-1) / max(frame.num_symbols, 1) - 1 / frame.cells
    # The wrong decisions that the LLRs expect leave their own responses in e.
    expected = expected_ber(state.llr) * frame.num_bits * frame.constellation.least_distance**2 * power / energy(error)
    chance = (_DEVIATIONS * scatter.clamp(min=0).sqrt()).clamp(min=_LEAST_OVERLAP)
    fits = overlap < 1 + chance + expected.nan_to_num().clamp(max=_LEAST_OVERLAP)
    fits &= _evenly_spread(state, abs2(demodulate(frame, by_antenna(frame, error))).mean(1).flatten(1), left)
    fits |= (left < _SMALL) & (_SURE * overlap * left < power * frame.constellation.least_distance**2 / 4)
    fits &= left < _LOUD * (state.noise_var + NEGLIGIBLE)
    if frame.constellation.order >= _DENSE_ALPHABET and not (frame.has_guard or state.noise_known):
        fits &= expected_ber(state.llr) < _FEW_ERRORS
    if told or not frame.pilot_energy:
        return fits

    pilot = pilot_spectrum(frame, error)
    evidence = inner(pilot, matched[:, 1]).square() / (energy(pilot) * power * left)
    found = (state.paths.count if state.paths.gain.shape[1] else _path_count(state)) > 0
    chance = _path_count(state)
    if state.is_field:  # However little of it is kept, a field has matched the noise all over the window.
        chance = chance.clamp(min=math.prod(high - low + 1 for low, high in frame.window) / 2)
    stands_out = evidence > _PILOT + _PILOT_PER_PATH * state.antennas * chance
    return fits & found & stands_out & ~has_rival(state.channel.medium)


def verdict_of(estimate: Estimate) -> Tensor:
    """Whether [B] to trust each frame. A CRC knows better than the residual."""
    return estimate.fits if estimate.crc_ok is None else estimate.crc_ok


def is_settled(estimate: Estimate) -> Tensor:
    """The frames [B] that no other decoding could improve."""
    return estimate.fits & (estimate.expected_ber < NO_ERRORS) if estimate.crc_ok is None else estimate.crc_ok


def gains_by_choosing(first: Estimate, second: Estimate) -> Tensor:
    """The frames [B] that the other kind of channel explains."""
    return second.fits & (second.residual_var < first.residual_var)


def gains_by_retrying(first: Estimate, second: Estimate) -> Tensor:
    """The frames [B] that a second attempt has explained, or come much nearer to."""
    return verdict_of(second) | (
        (second.residual_var < _FAR_LESS * first.residual_var) & (second.status < Status.NOT_FINITE)
    )


def gains_by_cancelling(plain: Estimate, cancelled: Estimate) -> Tensor:
    """The frames [B] in which what was taken out is interference indeed."""
    is_surer = cancelled.expected_ber < plain.expected_ber
    better = cancelled.residual_var < torch.where(is_surer, CLEARLY_LESS, _FAR_LESS) * plain.residual_var
    better &= is_surer | (cancelled.expected_ber < _NOTHING_LEFT)
    if cancelled.crc_ok is not None:
        better |= cancelled.crc_ok
    return better & (cancelled.interference_power > 0) & (cancelled.status < Status.NOT_FINITE)
