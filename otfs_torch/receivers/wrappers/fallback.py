"""Other receivers for the frames that the first one does not explain: `robust` for interference, then a field."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch.channel import EffectiveChannel
from otfs_torch.receivers.loop.receiver import Receiver
from otfs_torch.receivers.loop.sequence import named
from otfs_torch.receivers.results.estimate import Estimate, Status
from otfs_torch.receivers.results.verdict import gains_by_cancelling, is_settled, with_better
from otfs_torch.receivers.wrappers import Decoder
from otfs_torch.stages import CancelInterference
from otfs_torch.support.tensors import indices

_SOME_ERRORS = 1e-3  # A frame that expects a higher BER is searched for interference.
_MANY_ERRORS = 0.02  # One that expects a higher BER than this is also tried as a field.
_CLEARLY_LESS = 0.8  # Two receivers that both explain a frame leave residuals that are closer than this factor.


def at_the_cap(receiver: Receiver, estimate: Estimate) -> Tensor:
    """The frames [B] in which the receiver has used up its `max_paths`, and may have wanted more."""
    return (estimate.paths.count >= receiver.max_paths) & (receiver.told != "paths")


@dataclass(frozen=True)
class Fallback:
    """`decode` runs the `first` receiver. The other two take over the frames that need them and gain by them.

    Those frames have a `power_map`. They keep the paths that were found, its strongest parts.
    """

    decode: Decoder
    first: Receiver
    diffuse: Receiver
    robust: Receiver

    def __call__(self, samples: Tensor, noise_var: Tensor | None) -> Estimate:
        first = self.first
        estimate = self.decode(samples, noise_var).replace(memory=None)

        def decoded(receiver: Receiver, rows: Tensor) -> Estimate:
            level = None if noise_var is None else noise_var[rows.cpu()]
            second = receiver.variant(frame=first.frame)(samples[rows], level)
            return second.replace(paths=estimate.paths[rows], memory=None)

        if len(rows := self._disturbed(first, estimate, samples)):
            then, now = estimate[rows], decoded(self.robust, rows)
            estimate = with_better(estimate, rows, now, gains_by_cancelling(then, now))
        if len(rows := indices(_needs_field(first, estimate) & ~estimate.is_field)):
            then, now = estimate[rows], decoded(self.diffuse, rows)
            # A field can absorb a wrong setting about as well as anything, so it also has to fit.
            better = now.fits & (now.residual_var < torch.where(then.fits, _CLEARLY_LESS, 1) * then.residual_var)
            estimate = with_better(estimate, rows, now, better | _only_now_passes(then, now))
        return estimate

    def _disturbed(self, first: Receiver, estimate: Estimate, samples: Tensor) -> Tensor:
        """The numbers of the frames that are in doubt, and whose residual is not white."""
        if not len(rows := indices(~is_settled(estimate, _SOME_ERRORS))):
            return rows
        unsure, given = estimate[rows], samples[rows]
        given = given if first.array is None else given * first.array.errors(given).conj()
        residual = given.flatten(1) - EffectiveChannel(first.frame, unsure.channel).send(unsure.symbols)
        (stage,) = named(self.robust.layer, "cancels").values()
        assert isinstance(stage, CancelInterference)
        return rows[stage.finds_any(first.frame, residual.to(torch.complex64))]


def _needs_field(first: Receiver, estimate: Estimate) -> Tensor:
    # Paths that were not found pass for noise. Such a frame can fit, but it then expects many errors.
    unsure = estimate.expected_ber > _MANY_ERRORS
    if estimate.crc_ok is not None:
        unsure &= ~estimate.crc_ok
    return (estimate.status < Status.NOT_FINITE) & (~estimate.fits | at_the_cap(first, estimate) | unsure)


def _only_now_passes(then: Estimate, now: Estimate) -> Tensor:
    if now.crc_ok is None or then.crc_ok is None:
        return torch.zeros_like(now.fits)
    return now.crc_ok & ~then.crc_ok
