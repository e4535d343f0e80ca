"""Using the cores with one torch thread each, and leaving the process's settings as they were.

torch's own workers spin while they wait, so on small arrays two busy processes slow each other tenfold. torch also
factorises a batch of small matrices on one core. Whole pieces of work go to threads of ours instead.
"""

import ctypes
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
_LOCK = threading.Lock()


def own_threads() -> int:
    """torch's thread count in this thread."""
    with _LOCK:  # A thread's first call takes the process's default, which is briefly wrong below.
        return torch.get_num_threads()


def _set_own_threads(count: int) -> None:
    """torch.set_num_threads also sets the default of threads started later; a helper thread puts that back."""
    if own_threads() != count:
        with _LOCK, ThreadPoolExecutor(1) as helper:
            default = helper.submit(torch.get_num_threads).result()
            torch.set_num_threads(count)
            helper.submit(torch.set_num_threads, default).result()


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Give torch `count` threads in this thread alone, and afterwards what it had. None changes nothing at first."""
    before = own_threads()
    _set_own_threads(count or before)
    try:
        yield
    finally:
        _set_own_threads(before)


def on_one_core(items: Iterator[Item]) -> Iterator[Item]:
    """Each item is made with one thread of NumPy's BLAS, whose others would spin beside the decoder."""
    pools = ThreadpoolController().select(internal_api="openblas")
    while True:
        with pools.limit(limits=1):
            if (item := next(items, None)) is None:
                return
        yield item


def keep_freed_memory() -> None:
    """Tell glibc to keep it: faulting it in again costs more than the arithmetic. For a process of our own only."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(-1, 1 << 30)  # M_TRIM_THRESHOLD in malloc.h.
        mallopt(-2, 64 << 20)  # M_TOP_PAD.
        mallopt(-3, 32 << 20)  # M_MMAP_THRESHOLD.


@lru_cache(maxsize=1)
def _release_once(_period: float) -> None:
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def release_freed_memory() -> None:
    """Have glibc give it back every few seconds. What it keeps becomes fragmented, so a long run would slowly grow."""
    _release_once(time.monotonic() // 4)


def even_slices(frames: int, most: int) -> list[slice]:
    """Of at most `most` frames each."""
    count = 1 if frames <= most else 2 * math.ceil(frames / most / 2)  # An odd number would leave a core idle.
    size = max(1, math.ceil(frames / count))
    return [slice(first, first + size) for first in range(0, max(frames, 1), size)]


def map_chunks(
    work: Callable[[slice], Result], frames: int, most: int, parallel: bool, inference: bool
) -> list[Result]:
    """`work` on even slices of at most `most` frames.

    With `parallel`, they run side by side and without gradients, in `inference` mode if that is set.
    """
    # glibc returns blocks larger than the largest yet freed to the system, to be faulted in page by page at
    # their next use. Freeing one untouched block just under its cap of 32 MB stops that.
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")
    slices = even_slices(frames, most)
    if not parallel:
        return list(map(work, slices))
    run = torch.inference_mode(inference)(torch.no_grad()(work))
    if (count := min(own_threads(), len(slices))) < 2:
        with using_threads(1):
            return list(map(run, slices))
    with ThreadPoolExecutor(count, initializer=_set_own_threads, initargs=(1,)) as pool:
        return list(pool.map(run, slices))
