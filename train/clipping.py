"""Clipping gradients frame by frame, as they flow back through the layers.

A frame on the verge of failing has a gradient that grows from layer to layer, by many orders in QAM. Clipping only the
sum would leave that one frame's direction.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from otfs_torch.receivers import Receiver
from otfs_torch.stages import State

_TYPICAL = 0.7  # The quantile of the frames that the others are held to.


def _clipped(factor: float, gradient: Tensor | None) -> Tensor | None:
    if gradient is None or not gradient.numel():
        return gradient
    size = torch.linalg.vector_norm(gradient.reshape(len(gradient), -1), dim=1).nan_to_num(torch.inf)
    if not len(live := size[(size > 0) & size.isfinite()]):
        return gradient
    share = (factor * live.quantile(_TYPICAL) / size).clamp(max=1)
    return gradient * share.view(-1, *[1] * (gradient.ndim - 1))


@contextmanager
def frames_clipped(receiver: Receiver, factor: float | None) -> Iterator[None]:
    """Hold each frame's gradient to `factor` times a typical frame's, after each layer and each last stage."""

    def watch(values: Tensor) -> Tensor:
        if values.requires_grad and not values.is_leaf and factor:
            values.register_hook(partial(_clipped, factor))
        return values

    def after(_: nn.Module, __: object, state: State) -> None:
        state.map(watch)

    with ExitStack() as stack:
        for module in (receiver.layer, *receiver.finish) if factor and torch.is_grad_enabled() else ():
            stack.enter_context(module.register_forward_hook(after))
        yield
