"""What the model leaves out of a real pulse, counted as noise."""

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import EffectiveChannel
from otfs_torch.errors import number, whole
from otfs_torch.solvers.covariance import Covariance
from otfs_torch.solvers.path_atoms import signal_problem
from otfs_torch.stages.noise import least_noise
from otfs_torch.stages.paths.problem import Tails, plain_covariance
from otfs_torch.stages.paths.search import PathBirthDeath, PathRefinement
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import abs2, constant, indices
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import kept_times

_EVIDENCE = 6.0  # Frames of the circular model gain this much log-likelihood about once in a thousand.
_NOISE_STEPS = 4  # The noise level starts at the median, and is reweighted this many times.


@constant
def _in_sending_order(frame: Frame) -> np.ndarray:
    """The samples [blocks, block] in the order in which they go out."""
    return np.argsort(kept_times(frame, torch.zeros(0, device="cpu")).numpy()).reshape(-1, frame.block)


def crossing_power(channel: EffectiveChannel) -> Tensor:
    """The variance [B, Q] of the model's error in each sample.

    The model takes each block as circular. Taps that reach past its end, or past its prefix, meet other samples
    than it believes.
    """
    frame, (in_time, in_frequency) = channel.frame, channel.factors
    order = _in_sending_order(frame, in_time)
    half = frame.block // 2
    prefix = frame.prefix + frame.block_prefix
    spectra = in_frequency[:, None, :, : frame.block]
    taps = (torch.fft.ifft(in_time[..., order[:, end]].mT @ spectra) for end in (0, -1))
    first, last = (abs2(values).mean(1) for values in taps)
    late = first[..., prefix + 1 : half + 1].flip(-1).cumsum(-1).flip(-1)
    early = last[..., half + 1 :].cumsum(-1)
    pad = torch.nn.functional.pad
    power = pad(late, (0, frame.block - late.shape[-1])) + pad(early, (frame.block - early.shape[-1], 0))
    if frame.whitens:  # The whitening filter spreads the error.
        smearing = abs2(torch.fft.ifft(1 / frame.delay_axis.noise_root(power)[: frame.block]))
        power = torch.fft.ifft(torch.fft.fft(power) * torch.fft.fft(smearing)).real.clamp(min=0)
    return 2 * frame.mean_power * power.flatten(1)[:, order.flatten().argsort()]


def _likelihood(power: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
    """The white noise [B] that best explains the residual's `power` [B, Q] beside `excess`, and its log-likelihood."""
    noise = power.median(1, keepdim=True).values.clamp(min=least_noise(power))
    for _ in range(_NOISE_STEPS):
        trust = (noise / (noise + excess)).square()
        noise = (((power - excess) * trust).sum(1, keepdim=True) / trust.sum(1, keepdim=True)).maximum(noise / 4)
    noise = noise.clamp(min=least_noise(power))
    return noise[:, 0], -(power / (noise + excess) + (noise + excess).log()).sum(1)


class PulseTails(Stage):
    """Search the paths again, with the samples at a frame's ends as uncertain as the pulse's tails make them.

    The channel is modelled as circular, and a real pulse's tails cross the ends of a frame or block. Left in, that
    error splits paths in two. A frame whose residual does not show it is left as it is, and so is every frame
    with neither a prefix nor a pulse, as no radio sends that.

    Args:
        range_db: under a shaped pulse, a path has to explain this much of the frame's energy. Real filters are cut
            short, and their ripple looks like weaker paths.
        rounds: of weighing the samples and searching.
    """

    takes_array = True

    def __init__(self, range_db: float = 54.0, rounds: int = 2) -> None:
        super().__init__()
        self.least = 10 ** (-number("range_db", range_db, 0) / 10)
        self.rounds = whole("rounds", rounds, 1, 16)
        self.refiner = PathRefinement()
        self.searcher = PathBirthDeath(births=2, deaths=8)

    def _weighed(self, state: State) -> tuple[Covariance, Tensor]:
        """The covariance with the tails, and how much likelier [B] it makes the residual than white noise does."""
        power = abs2(state.residual)
        excess = Tails.initial(state).excess if state.frame.doppler_axis.shaped else crossing_power(state.channel)
        noise, likelihood = _likelihood(power, excess.repeat(1, state.antennas))
        white = -state.size * (1 + power.mean(1).clamp(min=least_noise(power)).log())
        if state.noise_known:
            noise = torch.maximum(noise, state.noise_var)
        return Covariance(noise, excess / noise[:, None]), likelihood - white

    def forward(self, state: State) -> State:
        frame = state.frame
        shaped = any(axis.shaped for axis in state.frame.axes)
        if not (shaped or frame.length > frame.cells) or not state.paths.gain.numel():
            return state
        least = shaped * self.least * state.size
        with torch.no_grad():
            covariance, gain = self._weighed(state)
            ripple = (covariance.noise * self.searcher.level(state) < least) & (state.paths.count > 1)
            rows = indices(((gain > _EVIDENCE) | ripple) & (state.paths.count > 0))
        if not len(rows):
            return state
        part = state[rows]
        for _ in range(self.rounds):
            with torch.no_grad():
                covariance = self._weighed(part)[0]
            assert covariance.on_samples is not None
            part = part.remember(Tails(covariance.on_samples))
            problem = signal_problem(frame, part.samples, part.radiated, plain_covariance(part, covariance.noise))
            part = self.searcher(self.refiner(part, problem), problem, least / covariance.noise)
        return state.put(rows, part)
