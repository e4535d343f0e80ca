"""The range-Doppler map of an interval."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from otfs_torch.errors import InputError, number, positive
from otfs_torch.sensing.interval import Interval
from otfs_torch.support.tensors import abs2, pad_to

PER_CELL = 4  # Points of the map in a resolution cell, on each axis. Between them a target loses 0.4 dB at most.
_PIECES_A_TURN = 8  # A cycle of the fastest echo is cut into this many pieces. It then loses 0.2 dB within a piece.
_VISIBLE = 0.5  # A target has to keep this share of its energy through the clutter filter.


@dataclass(frozen=True, eq=False)
class RangeDopplerMap:
    """`power` [D, V], summed over the antennas. Noise alone has a mean of `antennas`.

    Attributes:
        delay, doppler: the axes [D] in bins, and [V] in cycles an interval.
        visible: [V]. It is false where a target could not be told from clutter.
        direct: the delay of the direct path.
    """

    power: Tensor
    delay: Tensor
    doppler: Tensor
    visible: Tensor
    antennas: int
    direct: float = 0.0


def _share_left(weight: Tensor, size: int, steps: Tensor) -> Tensor:
    """What a line in time leaves [V] of each Doppler, on pieces of this `weight`."""
    times = torch.arange(len(weight), dtype=weight.dtype, device=weight.device)
    times = times - weight @ times / weight.sum()
    shapes = torch.stack([weight / weight.sum(), weight * times / (weight.sum() * weight @ times.square()).sqrt()])
    return (1 - abs2(torch.fft.fft(shapes, size)[:, steps % size]).sum(0)).nan_to_num()


class Correlator(nn.Module):
    """Correlate with each delayed reference in short pieces, and take the FFT over the pieces.

    Args:
        min_speed_mps, max_speed_mps: the range rates to report, to either side. None is the frame's Doppler window.
            The map also has slower ones, and up to twice as fast, since those have to be taken out.
    """

    def __init__(self, min_speed_mps: float = 0.0, max_speed_mps: float | None = None) -> None:
        super().__init__()
        self.slowest = number("min_speed_mps", min_speed_mps, 0)
        self.fastest = math.inf if max_speed_mps is None else positive("max_speed_mps", max_speed_mps)
        if self.fastest <= self.slowest:
            raise InputError(f"max_speed_mps={max_speed_mps} must be above min_speed_mps={min_speed_mps}")

    def reports(self, interval: Interval, doppler: Tensor) -> Tensor:
        """Whether targets of this `doppler`, in cycles an interval, are wanted."""
        speed = doppler.abs() * interval.speed_per_cell
        return (speed >= self.slowest) & (speed <= self.fastest)

    def _window(self, interval: Interval) -> tuple[float, float]:
        """In cycles an interval."""
        per_bin = interval.frame.doppler_resolution * interval.duration_s
        limit = 2 * self.fastest / interval.speed_per_cell
        low, high = (max(-limit, min(edge * per_bin, limit)) for edge in interval.frame.doppler_window)
        return min(low, -1), max(high, 1)

    def forward(self, interval: Interval) -> Callable[[Tensor], RangeDopplerMap]:
        """The function from what moves [A, T], in units of the noise's deviation, to its map."""
        like = interval.weight
        near, far = interval.delay_window
        low, high = self._window(interval)
        delay = torch.linspace(near, far, math.ceil((far - near) * PER_CELL) + 1, dtype=like.dtype, device=like.device)
        piece = max(1, int(interval.size / (_PIECES_A_TURN * max(-low, high))))
        count = math.ceil(interval.size / piece)
        size = 1 << (PER_CELL * count - 1).bit_length()
        size = 3 * size // 4 if 3 * size // 4 >= PER_CELL * count else size
        spacing = interval.size / (piece * size)
        steps = torch.arange(math.ceil(low / spacing), math.floor(high / spacing) + 1, device=like.device)

        def in_pieces(values: Tensor) -> Tensor:
            return pad_to(values, count * piece).unflatten(-1, (count, piece))

        delayed = interval.delayed(delay)
        energy, templates = (
            abs2(delayed) @ like,
            in_pieces(delayed.to(torch.complex64)).permute(1, 2, 0).conj_physical().contiguous(),
        )
        share_left = _share_left(in_pieces(like).sum(1), size, steps)
        doppler = spacing * steps.to(like)
        visible = share_left >= _VISIBLE

        def map_of(moving: Tensor) -> RangeDopplerMap:
            sums = in_pieces((moving * like).to(torch.complex64)).transpose(0, 1) @ templates
            power = sum(abs2(torch.fft.fft(one.T, size)[:, steps % size]) for one in sums.unbind(1))
            return RangeDopplerMap(
                power / (energy[:, None] * share_left.clamp(min=_VISIBLE)),
                delay,
                doppler,
                visible,
                len(moving),
                interval.direct,
            )

        return map_of
