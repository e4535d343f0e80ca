"""A noisy image as the solvers of a power map take it."""

import torch
from torch import Tensor

from otfs_torch.channel.cells import cell_variances
from otfs_torch.channel.spans import window_spans
from otfs_torch.solvers.field_posterior import FieldPosterior
from otfs_torch.solvers.power_map import posterior_mean, statistics
from otfs_torch.stages.field.maps import FieldMemory, noisy_image
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import widest

FAINTEST = 1e-4  # No atom's power falls under this share of the noise, so that it can come back.


class ImageView:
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
        return widest(power).flatten(0, 1).maximum(FAINTEST * self.noise)

    def by_frame(self, rows: Tensor) -> Tensor:
        return rows.unflatten(0, self.maps).to(self.level)

    def first_power(self) -> Tensor:
        """The image's energy, spread evenly over the map."""
        shape = [len(span.shifts) for span in self.spans]
        power = self.parts.square().sum((1, 2)) / (self.antennas * shape[0] * shape[1])
        return power[:, None, None].maximum(FAINTEST * self.noise).expand(-1, *shape)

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
