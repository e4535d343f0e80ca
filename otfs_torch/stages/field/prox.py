"""The prox for a field: a Gaussian prior with a power at each half bin, which a small network helps to find."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, gelu

from otfs_torch.errors import whole
from otfs_torch.stages.field.lasting import Holding
from otfs_torch.stages.field.maps import FieldMemory, with_image
from otfs_torch.stages.field.view import FAINTEST, ImageView
from otfs_torch.stages.schedules import MAX_STEPS, Counts
from otfs_torch.stages.stage import Convolution, Layers, Stage
from otfs_torch.stages.state import State

LOG_RANGE = 4.0  # Brings the network's inputs to a size of about 1.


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
        self.hidden = Layers(Convolution(*pair, 3, padding=1) for pair in pairwise(sizes))
        self.output = nn.Parameter(torch.zeros(1, width, 1, 1))
        self.bias = nn.Parameter(torch.zeros(1))

    def _correction(self, features: Tensor) -> Tensor:
        values = (features.log() / LOG_RANGE).clamp(-4, 4).to(self.output)
        for layer in self.hidden:
            values = gelu(layer(values))
        return (2 * conv2d(values, self.output, self.bias)[:, 0].to(features)).clamp(-8, 8)

    def _updated(self, power: Tensor, view: ImageView, score: Tensor, expected: Tensor) -> Tensor:
        noise = view.noise
        ratio = score / expected
        factor = ratio.sqrt()
        # The network has learned single updates. Repeated on the same bare pilots, it would fit their noise.
        if not view.is_first_exact:
            features = torch.stack([power / noise, ratio, power * expected, expected * noise], 1)
            # It makes up for the scatter of a single look. The mean over several antennas has less of that.
            factor = factor * (self._correction(features) / view.antennas).exp()
        return (power * factor).clamp(max=1e3).maximum(FAINTEST * noise)

    def _power_map(self, state: State, view: ImageView, updates: int) -> tuple[Tensor, Tensor]:
        """The frame's own map after so many updates, and the degrees of freedom [B] that it takes."""
        power = view.first_power() if view.memory.power is None else view.flat(view.memory.power)
        freedom = state.path_freedom
        for _ in range(updates):
            score, expected = view.statistics(power)
            freedom = view.freedom(power, expected)
            power = self._updated(power, view, score, expected)
        return power, freedom

    def _updates(self, state: State, view: ImageView) -> int:
        if view.is_first_exact:
            return self.exact_updates
        return self.first_updates if view.memory.power is None else self.updates(state)

    def forward(self, state: State) -> State:
        view = ImageView(state)
        holding = Holding(state, view)
        power, freedom = self._power_map(state, view, 0 if holding.is_all else self._updates(state, view))
        power, freedom, lasting = holding.in_place_of(power, freedom)
        mean, cell_errors = view.posterior(power)
        state = with_image(state, holding.within_received_power(mean), view.level, freedom)
        memory = state.recall(FieldMemory)
        return state.remember(
            memory.replace(power=view.by_frame(power), cell_errors=cell_errors, holds_map=holding.held), lasting
        )
