"""Handing the items of a long job to other processes."""

import gc
import math
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import numpy as np
import torch

from otfs_torch.errors import InputError, ending_signals, whole
from otfs_torch.support.threads import keep_freed_memory, own_threads

_FORKS = sys.platform == "linux"  # A forked process has its parent's imports and objects, and so starts at once.
_START_S = 1.5 if _FORKS else 5.0  # Each process has to get more work than that.
_WORK: list[Callable[[Any], Any]] = []  # Of this process, if it is a worker.


def _begin(work: Callable[[Any], Any], parent: int) -> None:
    from joblib.externals.loky import process_executor

    def end_with_parent() -> None:
        while os.getppid() == parent or os.name == "nt":
            time.sleep(0.2)
        os._exit(1)

    _WORK[:] = [work]
    torch.set_num_threads(1)
    keep_freed_memory()
    gc.freeze()  # A collection would visit, and so copy, all of the parent's objects.
    process_executor._MEMORY_LEAK_CHECK_DELAY = math.inf  # It would take the memory that is kept for a leak.
    threading.Thread(target=end_with_parent, daemon=True).start()


def _run(item: Any) -> tuple[Any, list[Any]]:
    with warnings.catch_warnings(record=True) as caught:
        return _WORK[0](item), [one.message for one in caught]


def _as_array(values: torch.Tensor) -> tuple[Any, ...]:
    """torch's own pickles take far longer, and hold all that a view is a part of."""
    return _from_array, (values.numpy(force=True), values.device)


def _from_array(array: np.ndarray, device: torch.device) -> torch.Tensor:
    return torch.from_numpy(np.require(array, requirements="W")).to(device)


@contextmanager
def _minding_deaths() -> Iterator[None]:
    try:
        yield
    except BrokenExecutor as error:
        raise InputError("a worker process has died, perhaps for lack of memory: give fewer workers=") from error


class Workers(AbstractContextManager["Workers"]):
    """Up to `count` processes that do `work`, each on one core. None follows the cores and the job's length.

    Launchers and `threads=` say through torch's own count of threads how many cores a job has.
    """

    def __init__(self, work: Callable[[Any], Any], count: object) -> None:
        cores = min(own_threads(), int(os.environ.get("SLURM_CPUS_PER_TASK") or sys.maxsize))
        self.work = work
        self.is_asked_for = count is not None
        self.count = cores if count is None else whole("workers", count, 1, 4 * (os.cpu_count() or 1))
        self.pool: Any = None

    def __exit__(self, *_: object) -> None:
        if self.pool:
            self.pool.shutdown(kill_workers=True)

    def start_for(self, seconds: float, items: int = sys.maxsize) -> bool:
        """Start them if so much work is ahead that they pay, and tell whether they run."""
        count = min(self.count, items, self.count if self.is_asked_for else int(seconds / _START_S))
        if self.pool is None and count > 1:
            self.count = count
            self._launch()
        return self.pool is not None

    def _launch(self) -> None:
        """They keep the signals blocked that end a job, as it is for this process to end them."""
        from joblib.externals.loky import ProcessPoolExecutor

        context = multiprocessing.get_context("fork") if _FORKS and not torch.cuda.is_initialized() else None
        reducers = {torch.Tensor: _as_array}
        self.pool = ProcessPoolExecutor(self.count, reducers, reducers, None, context, _begin, (self.work, os.getpid()))
        with ExitStack() as stack, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            if hasattr(signal, "pthread_sigmask"):
                before = signal.pthread_sigmask(signal.SIG_BLOCK, ending_signals())
                stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
            self.pool.submit(int)

    @_minding_deaths()
    def submit(self, item: Any) -> Future[Any]:
        return self.pool.submit(_run, item)

    @_minding_deaths()
    def result(self, future: Future[Any]) -> Any:
        """Its warnings are issued again here."""
        value, messages = future.result()
        for message in messages:
            warnings.warn(message, stacklevel=1)
        return value

    def map(self, items: Iterable[Any], left: int, guess_s: float = 0.0) -> Generator[tuple[Any, Any], None, None]:
        """Each of about so many `left` items with its result, in order. `guess_s` is for all of them on one core."""
        waiting = deque[tuple[Any, Future[Any]]]()
        with self:
            for number, item in enumerate(items):
                if self.start_for(guess_s, left - number):
                    waiting.append((item, self.submit(item)))
                else:
                    began = time.perf_counter()
                    value = self.work(item)
                    # The first item also loads code, so its time says nothing.
                    guess_s = (time.perf_counter() - began) * (left - number - 1) * (number > 0)
                    yield item, value
                while waiting and (len(waiting) > 2 * self.count or waiting[0][1].done()):
                    yield waiting[0][0], self.result(waiting.popleft()[1])
            yield from ((item, self.result(future)) for item, future in waiting)
