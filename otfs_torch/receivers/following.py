"""Decoding a burst with each frame starting from the paths of the one before, and still in batches."""

import math

import torch
from torch import Tensor

from otfs_torch.channel.paths import later
from otfs_torch.errors import InputError, whole
from otfs_torch.receivers.estimate import Estimate, Status
from otfs_torch.receivers.receiver import Receiver
from otfs_torch.support.tensors import indices
from otfs_torch.support.threads import own_threads, side_by_side

_DEVIATIONS = 6.0  # By which a frame's residual may differ from that of the frame before.


@torch.no_grad()
def follow(receiver: Receiver, samples: Tensor, noise_var: Tensor | float | None = None, run: int = 16) -> Estimate:
    """Decode the frames `samples` [F, MN] or [F, A, MN], which were sent back to back.

    The burst is cut into runs of `run` frames, which are decoded side by side. The first frame of each gets the full
    search, and so does any frame that its neighbour's paths do not lead to a fit. The others take over its noise level.
    """
    if not receiver.layers or receiver.told or receiver.has("makes_field"):
        raise InputError(
            f"{receiver.name} does not iterate on paths of its own, so it cannot follow: use receiver=turbo"
        )
    samples = torch.as_tensor(samples)
    if samples.ndim != 2 + bool(receiver.array):
        raise InputError(f"a burst is a row for each frame, not {list(samples.shape)}")
    given = None if noise_var is None else torch.as_tensor(noise_var, dtype=torch.float64).expand(len(samples))
    firsts = torch.arange(0, len(samples), whole("run", run, 1))
    groups = firsts.chunk(own_threads())

    def decode(rows: Tensor) -> tuple[Estimate, Tensor]:
        return _runs(receiver, samples, given, rows, run)

    parts, numbers = zip(*(side_by_side(decode, groups) if samples.is_cpu else [decode(firsts)]), strict=True)
    return Estimate.concat(parts)[torch.cat(numbers).argsort().to(samples.device)]


def _runs(receiver: Receiver, samples: Tensor, given: Tensor | None, rows: Tensor, run: int) -> tuple[Estimate, Tensor]:
    """The estimates of the runs that begin at `rows`, and the number of the frame that each is of."""

    def afresh(rows: Tensor) -> Estimate:
        return receiver(samples[rows], None if given is None else given[rows])

    parts, numbers, margin = [afresh(rows)], [rows], math.exp(_DEVIATIONS / receiver.frame.cells**0.5)
    while len(parts) < run and len(rows := rows[rows + 1 < len(samples)] + 1):
        before = parts[-1][: len(rows)]
        level = before.noise_var if given is None else given[rows]
        now = receiver(samples[rows], level, start=later(receiver.frame, before.channel.strongest_first()))
        alike = (now.residual_var < margin * before.residual_var) & (before.residual_var < margin * now.residual_var)
        if len(lost := indices(~(before.fits & now.fits & alike & (now.status < Status.MAX_ITERATIONS)))):
            now = now.put(lost, afresh(rows[lost.cpu()]))
        parts.append(now)
        numbers.append(rows)
    return Estimate.concat(parts), torch.cat(numbers)
