"""Frames that are in doubt get a further attempt, and the better result stays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from otfs_torch.receivers.loop.inputs import Given
from otfs_torch.receivers.loop.sequence import PARTS, declares, named
from otfs_torch.receivers.results.estimate import Estimate, Status
from otfs_torch.receivers.results.verdict import (
    gains_by_cancelling,
    gains_by_choosing,
    gains_by_retrying,
    is_settled,
    verdict_of,
)
from otfs_torch.stages.interference.cancel import strong_tones
from otfs_torch.support.tensors import indices

MAX_ATTEMPTS = 8
Decode = Callable[[Any, Given], Estimate]  # One run of a receiver's stages.


def _again(
    estimate: Estimate,
    in_doubt: Tensor,
    attempt: Callable[[Any], Estimate],
    given: Given | Tensor,
    is_better: Callable[[Estimate, Estimate], Tensor],
) -> Estimate:
    """With an `attempt` at the rows that are `in_doubt` [B], in those where it is better."""
    if not len(rows := indices(in_doubt & (estimate.status < Status.NOT_FINITE))):
        return estimate
    other = attempt(given[rows])
    better = indices(is_better(estimate[rows], other))
    return estimate.put(rows[better], other[better]) if len(better) else estimate


def _remembering(decode: Decode, receiver: Any, given: Given) -> Estimate:
    """The frames that a memory has led astray are decoded again without it."""
    estimate = decode(receiver, given)
    if given.memory is None or estimate.memory is None:
        return estimate
    alone = given.replace(memory=given.memory.set_aside())
    misled = given.memory.misled(estimate.memory, verdict_of(estimate))
    return _again(estimate, misled, partial(decode, receiver), alone, lambda now, _: torch.ones_like(now.fits))


def with_other_choice(estimate: Estimate, finished: Callable[[Tensor, Tensor], Estimate]) -> Estimate:
    """Frames that do not fit are finished again: with the field if they took paths, and with paths if they did not."""

    def other(rows: Tensor) -> Estimate:
        result = finished(rows, estimate.is_field[rows])
        # Paths that were preferred to a field that fits are still its targets.
        fields = indices(result.is_field & (result.paths.count == 0))
        return result.replace(paths=result.paths.put(fields, estimate.paths[rows[fields]]))

    everyone = torch.arange(len(estimate.fits), device=estimate.fits.device)
    return _again(estimate, ~estimate.fits, other, everyone, gains_by_choosing)


def _cancelling(decode: Decode, receiver: Any, given: Given) -> Estimate:
    """Tones that outweigh the signal go first, as every stage takes the signal to have about the frame's power."""
    tones = strong_tones(receiver.frame, given.samples)
    estimate = _remembering(decode, receiver, given.replace(samples=given.samples - tones))
    return estimate.replace(interference=tones if estimate.interference is None else estimate.interference + tones)


def _may_be_disturbed(receiver: Any, estimate: Estimate) -> Tensor:
    """The frames [B] that are in doubt, and whose residual has a structure that white noise lacks."""
    in_doubt = ~is_settled(estimate) & (estimate.status < Status.NOT_FINITE)
    cancellers = [stage for stage in receiver.stages().values() if declares(stage, "cancels")]
    if not len(rows := indices(in_doubt)) or not all(hasattr(stage, "finds_any") for stage in cancellers):
        return in_doubt
    assert estimate.residual is not None
    found = [stage.finds_any(receiver.frame, estimate.residual[rows]) for stage in cancellers]
    return in_doubt.index_put((rows,), torch.stack(found).any(0))


def with_attempts(decode: Decode, receiver: Any, given: Given) -> Estimate:
    """A fading signal can look like interference. So frames are first decoded without the stages that cancel it."""
    plain = receiver
    if cancels := receiver.has("cancels"):
        parts = {part: named(getattr(receiver, part)).items() for part in PARTS}
        plain = receiver.variant(**{p: {k: v for k, v in s if not declares(v, "cancels")} for p, s in parts.items()})
    estimate = _remembering(decode, plain, given)
    if cancels:
        estimate = estimate.replace(interference=torch.zeros_like(given.samples))
        disturbed = _may_be_disturbed(receiver, estimate)
        estimate = _again(estimate, disturbed, partial(_cancelling, decode, receiver), given, gains_by_cancelling)
    for attempt in range(1, receiver.attempts):
        given = given.replace(attempt=attempt)
        stuck = ~(estimate.fits | verdict_of(estimate)) & (estimate.interference_power == 0)
        estimate = _again(estimate, stuck, partial(_remembering, decode, plain), given, gains_by_retrying)
    return estimate
