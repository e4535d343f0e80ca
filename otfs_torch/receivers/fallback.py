"""A second receiver for the frames that a few paths do not explain."""

import torch
from torch import Tensor

from otfs_torch.receivers.estimate import Estimate, Status
from otfs_torch.receivers.receiver import Receiver
from otfs_torch.support.tensors import indices

_MANY_ERRORS = 0.02  # An expected BER.
_CLEARLY_LESS = 0.8  # Of the residual. Two receivers that both explain a frame differ by less.


def at_the_cap(receiver: Receiver, estimate: Estimate) -> Tensor:
    """The frames [B] in which the receiver has used up its `max_paths`, and may have wanted more."""
    return (estimate.paths.count >= receiver.max_paths) & (receiver.told != "paths")


def with_fallback(
    first: Receiver, second: Receiver, estimate: Estimate, samples: Tensor, noise_var: Tensor | None
) -> Estimate:
    """The `first` receiver's `estimate` [B], with the `second` one's in the frames that need it and gain by it.

    Those have a `power_map`. They keep the paths that were found, which are the field's strongest parts.
    """
    # Paths that were not found pass for noise. Such a frame can fit, but it then expects many errors.
    unsure = estimate.expected_ber > _MANY_ERRORS
    if estimate.crc_ok is not None:
        unsure &= ~estimate.crc_ok
    doubtful = (estimate.status < Status.NOT_FINITE) & (~estimate.fits | at_the_cap(first, estimate) | unsure)
    if not len(rows := indices(doubtful)):
        return estimate
    then = estimate[rows]
    now = second(samples[rows], None if noise_var is None else noise_var[rows.cpu()])
    # A field can absorb a wrong setting about as well as anything, so it also has to fit.
    better = now.fits & (now.residual_var < torch.where(then.fits, _CLEARLY_LESS, 1) * then.residual_var)
    if now.crc_ok is not None and then.crc_ok is not None:
        better |= now.crc_ok & ~then.crc_ok
    return (
        estimate.put(rows[better], now.replace(paths=then.paths, memory=then.memory)[indices(better)])
        if better.any()
        else estimate
    )
