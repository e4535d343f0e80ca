"""Splitting a batch into chunks, and running them side by side on a CPU."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Result = TypeVar("Result")


def map_chunks(work: Callable[[slice], Result], frames: int, most: int, parallel: bool) -> list[Result]:
    """`work` on even slices of at most `most` frames.

    With `parallel`, each of torch's threads takes whole chunks, without gradients. torch factorises a batch of
    small matrices on one core, so this is the only way to use the others.
    """
    # glibc returns blocks larger than the largest yet freed to the system, to be faulted in page by page at
    # their next use. Freeing one untouched block just under its cap of 32 MB stops that.
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")

    size = max(1, math.ceil(frames / max(1, math.ceil(frames / most))))
    slices = [slice(first, first + size) for first in range(0, max(frames, 1), size)]
    threads = torch.get_num_threads()
    if not parallel or min(threads, len(slices)) == 1:
        return [work(rows) for rows in slices]
    inference = torch.is_inference_mode_enabled()

    def run(rows: slice) -> Result:
        with torch.inference_mode(inference), torch.no_grad():
            return work(rows)

    def single_threaded() -> None:
        torch.get_num_threads()  # torch sets a new thread up on first use, which would undo the next line.
        torch.set_num_threads(1)

    pool = ThreadPoolExecutor(threads, initializer=single_threaded)
    try:
        return list(pool.map(run, slices))
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
