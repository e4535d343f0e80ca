"""The stage that estimates the interference, and takes it out of the samples."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from otfs_torch.errors import InputError, flag, module, number
from otfs_torch.solvers.tones import fitted_tones
from otfs_torch.solvers.wiener import WINDOWS, is_uneven, short_time_spectrum, wiener_denoised
from otfs_torch.stages.memory import Memory
from otfs_torch.stages.noise import least_noise
from otfs_torch.stages.schedules import Rule, Schedule
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.stages.symbols.propagation import LinearEstimate, UnevenNoise
from otfs_torch.support.precision import called
from otfs_torch.support.tensors import abs2, constant, energy, inner, scaled
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import by_antenna, from_spectrum, kept_times

Denoiser = Callable[[Tensor], Tensor]

_PROBE = 0.1  # The size of the step that shows a denoiser's divergence, in units of the noise.
_LEAST_GAIN = 0.1  # A denoiser that lowers the risk by less than this share of the noise has found nothing.
_MOST_DIVERGENCE = 0.9
_LEFT = 0.1  # The share of an interferer's power that the search for paths allows for. From 0.01 to 1 all do alike.
# LLRs are scaled by (1 - d) to this power. It was fitted on synthetic interferers: 1 expects half of the errors.
_LLR_POWER = 3
# The channel and the symbols are taken to leave at least this share of the freedom to the interference.
_LEAST_LEFT = 0.05


@dataclass(frozen=True, eq=False)
class InterferenceSite(Memory):
    """The Gaussian that stands in for the interference, and the interference itself as it was last denoised.

    The state's samples are without its `mean` [B, A Q], and the state's noise includes its `variance` [B].
    """

    mean: Tensor
    variance: Tensor
    estimate: Tensor

    @classmethod
    def initial(cls, state: State) -> Self:
        nothing = torch.zeros_like(state.samples)
        return cls(nothing, torch.zeros_like(state.noise_var), nothing)


@constant
def _probe(size: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.random.default_rng(0).random(size))


def least_risk(denoisers: list[Denoiser], samples: Tensor) -> tuple[Tensor, Tensor]:
    """For each row z of `samples` [B, Q] in unit noise: the best denoiser's D(z), or zero, and its response to a probe.

    The best has the least of Stein's estimate of the risk, |z - D(z)|^2 + 2 divergence.
    """
    best, response = torch.zeros_like(samples), torch.zeros_like(samples)
    risk = abs2(samples).mean(1) - _LEAST_GAIN
    both = torch.cat([samples, samples + _PROBE * _probe(samples.shape[1], samples)])
    for denoiser in denoisers:
        result = called(denoiser, both, both)
        if not isinstance(result, Tensor) or result.shape != both.shape or not result.is_complex():
            raise InputError(f"a denoiser must return a complex tensor of its input's shape, {list(both.shape)}")
        found, moved = result.to(samples).chunk(2)
        own_response = (moved - found) / _PROBE
        own_risk = abs2(samples - found).mean(1) + 2 * _divergence(own_response)
        better = own_risk < risk
        best = torch.where(better[:, None], found, best)
        response = torch.where(better[:, None], own_response, response)
        risk = torch.where(better, own_risk, risk)
    return best, response


def _divergence(response: Tensor) -> Tensor:
    """From the `response` [B, Q] to the probe."""
    return (inner(response, _probe(response.shape[1], response)) / response.shape[1]).clamp(min=0)


def _lost_certainty(state: State, response: Tensor) -> Tensor:
    """The factor [B, D] on each symbol's variance, from the denoiser's `response` [B, A Q] to the probe.

    A click takes samples from only a few rows of the grid. Wrong symbols there can pass for interference, so they are
    less sure than the frame's one variance says. The share d that is taken of a symbol's row or column shows how much.
    """
    frame, channel = state.frame, state.channel
    seen = abs2(from_spectrum(frame, channel.backpropagate(response))).reshape(len(state), -1, frame.M, frame.N)
    taken = seen.mean(1) / (channel.power_profile.mean(1)[:, None, None] + 1e-9)
    taken = torch.maximum(taken.mean(2, keepdim=True), taken.mean(1, keepdim=True)).flatten(1)
    return (1 - taken.index_select(1, frame.data_cells(taken) % frame.cells).clamp(max=_MOST_DIVERGENCE)) ** -_LLR_POWER


class CancelInterference(Stage):
    """r = H x + i + noise. The interference i gets a site, as the symbols have: a mean m and a variance v.

    All other stages then work on r - m, in noise + v. With the linear detector's mean mu, and the share `left` of the
    freedom that symbols and channel leave, i is seen as z = m + (r - m - H mu) / left in noise of variance
    s = (noise + v) / left - v. A denoiser D with divergence d gives the new site (D(z) - d z) / (1 - d), s d / (1 - d).

    Each frame takes whichever denoiser suits it, or none. An array's samples are denoised beam by beam.

    Args:
        denoiser, network: each maps complex samples [B, Q] in unit noise to the interference in them.
        fixed_rule: also offer the Wiener gains on short-time spectra.
        damping: the share of the old site that is kept.
        caution: a factor on s. A denoiser that expects too little noise takes the signal for interference.
        slip: the BER that remains at any SNR in a row of the grid that an interferer has taken.
    """

    takes_array = takes_transmitters = cancels = True

    def __init__(
        self,
        denoiser: nn.Module | None = None,
        network: nn.Module | None = None,
        fixed_rule: bool = True,
        damping: Rule = 0.3,
        caution: Rule = 1.5,
        slip: float = 0.02,
    ) -> None:
        super().__init__()
        self.denoiser: nn.Module | None = module("denoiser", denoiser)
        self.network: nn.Module | None = module("network", network)
        self.fixed_rule = flag("fixed_rule", fixed_rule)
        self.damping = Schedule("damping", damping, "unit")
        self.slip = number("slip", slip, 0, 0.5)
        self.caution = Schedule("caution", caution)

    def denoisers(self, length: int) -> Iterator[Denoiser]:
        """All that it chooses from, for so many samples."""
        if self.fixed_rule:
            yield from (partial(wiener_denoised, window=window) for window in WINDOWS if window <= length)
        yield from (one for one in (self.network, self.denoiser) if one is not None and not getattr(one, "idle", False))

    @torch.no_grad()
    def finds_any(self, frame: Frame, residual: Tensor) -> Tensor:
        """Whether [B] a decoded frame's `residual` [B, A Q] has a structure that white noise lacks."""
        unit = scaled(residual, (abs2(residual).mean(1) + 1e-30).rsqrt()).to(torch.complex64)
        rows = by_antenna(frame, unit)[..., kept_times(frame, unit).argsort()]
        # Marchenko and Pastur: in noise alone, the strongest beam has about (1 + sqrt(A / Q))^2 of the mean power.
        strongest = torch.linalg.eigvalsh((rows @ rows.mH).nan_to_num())[:, -1] / frame.cells
        has_direction = strongest > (1 + 2 * math.sqrt(rows.shape[1] / frame.cells)) ** 2
        return has_direction | is_uneven(rows.flatten(0, 1)).view(len(unit), -1).any(1)

    def _denoised(self, frame: Frame, view: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For a `view` z [B, A Q] in unit noise: D(z), its response to a probe, and its divergence [B]."""
        rows = by_antenna(frame, view)
        beams = _beams(rows)
        order = kept_times(frame, view).argsort()
        in_time = (beams.mH @ rows).flatten(0, 1)[:, order]
        results = least_risk(list(self.denoisers(frame.cells)), in_time)
        found, response = ((beams @ part[:, order.argsort()].view(rows.shape)).flatten(1) for part in results)
        return found, response, _divergence(results[1]).view(len(view), -1).mean(1)

    def forward(self, state: State) -> State:
        site = state.recall(InterferenceSite)
        noise = (state.noise_var - site.variance).clamp(min=least_noise(site.variance))
        if not state.noise_known:  # The estimate of their sum may have fallen under v.
            noise = torch.maximum(noise, state.noise_var / 2)
        # A frame without data is never detected. It is known once a layer has fitted its channel.
        if is_first := not (state.holds(LinearEstimate) if state.frame.num_symbols else state.layer):
            view, variance = _first_view(state, site)
        else:
            view, variance = _view(state, site)
        variance = self.caution(state) * variance
        found, response, divergence = self._denoised(state.frame, scaled(view, variance.rsqrt()))
        found = scaled(found, variance.sqrt())
        divergence = divergence.clamp(max=_MOST_DIVERGENCE)

        mean = scaled(found - scaled(view, divergence), 1 / (1 - divergence))
        damping = self.damping(state) * (not is_first) * (site.variance > 0)
        mean = mean + scaled(site.mean - mean, damping)
        site_variance = torch.lerp(variance * divergence / (1 - divergence), site.variance, damping)
        change = torch.where((site_variance > 0) | (site.variance > 0), noise + site_variance - state.noise_var, 0)
        after = state.replace(
            samples=state.samples + (site.mean - mean),
            noise_var=state.noise_var + change,
            disturbance=torch.maximum(state.disturbance + change, state.noise_var + change),
        )
        uneven = UnevenNoise(_lost_certainty(state, response).detach(), self.slip)
        return after.remember(InterferenceSite(mean, site_variance, found), uneven).whitened_like(state)


def leftover(state: State, noise: Tensor) -> tuple[Tensor, Tensor]:
    """What the canceller may have left or taken, in units of the `noise` [B]: in each sample, and in each bin [B, Q].

    Where the interference was strong, an error of the channel has passed for interference, and is now in the samples.
    Each frame uses the domain in which that touches less. An even share is in the noise already.
    """
    found = by_antenna(state.frame, state.recall(InterferenceSite).estimate.detach())
    powers = torch.stack([abs2(found), abs2(torch.fft.fft(found, norm="ortho"))]).mean(2) / noise.detach()[:, None]
    powers = torch.stack([powers.roll(step, 2) for step in range(-2, 3)]).mean(0)
    excess = _LEFT * (powers - 2 * powers.median(2, keepdim=True).values).clamp(min=0)
    in_time = (powers[0].log1p().sum(1) < powers[1].log1p().sum(1))[:, None]
    return excess[0] * in_time, excess[1] * ~in_time


def strong_tones(frame: Frame, samples: Tensor) -> Tensor:
    """Those in `samples` [B, A Q] that each have a quarter of the power that is left, and together outweigh it."""
    times = kept_times(frame, samples).long()
    tones = fitted_tones(by_antenna(frame, samples), times - times.min(), 0.25).flatten(1).to(samples)
    return tones * (energy(tones) > energy(samples - tones))[:, None]


def _beams(rows: Tensor) -> Tensor:
    """The principal directions [B, A, A] of the antennas' samples [B, A, Q], the weakest first."""
    if rows.shape[1] == 1:
        return torch.ones_like(rows[..., :1])
    return torch.linalg.eigh((rows @ rows.mH).detach().nan_to_num(0, 0, 0)).eigenvectors


def _first_view(state: State, site: InterferenceSite) -> tuple[Tensor, Tensor]:
    """Before any detection the whole signal counts as noise. Interference leaves some cells free, which show it."""
    view = state.samples + site.mean
    rows = by_antenna(state.frame, view.detach())
    rows = _beams(rows).mH @ rows
    spectra = [short_time_spectrum(rows.flatten(0, 1), window) for window in WINDOWS[1:] if window <= rows.shape[2]]
    medians = torch.stack([abs2(spectrum).flatten(1).quantile(0.5, 1) for spectrum in spectra]).amin(0)
    medians = medians.view(len(view), -1)
    level = medians[:, :-1].mean(1) if rows.shape[1] > 1 else medians[:, 0]
    return view, (level / math.log(2)).clamp(min=least_noise(level))


def _view(state: State, site: InterferenceSite) -> tuple[Tensor, Tensor]:
    """z and s."""
    linear = state.recall(LinearEstimate)
    left = ((1 - linear.freedom / state.size) * (1 - state.path_freedom / state.size)).clamp(min=_LEAST_LEFT)
    error = state.linear_samples - state.channel.send(linear.mean)
    total = state.disturbance / left
    return site.mean + scaled(error, 1 / left), torch.maximum(total - site.variance, total / 2)
