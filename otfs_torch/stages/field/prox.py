"""The prox for a field: a Gaussian prior with a power at each half bin, which a small network helps to find."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, gelu

from otfs_torch.channel.cells import cell_variances
from otfs_torch.channel.spans import window_spans
from otfs_torch.errors import whole
from otfs_torch.solvers.field_posterior import FieldPosterior
from otfs_torch.solvers.power_map import posterior_mean, statistics
from otfs_torch.stages.field.maps import FieldMemory, noisy_image, with_image
from otfs_torch.stages.schedules import MAX_STEPS, Counts
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import abs2, widest

_FAINTEST = 1e-4  # Of the noise. An atom that is kept this strong can come back.
_LOG_RANGE = 4.0  # Brings the network's inputs to a size of about 1.


class _Convolution(nn.Conv2d):
    """A class of this library, so that it does not count as a user's own layer."""


class _Layers(nn.ModuleList):
    """The same."""


class PowerMapProx(nn.Module):
    """c = R (R + s I)^-1 y, for an image y in noise of variance s, and R = Phi diag(p) Phi^T with the power map p.

    Each transmitter has a map, which its antennas share. Where the step says that the noise of y is not white, its
    covariance takes the place of s I.

    Before that, p <- p sqrt(score / q) exp(2 net), with W = (R + s I)^-1, score = |phi^T W y|^2 and q = phi^T W phi for
    each atom phi. The network starts at zero, which is the fixed rule of sparse Bayesian learning. It sees the
    logarithms of p / s, score / q, p q and q s. Those have no scale, so one network serves every frame and window.

    Args:
        updates, first_updates: of p, in a layer and in the first. A list has a number for each layer, and its last
            one repeats. They are most of a layer's work, and with 0 the map stays as it is.
        exact_updates: in the first layer, where the step hands over its Gram matrix.
        width: the channels of the network's three 3 x 3 convolutions.
    """

    takes_array = takes_transmitters = True

    def __init__(
        self, updates: int | Sequence[int] = 1, first_updates: int = 2, width: int = 16, exact_updates: int = 16
    ) -> None:
        super().__init__()
        self.updates = Counts("updates", updates)
        self.first_updates = whole("first_updates", first_updates, 1, MAX_STEPS)
        self.exact_updates = whole("exact_updates", exact_updates, 1, MAX_STEPS)
        sizes = [4, *[whole("width", width, 1, 256)] * 3]
        self.hidden = _Layers(_Convolution(*pair, 3, padding=1) for pair in pairwise(sizes))
        self.output, self.bias = nn.Parameter(torch.zeros(1, width, 1, 1)), nn.Parameter(torch.zeros(1))

    def _correction(self, features: Tensor) -> Tensor:
        values = (features.log() / _LOG_RANGE).clamp(-4, 4).to(self.output)
        for layer in self.hidden:
            values = gelu(layer(values))
        return (2 * conv2d(values, self.output, self.bias)[:, 0].to(features)).clamp(-8, 8)

    def _updated(self, power: Tensor, noise: Tensor, score: Tensor, expected: Tensor, antennas: int) -> Tensor:
        ratio = score / expected
        features = torch.stack([power / noise, ratio, power * expected, expected * noise], 1)
        # The network makes up for the scatter of a single look. The mean over several antennas has less of it.
        factor = ratio.sqrt() * (self._correction(features) / antennas).exp()
        return (power * factor).clamp(max=1e3).maximum(_FAINTEST * noise)

    def forward(self, state: State) -> State:
        frame, memory, (image, level) = state.frame, state.recall(FieldMemory), noisy_image(state)
        spans, maps = window_spans(frame), (len(state), frame.transmitters)
        # The noise may be 90 dB under the channel, and single precision cannot add the two.
        images = widest(image).unflatten(1, (-1, frame.transmitters)).transpose(1, 2).flatten(0, 1)
        noise = widest(level).repeat_interleave(frame.transmitters)[:, None, None]
        noise = noise.clamp(min=100 * torch.finfo(noise.dtype).eps)
        parts = torch.view_as_real(images).movedim(-1, 1).flatten(1, 2).flatten(2)

        if memory.power is None:
            shape = [len(span.shifts) for span in spans]
            power = abs2(images).sum((2, 3)).mean(1)[:, None, None].expand(-1, *shape) / (shape[0] * shape[1])
            updates = self.first_updates if memory.gram is None else self.exact_updates
        else:
            power, updates = widest(memory.power).flatten(0, 1), self.updates(state)
        power, freedom = power.maximum(_FAINTEST * noise), state.path_freedom

        def exact() -> FieldPosterior:
            assert memory.gram is not None and memory.matched is not None
            return FieldPosterior(spans, power.unflatten(0, maps), widest(memory.gram), widest(memory.matched))

        for _ in range(updates):
            if memory.gram is None:
                score, expected = statistics(spans, power, noise.flatten(), parts)
            else:
                score, expected = exact().statistics()
            freedom = state.antennas * (power * expected).view(len(state), -1).sum(1).to(level)
            power = self._updated(power, noise, score, expected, state.antennas)

        if memory.gram is None:
            real, imag = posterior_mean(spans, power, noise.flatten(), parts).unflatten(0, maps).chunk(2, 2)
            mean, cell_errors = torch.complex(real, imag).transpose(1, 2), None
        else:
            mean = (posterior := exact()).mean()
            cell_errors = (
                cell_variances(frame, spans, posterior.covariance().flatten(0, 1)).unflatten(0, maps).to(level)
            )
        state = with_image(state, mean.reshape(image.shape).to(image), level, freedom)
        memory = state.recall(FieldMemory).replace(power=power.unflatten(0, maps).to(level), cell_errors=cell_errors)
        return state.remember(memory)
