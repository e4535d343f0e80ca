"""Decoding a stream beside its front end: blocks wait in threads, while processes decode their chunks."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor

from otfs_torch.receivers import Estimate, Receiver
from otfs_torch.support.threads import even_slices, release_freed_memory, using_threads
from otfs_torch.support.workers import Workers


@torch.inference_mode()
def _decode(receivers: list[Receiver], item: tuple[int, dict[str, Any]]) -> Estimate:
    release_freed_memory()
    return receivers[item[0]](**item[1])


class Sharing(ExitStack):
    """Runs jobs in this thread, until the stream proves long enough for so many `workers`."""

    def __init__(self, workers: object, guess_s: float) -> None:
        super().__init__()
        self.receivers = list[Receiver]()
        self.workers = Workers(partial(_decode, self.receivers), workers)
        self.guess_s = guess_s
        self.times = list[float]()
        self.threads: ThreadPoolExecutor | None = None
        self.waiting = deque[Future[Any]]()

    def shared(self, receiver: Receiver) -> Receiver:
        """A variant that hands its chunks to the workers, once they run."""
        self.receivers.append(receiver)
        return receiver.variant(forward=partial(self._forward, len(self.receivers) - 1))

    def _forward(
        self, number: int, samples: Tensor, noise_var: Tensor | None, memory: Any = None, **more: Any
    ) -> Estimate:
        given = more | {"samples": samples, "noise_var": noise_var}
        if self.threads is None:
            return _decode(self.receivers, (number, given | {"memory": memory}))
        futures = []
        for rows in even_slices(len(samples), self.receivers[number].frames_in_a_chunk(samples.flatten(1))):
            own = {key: values[rows] for key, values in given.items() if values is not None}
            futures.append(self.workers.submit((number, own | {"memory": memory})))
        return Estimate.concat(list(map(self.workers.result, futures)))

    def put(self, job: Callable[[], Any], in_turn: bool, most_waiting: int | None) -> Iterator[Any]:
        """Take on a job, and give the results that are due. Jobs that go `in_turn` need the one before them."""
        # The first job also loads the kernels. A live stream may go on for some times as long as it has so far.
        if self.threads is None and self.workers.start_for(max(self.guess_s, 3 * sum(self.times[1:]))):
            self.threads = self.enter_context(ThreadPoolExecutor(1 if in_turn else self.workers.count))
            self.push(self.workers)
        if self.threads is None:
            began = time.perf_counter()
            result = job()
            self.times += [time.perf_counter() - began] * (self.workers.count > 1)
            yield result
        else:
            self.waiting.append(self.threads.submit(using_threads(1)(job)))
            yield from self.due(self.workers.count if most_waiting is None else most_waiting)

    def due(self, most_waiting: int = 0) -> Iterator[Any]:
        """The results that are ready, and as many others as leave only so many waiting."""
        while self.waiting and (len(self.waiting) > most_waiting or self.waiting[0].done()):
            yield self.waiting.popleft().result()
