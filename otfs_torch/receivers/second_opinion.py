"""Choosing between two decodings of a frame."""

import torch
from torch import Tensor

from otfs_torch.receivers.estimate import Estimate, Status

_FEW_ERRORS = 1e-4  # An expected BER.
# Shares of the residual. Noise that is taken for interference leaves more than the first. Under the second, the first
# decoding was so wrong that its LLRs say nothing.
_LESS, _FAR_LESS = 0.7, 0.25


def is_settled(estimate: Estimate, most_ber: float = _FEW_ERRORS) -> Tensor:
    """The frames [B] that no other decoding could improve: they are sure, or there is nothing to decode."""
    is_sure = estimate.fits & (estimate.expected_ber < most_ber) if estimate.crc_ok is None else estimate.crc_ok
    return is_sure | (estimate.status >= Status.NOT_FINITE)


def gains_by_cancelling(plain: Estimate, cancelled: Estimate) -> Tensor:
    """The frames [B] in which what was taken out is interference indeed."""
    is_surer = cancelled.expected_ber < plain.expected_ber
    better = cancelled.residual_var < torch.where(is_surer, _LESS, _FAR_LESS) * plain.residual_var
    if cancelled.crc_ok is not None:
        better |= cancelled.crc_ok
    return better & (cancelled.interference_power > 0) & (cancelled.status < Status.NOT_FINITE)


def with_better(estimate: Estimate, rows: Tensor, other: Estimate, better: Tensor) -> Estimate:
    """With the `other` estimate of these `rows` in those of them where it is `better`."""
    return estimate.put(rows[better], other[torch.nonzero(better)[:, 0]]) if better.any() else estimate
