"""Noticing that frames which are taken back to back have lost their place in the stream."""

from collections import deque
from statistics import median

import torch
from torch import Tensor

from otfs_torch.errors import warn
from otfs_torch.receivers import Estimate
from otfs_torch.receivers.results.verdict import SURE_BER

_RISE = 4.0  # A radio's noise is steady. A frame that is unsure, and leaves so many times as much, has been misread.
_IN_A_ROW = 8  # So many such frames are no passing disturbance.


class Rhythm:
    """A misplaced frame can pass for a noisy one. The noise that the frames before it left shows that it is not."""

    def __init__(self) -> None:
        self.levels: deque[float] = deque(maxlen=32)
        self.misread: list[int] = []

    def holds(self, starts: list[int], estimate: Estimate) -> Tensor:
        """Whether [B] each of the next frames, which begin at these samples, can be in its place."""
        kept = []
        is_sure = (estimate.fits & (estimate.expected_ber < SURE_BER)).tolist()
        for start, sure, level in zip(starts, is_sure, estimate.residual_var.tolist(), strict=True):
            kept.append(sure or len(self.levels) < 3 or level < _RISE * median(self.levels))
            self.levels.extend([level] * sure)
            self.misread = [] if kept[-1] else [*self.misread[:_IN_A_ROW], start]
            if len(self.misread) == _IN_A_ROW:
                warn(f"the noise rises at sample {self.misread[0]}: if samples were lost there, give sync=true")
        return torch.tensor(kept, dtype=torch.bool)
