"""Frames that are in doubt get a further attempt, and the better result stays."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from otfs_torch.receivers.loop.inputs import Given
from otfs_torch.receivers.loop.sequence import declares, named
from otfs_torch.receivers.results.estimate import Estimate, Status
from otfs_torch.receivers.results.verdict import gains_by_cancelling, is_settled, with_better
from otfs_torch.support.tensors import indices

Decode = Callable[[Any, Given], Estimate]  # One run of a receiver's stages.


def _again(
    estimate: Estimate,
    in_doubt: Tensor,
    attempt: Callable[[Tensor], Estimate],
    is_better: Callable[[Estimate, Estimate], Tensor],
) -> Estimate:
    """With an `attempt` at the rows that are `in_doubt` [B], in those where it is better."""
    if not len(rows := indices(in_doubt & (estimate.status < Status.NOT_FINITE))):
        return estimate
    other = attempt(rows)
    return with_better(estimate, rows, other, is_better(estimate[rows], other))


def _remembering(decode: Decode, receiver: Any, given: Given) -> Estimate:
    """The frames that a memory has led astray are decoded again without it."""
    estimate = decode(receiver, given)
    if given.memory is None or estimate.memory is None:
        return estimate
    alone = given.replace(memory=given.memory.set_aside())
    misled = given.memory.misled(estimate.memory, estimate.fits)
    return _again(
        estimate, misled, lambda rows: decode(receiver, alone[rows]), lambda then, _: torch.ones_like(then.fits)
    )


def with_attempts(decode: Decode, receiver: Any, given: Given) -> Estimate:
    """A fading signal can look like interference. So frames are first decoded without the stages that cancel it."""
    if not receiver.has("cancels"):
        return _remembering(decode, receiver, given)
    parts = {part: named(getattr(receiver, part)).items() for part in ("start", "layer")}
    plain = {part: {k: v for k, v in stages if not declares(v, "cancels")} for part, stages in parts.items()}
    estimate = _remembering(decode, receiver.variant(**plain), given)
    estimate = estimate.replace(interference=torch.zeros_like(given.samples))
    return _again(
        estimate, ~is_settled(estimate), lambda rows: _remembering(decode, receiver, given[rows]), gains_by_cancelling
    )
