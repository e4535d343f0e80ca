"""Splitting a batch into chunks, and running them side by side on a CPU."""

import math
from collections.abc import Callable
from typing import TypeVar

import torch

from otfs_torch.support.threads import side_by_side

Result = TypeVar("Result")


def map_chunks(
    work: Callable[[slice], Result], frames: int, most: int, parallel: bool, inference: bool
) -> list[Result]:
    """`work` on even slices of at most `most` frames.

    With `parallel`, they run side by side and without gradients, in `inference` mode if that is set.
    """
    # glibc returns blocks larger than the largest yet freed to the system, to be faulted in page by page at
    # their next use. Freeing one untouched block just under its cap of 32 MB stops that.
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")
    count = 1 if frames <= most else 2 * math.ceil(frames / most / 2)  # An odd number would leave a core idle.
    size = max(1, math.ceil(frames / count))
    slices = [slice(first, first + size) for first in range(0, max(frames, 1), size)]
    return side_by_side(work, slices, inference) if parallel else [work(rows) for rows in slices]
