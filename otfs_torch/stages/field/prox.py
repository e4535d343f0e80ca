"""The prox for a field: a Gaussian prior with a power at each half bin, which a small network helps to find."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, gelu

from otfs_torch.channel.spans import window_spans
from otfs_torch.errors import whole
from otfs_torch.solvers.power_map import posterior_mean, statistics
from otfs_torch.stages.field.maps import FieldMemory, noisy_image, with_image
from otfs_torch.stages.schedules import MAX_STEPS, Counts
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import abs2, has_double

_FAINTEST = 1e-4  # Of the noise. An atom that is kept this strong can come back.
_LOG_RANGE = 4.0  # Brings the network's inputs to a size of about 1.


class _Convolution(nn.Conv2d):
    """A class of this library, so that it does not count as a user's own layer."""


class _Layers(nn.ModuleList):
    """The same."""


class PowerMapProx(nn.Module):
    """c = R (R + s I)^-1 y, for an image y in noise of variance s, and R = Phi diag(p) Phi^T with the power map p.

    Before that, p <- p sqrt(score / q) exp(2 net), with W = (R + s I)^-1, score = |phi^T W y|^2 and q = phi^T W phi for
    each atom phi. The network starts at zero, which is the fixed rule of sparse Bayesian learning. It sees the
    logarithms of p / s, score / q, p q and q s. Those have no scale, so one network serves every frame and window.

    Args:
        updates, first_updates: of p, in a layer and in the first. A list has a number for each layer, and its last
            one repeats. They are most of a layer's work, and with 0 the map stays as it is.
        width: the channels of the network's three 3 x 3 convolutions.
    """

    takes_array = takes_transmitters = True

    def __init__(self, updates: int | Sequence[int] = 1, first_updates: int = 2, width: int = 16) -> None:
        super().__init__()
        self.updates = Counts("updates", updates)
        self.first_updates = whole("first_updates", first_updates, 1, MAX_STEPS)
        sizes = [4, *[whole("width", width, 1, 256)] * 3]
        self.hidden = _Layers(_Convolution(*pair, 3, padding=1) for pair in pairwise(sizes))
        self.output, self.bias = nn.Parameter(torch.zeros(1, width, 1, 1)), nn.Parameter(torch.zeros(1))

    def _correction(self, features: Tensor) -> Tensor:
        values = (features.log() / _LOG_RANGE).clamp(-4, 4).to(self.output)
        for layer in self.hidden:
            values = gelu(layer(values))
        return (2 * conv2d(values, self.output, self.bias)[:, 0].to(features)).clamp(-8, 8)

    def forward(self, state: State) -> State:
        spans, (image, level), power = window_spans(state.frame), noisy_image(state), state.recall(FieldMemory).power
        # The noise may be 90 dB under the channel, and single precision cannot add the two.
        work = torch.float64 if has_double(image.device) else torch.float32
        noise = level.to(work).clamp(min=100 * torch.finfo(work).eps)
        parts = torch.view_as_real(image).to(work).movedim(-1, 1).flatten(1, 2).flatten(2)
        updates, each = self.first_updates if power is None else self.updates(state), noise[:, None, None]
        if power is None:
            shape = [len(span.shifts) for span in spans]
            power = abs2(image).sum((2, 3)).mean(1)[:, None, None].expand(-1, *shape) / (shape[0] * shape[1])
        power = power.to(work).maximum(_FAINTEST * each)
        for _ in range(updates):
            score, expected = statistics(spans, power, noise, parts)
            ratio, share = score / expected, power * expected
            factor = self._correction(torch.stack([power / each, ratio, share, expected * each], 1)).exp()
            power = (power * ratio.sqrt() * factor).clamp(max=1e3).maximum(_FAINTEST * each)
        real, imag = posterior_mean(spans, power, noise, parts).reshape(len(image), 2, *image.shape[1:]).unbind(1)
        freedom = image.shape[1] * share.sum((1, 2)).to(level) if updates else state.path_freedom
        state = with_image(state, torch.complex(real, imag).to(image), level, freedom)
        return state.remember(state.recall(FieldMemory).replace(power=power.to(level)))
