"""Runs of symbols that can be changed together at little cost, which a detector of single symbols does not see."""

import torch
from torch import Tensor

from otfs_torch.channel import EffectiveChannel
from otfs_torch.errors import number, whole
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import abs2, energy, indices

_RIDGE = 1.5  # On its way to the truth, a run may cost so many times as much as a lone symbol.
_NOTCHED = 0.72  # Without a notch, the geometric mean of the channel's power is over this share of its mean.
_LINKED = 0.15  # A bit belongs to a run if that has lowered its cost by this share of a lone symbol's.
_LONGEST, _PASSES = 16, 4


def _has_notch(state: State) -> Tensor:
    """Whether [B] the channel has one that lasts the whole frame, or that takes the whole band."""
    power = abs2(state.channel.medium.coarse).sum(-3) + state.noise_var[:, None, None]
    geometric = torch.minimum(power.mean(1).log().mean(1), power.mean(2).log().mean(1)).exp()
    return geometric < _NOTCHED * power.mean((1, 2))


def _flips(channel: EffectiveChannel, samples: Tensor, bits: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
    """|r - H x|^2 [B] for these `bits`, and its rise [B, bits] if one is flipped. `gain` [B, D] is diag(H^H H)."""
    alphabet = channel.frame.constellation
    labels, points = alphabet.label_of(bits), alphabet.points(samples)
    error = samples - channel.send(points[labels])
    each = 1 << torch.arange(alphabet.bits_per_symbol, device=bits.device).flip(0)
    changes = points[torch.arange(alphabet.order, device=bits.device)[:, None] ^ each] - points[:, None]
    change, seen = changes[labels], channel.match(error)[..., None]
    rise = gain[..., None] * abs2(changes)[labels] - 2 * (change.real * seen.real + change.imag * seen.imag)
    return energy(error).to(gain), rise.flatten(1)


class Rivals(Stage):
    """Behind a notch, a wrong run of symbols supports itself, and only its ends are in doubt. So search for such runs.

    From each of the cheapest flips of a bit, a chain takes the cheapest linked flip again and again, as in Kernighan
    and Lin's search. A run that lowers |r - H x|^2 is taken. The rise that any other brings, over the noise, caps the
    LLRs of its bits. As many transmitters as antennas always need this, and a code does it better. It has no gradient,
    and is left out of training and of an exported program.

    Args:
        chains: the most in a frame.
        inflation: a factor on the noise. A channel that was fitted to the decisions is partial to them.
    """

    detects = takes_array = takes_transmitters = takes_field = True

    def __init__(self, chains: int = 8, inflation: float = 1.0) -> None:
        super().__init__()
        self.chains = whole("chains", chains, 1, 64)
        self.inflation = number("inflation", inflation, 1)

    def forward(self, state: State) -> State:
        if self.training or state.code or state.llr.requires_grad:
            return state
        notched = _has_notch(state) & state.frame.cells_alike
        rows, llr = indices(notched | (state.frame.transmitters >= max(state.antennas, 2))), state.llr.clone()
        for _ in range(_PASSES if state.belief.equalised_var is not None else 0):
            if not len(rows):
                break
            llr[rows], has_moved = self._searched(state[rows], llr[rows])
            rows = rows[has_moved]
        changed = ((llr > 0) != (state.llr > 0)).view(*state.symbols.shape, -1).any(2)
        symbols = torch.where(changed, state.frame.constellation.map(llr > 0, state.symbols.dtype), state.symbols)
        return state.replace(belief=state.belief.replace(symbols=symbols, llr=llr))

    @torch.no_grad()
    def _searched(self, state: State, llr: Tensor) -> tuple[Tensor, Tensor]:
        """The `llr` [B, bits] after one pass, and which frames [B] have taken a run."""
        assert state.belief.equalised_var is not None
        alphabet, bits = state.frame.constellation, llr > 0
        gain = (state.disturbance[:, None] / state.belief.equalised_var).expand(state.symbols.shape)
        gain = gain * (state.channel.power_profile.mean(1) / gain.mean(1))[:, None]
        # The chains pass through the channel many times, and single precision halves that work.
        channel, samples = state.channel.to(torch.float32), state.linear_samples.to(torch.complex64)
        cost, alone = _flips(channel, samples, bits, gain)
        noise = self.inflation * torch.maximum(state.noise_var, cost / state.size)
        lone = gain.mean(1, keepdim=True) * alphabet.least_distance**2
        reach = _RIDGE * lone[:, 0]
        # The lowest rise of a run with each bit, and of any run with its bits.
        caps, least, best = torch.full_like(llr, torch.inf), torch.zeros_like(cost), torch.zeros_like(bits)

        step, bit = (values.flatten() for values in alone.topk(min(self.chains, bits.shape[1]), largest=False))
        frames = torch.arange(len(state), device=llr.device).repeat_interleave(len(bit) // len(state))
        runs, rise = torch.zeros_like(bits[frames]), torch.zeros_like(step)
        for length in range(_LONGEST):
            if not len(alive := indices(rise + step < reach[frames])):
                break
            frames, runs = frames[alive], runs[alive].scatter(1, bit[alive, None], True)
            rise, onward = _flips(channel[frames], samples[frames], bits[frames] ^ runs, gain[frames])
            rise = rise - cost[frames]
            if length:  # The detector has weighed single flips already.
                caps.scatter_reduce_(
                    0, frames[:, None].expand_as(runs), torch.where(runs, rise[:, None], torch.inf), "amin"
                )
                least.scatter_reduce_(0, frames, rise, "amin")
                wins = indices(rise == least[frames])
                best[frames[wins]] = runs[wins]
            step, bit = onward.masked_fill(runs | (onward > alone[frames] - _LINKED * lone[frames]), torch.inf).min(1)

        caps = torch.where(best, -least[:, None], caps.clamp(min=0)) / noise[:, None]
        sizes = torch.where(best, caps, torch.minimum(llr.abs(), caps.where(caps > 0, torch.inf)))
        return torch.where(bits ^ best, sizes, -sizes), best.any(1)
