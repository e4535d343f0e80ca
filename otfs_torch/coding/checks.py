"""Belief propagation on parity checks, by the sum-product rule and with all checks at once."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from otfs_torch.kernels import array, kernels_for, tensor_like
from otfs_torch.support.tensors import has_double

_MOST = 20.0  # The largest message. Past it, tanh is 1 to rounding.


def pass_messages(llr: Tensor, table: Tensor, messages: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    """The posterior LLRs [B, V] of bits that were seen with `llr`, and the new `messages` [B, C, E] from the checks.

    Args:
        table: the bits [C, E] of each check, filled up with the number V.
    """
    if kernels := kernels_for("checks", llr, messages):
        held = array(messages).copy()
        totals = kernels.pass_messages(array(llr), array(table), held, iterations, _MOST)
        return tensor_like(totals, llr), tensor_like(held, llr)
    work = torch.float64 if has_double(llr.device) else torch.float32
    surest = min(math.tanh(_MOST / 2), 1 - torch.finfo(work).eps)
    given, own, used = pad(llr.to(work), (0, 1)), messages.to(work), table < llr.shape[1]
    for _ in range(iterations):
        incoming = given.index_add(1, table.flatten(), own.flatten(1))[:, table] - own
        factors = torch.where(used, (-incoming.clamp(-_MOST, _MOST) / 2).tanh(), 1)
        before, after = (pad(side[..., :-1], (1, 0), value=1).cumprod(2) for side in (factors, factors.flip(2)))
        own = -2 * (before * after.flip(2)).clamp(-surest, surest).atanh() * used
    return given.index_add(1, table.flatten(), own.flatten(1))[:, :-1].to(llr), own.to(llr)
