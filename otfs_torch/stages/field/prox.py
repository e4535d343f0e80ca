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
from otfs_torch.stages.field.lasting import LastingMap
from otfs_torch.stages.field.maps import FieldMemory, noisy_image, with_image
from otfs_torch.stages.schedules import MAX_STEPS, Counts
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import energy, widest

_FAINTEST = 1e-4  # No atom's power falls under this share of the noise, so that it can come back.
_LOG_RANGE = 4.0  # Brings the network's inputs to a size of about 1.


class _Convolution(nn.Conv2d):
    """A class of this library, so that it does not count as a user's own layer."""


class _Layers(nn.ModuleList):
    """The same."""


class PowerMapProx(Stage):
    """c = R (R + s I)^-1 y, for an image y in noise of variance s, and R = Phi diag(p) Phi^T with the power map p.

    Each transmitter has a map, which its antennas share. Where the step says that the noise of y is not white, its
    covariance takes the place of s I.

    Before that, p <- p sqrt(score / q) exp(2 net), with W = (R + s I)^-1, score = |phi^T W y|^2 and q = phi^T W phi for
    each atom phi. The network starts at zero, which is the fixed rule of sparse Bayesian learning. It sees the
    logarithms of p / s, score / q, p q and q s. Those have no scale, so one network serves every frame and window.

    The map lasts. A frame that is handed the mean map of earlier ones holds that fixed, unless it is a blur.

    Args:
        updates, first_updates: of p, in a layer and in the first. A list has a number for each layer, and its last
            one repeats. They are most of a layer's work, and with 0 the map stays as it is.
        exact_updates: in the first layer, where the step hands over its Gram matrix. They follow the fixed rule.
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
        self.output = nn.Parameter(torch.zeros(1, width, 1, 1))
        self.bias = nn.Parameter(torch.zeros(1))

    def _correction(self, features: Tensor) -> Tensor:
        values = (features.log() / _LOG_RANGE).clamp(-4, 4).to(self.output)
        for layer in self.hidden:
            values = gelu(layer(values))
        return (2 * conv2d(values, self.output, self.bias)[:, 0].to(features)).clamp(-8, 8)

    def _updated(self, power: Tensor, view: "_ImageView", score: Tensor, expected: Tensor) -> Tensor:
        noise = view.noise
        ratio = score / expected
        factor = ratio.sqrt()
        # The network has learned single updates. Repeated on the same bare pilots, it would fit their noise.
        if not view.is_first_exact:
            features = torch.stack([power / noise, ratio, power * expected, expected * noise], 1)
            # It makes up for the scatter of a single look. The mean over several antennas has less of that.
            factor = factor * (self._correction(features) / view.antennas).exp()
        return (power * factor).clamp(max=1e3).maximum(_FAINTEST * noise)

    def forward(self, state: State) -> State:
        memory = state.recall(FieldMemory)
        view = _ImageView(state)
        lasting = state.recall(LastingMap)
        has_past = state.holds(LastingMap)
        if memory.power is None:
            lasting = _with_decision(lasting.for_next_frame(state), view) if has_past else lasting
            memory = memory.replace(holds_map=lasting.held if has_past and lasting.held.any() else None)
        power = view.first_power() if memory.power is None else view.flat(memory.power)
        freedom = state.path_freedom
        if memory.holds_map is None or not memory.holds_map.all():
            for _ in range(self._updates(state, view)):
                score, expected = view.statistics(power)
                freedom = view.freedom(power, expected)
                power = self._updated(power, view, score, expected)

        own = power
        surprise = lasting.surprise
        freedom_alone = freedom.detach()
        if (held := memory.holds_map) is not None:
            rows = held.repeat_interleave(state.frame.transmitters)[:, None, None]
            power = torch.where(rows, widest(lasting.earlier).flatten(0, 1), power)
            score, expected = view.statistics(power)
            freedom = torch.where(held, view.freedom(power, expected), freedom)
            # The frame's own map is one step of MacKay's rule away. On average that leaves a right map as it is.
            own = torch.where(rows, power * score / expected, own)
            surprise = (score / expected).view(len(state), -1).amax(1).to(surprise)
            freedom_alone = torch.where(held, lasting.freedom_alone, freedom_alone)

        mean, cell_errors = view.posterior(power)
        mean = mean if held is None else _within_received_power(state, mean, held)
        state = with_image(state, mean, view.level, freedom)
        memory = state.recall(FieldMemory).replace(
            power=view.by_frame(power), cell_errors=cell_errors, holds_map=memory.holds_map
        )
        lasting = lasting.with_own(view.by_frame(own))
        lasting = lasting.replace(level=view.level.detach(), freedom_alone=freedom_alone, surprise=surprise)
        return state.remember(memory, lasting)

    def _updates(self, state: State, view: "_ImageView") -> int:
        if view.is_first_exact:
            return self.exact_updates
        return self.first_updates if view.memory.power is None else self.updates(state)


def _within_received_power(state: State, image: Tensor, held: Tensor) -> Tensor:
    """The `image`, scaled down where it would give more than the samples' power of 1, in the frames that are `held`.

    Under a spread pilot, unsure symbols make the channel too strong, which makes them more unsure still. A frame's own
    map shrinks that away, and a fixed one cannot.
    """
    frame = state.frame
    if not frame.pilot_on_data or frame.transmitters > 1:
        return image
    power = energy(image.flatten(1)) * frame.mean_power / state.antennas
    is_unsure = held & (state.site_var.mean(1) > 0.5)
    return image * torch.where(is_unsure, power.clamp(min=1), 1).rsqrt()[:, None, None, None]


@torch.no_grad()
def _with_decision(lasting: LastingMap, view: "_ImageView") -> LastingMap:
    """With the frames chosen that hold the earlier map, by the freedom that it takes at the last frame's noise."""
    if not lasting.is_ready.any():
        return lasting.deciding(torch.full_like(lasting.level, torch.inf))
    level = widest(lasting.level).repeat_interleave(view.maps[1])
    power = widest(lasting.earlier).flatten(0, 1)
    return lasting.deciding(view.freedom(power, statistics(view.spans, power, level, view.parts)[1]))


class _ImageView:
    """The last step's noisy image, in the form that the solvers take: a row for each transmitter of each frame."""

    def __init__(self, state: State) -> None:
        self.frame = state.frame
        self.antennas = state.antennas
        self.memory = state.recall(FieldMemory)
        self.image, self.level = noisy_image(state)
        self.spans = window_spans(self.frame)
        self.maps = (len(state), self.frame.transmitters)
        # The noise may be 90 dB under the channel, and single precision cannot add the two.
        images = widest(self.image).unflatten(1, (-1, self.maps[1])).transpose(1, 2).flatten(0, 1)
        self.parts = torch.view_as_real(images).movedim(-1, 1).flatten(1, 2).flatten(2)
        noise = widest(self.level).repeat_interleave(self.maps[1])[:, None, None]
        self.noise = noise.clamp(min=100 * torch.finfo(noise.dtype).eps)

    @property
    def is_first_exact(self) -> bool:
        """Whether there is no map yet, and the step has handed over its Gram matrix."""
        return self.memory.power is None and self.memory.gram is not None

    def flat(self, power: Tensor) -> Tensor:
        """Maps [B, T, ...] as rows, in which no atom is too faint to come back."""
        return widest(power).flatten(0, 1).maximum(_FAINTEST * self.noise)

    def by_frame(self, rows: Tensor) -> Tensor:
        return rows.unflatten(0, self.maps).to(self.level)

    def first_power(self) -> Tensor:
        """The image's energy, spread evenly over the map."""
        shape = [len(span.shifts) for span in self.spans]
        power = self.parts.square().sum((1, 2)) / (self.antennas * shape[0] * shape[1])
        return power[:, None, None].maximum(_FAINTEST * self.noise).expand(-1, *shape)

    def _exact(self, power: Tensor) -> FieldPosterior:
        gram, matched = self.memory.gram, self.memory.matched
        assert gram is not None and matched is not None
        return FieldPosterior(self.spans, power.unflatten(0, self.maps), widest(gram), widest(matched))

    def statistics(self, power: Tensor) -> tuple[Tensor, Tensor]:
        if self.memory.gram is None:
            return statistics(self.spans, power, self.noise.flatten(), self.parts)
        return self._exact(power).statistics()

    def freedom(self, power: Tensor, expected: Tensor) -> Tensor:
        """The complex degrees of freedom [B] that the posterior mean takes."""
        return self.antennas * (power * expected).view(self.maps[0], -1).sum(1).to(self.level)

    def posterior(self, power: Tensor) -> tuple[Tensor, Tensor | None]:
        """The mean of the image, and where the noise is not white, the channel's variance at each cell."""
        if self.memory.gram is None:
            parts = posterior_mean(self.spans, power, self.noise.flatten(), self.parts)
            mean = torch.complex(*parts.unflatten(0, self.maps).chunk(2, 2)).transpose(1, 2)
            errors = None
        else:
            posterior = self._exact(power)
            mean = posterior.mean()
            errors = self.by_frame(cell_variances(self.frame, self.spans, posterior.covariance().flatten(0, 1)))
        return mean.reshape(self.image.shape).to(self.image), errors
