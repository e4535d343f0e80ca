"""What wraps a receiver, to decode a frame with the help of other frames or other receivers."""

from collections.abc import Callable

from torch import Tensor

from otfs_torch.receivers.results.estimate import Estimate

# A receiver, or one that is wrapped: from samples and perhaps their noise level to an estimate. Wrappers nest.
Decoder = Callable[[Tensor, Tensor | None], Estimate]
