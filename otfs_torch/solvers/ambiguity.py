"""The correlation of samples with a signal's response at every point of a delay-Doppler grid, by FFTs."""

import math

import torch
from torch import Tensor

from otfs_torch.support.tensors import BLOCK_ELEMENTS, abs2
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import to_time
from otfs_torch.waveform.noise_colour import as_seen_adjoint

_LEAST_NEW = 0.1  # The share of a candidate that is taken to be new, however close it is to a path.


def ambiguity(
    frame: Frame, spectrum: Tensor, samples: Tensor, delays: Tensor, steps: Tensor, per_bin: int = 1
) -> Tensor:
    """<d(k) * IDFT(b(l) * s), r> [B, len(delays), len(steps)] at the Dopplers k = steps / per_bin.

    Each delay costs two FFTs, however many Dopplers there are. `spectrum` is [B or 1, Q], and `samples` [B, Q].
    """
    axis = frame.doppler_axis
    samples = as_seen_adjoint(frame, samples)
    size = per_bin * axis.period
    rows = []
    places = axis.tick_numbers(samples).flatten() % size
    taper = axis.tapers(samples)[0]
    for part in delays.split(max(1, BLOCK_ELEMENTS // (size * len(samples)))):
        product = to_time(frame, frame.delay_axis.vector(part) * spectrum[:, None]).conj() * samples[:, None]
        tapered = torch.view_as_real((product[:, :, None] * taper).flatten(2))
        in_order = torch.view_as_complex(tapered.new_zeros(*product.shape[:2], size, 2).index_add_(2, places, tapered))
        rows.append(torch.fft.fft(in_order)[..., steps % size])
    return torch.cat(rows, 1)


def window_steps(window: tuple[float, float], per_bin: int, like: Tensor) -> Tensor:
    """The multiples of 1 / per_bin that cover the window, as whole numbers."""
    return torch.arange(math.floor(window[0] * per_bin), math.ceil(window[1] * per_bin) + 1, device=like.device)


def shortlist(
    frame: Frame, spectrum: Tensor, error: Tensor, theta: Tensor, active: Tensor, per_bin: int, count: int
) -> Tensor:
    """The `count` grid points [B, 2, count] that explain most of `error` [B, A, Q].

    That is beyond what moving the paths at `theta` [B, 2, L] would, as far as they are `active` [B, L].
    """
    steps = [window_steps(window, per_bin, error) for window in frame.window]
    delays, dopplers = (s.to(theta).div(per_bin).clamp(*w) for s, w in zip(steps, frame.window, strict=True))
    power = sum(abs2(ambiguity(frame, spectrum, part, delays, steps[1], per_bin)) for part in error.unbind(1))
    shares = []
    for grid, position in zip((delays, dopplers), theta.unbind(1), strict=True):
        offset = grid - position[..., None]
        slope = (torch.sinc(offset + 0.01) - torch.sinc(offset - 0.01)) * (math.sqrt(3) / math.pi / 0.02)
        shares.append([share.square() * active[..., None] for share in (torch.sinc(offset), slope)])
    (along_l, across_l), (along_k, across_k) = shares
    old = (along_l + across_l).mT @ along_k + along_l.mT @ across_k
    best = (power / (1 - old).clamp(min=_LEAST_NEW)).flatten(1).topk(min(count, old[0].numel())).indices
    return torch.stack([delays[best // len(dopplers)], dopplers[best % len(dopplers)]], 1)
