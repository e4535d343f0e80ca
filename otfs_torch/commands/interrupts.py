"""Ending a command on Ctrl-C, SIGTERM or a closed terminal, whatever code the signal finds running."""

import _thread
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from otfs_torch.errors import Interrupted, ending_signals

_REPEAT_S = 0.5  # How long a lost interrupt goes unnoticed. Nothing else depends on it.


class _Handler:
    """Raises `Interrupted`, which unwinds the stack, so that no partial file stays.

    Python drops an exception that arises in a finaliser, and so do some libraries. It is therefore raised again until
    the command has `ended`, but never into a clean-up.
    """

    def __init__(self) -> None:
        self.number: int | None = None
        self.ended = False
        self._is_repeat = False

    def __call__(self, number: int, _: object) -> None:
        is_repeat = self._is_repeat
        self._is_repeat = False
        if is_repeat and (self.ended or sys.exc_info()[1] is not None):
            return
        if self.number is None:
            self.number = number
            # Objects that are left half made fail when they are freed, which tells the user nothing.
            sys.excepthook = lambda *_: None
            sys.unraisablehook = lambda _: None
            # `threading` takes locks, which the interrupted code may hold.
            _thread.start_new_thread(self._repeat, (signal.Signals(number),))
        raise Interrupted("", 128 + number)

    def _repeat(self, number: signal.Signals) -> None:
        while not self.ended:
            time.sleep(_REPEAT_S)
            self._is_repeat = True
            _thread.interrupt_main(number)


@contextmanager
def interruptible() -> Iterator[None]:
    """After a signal, this block fails with `Interrupted` and no other error. For a process of our own only."""
    handler = _Handler()
    for number in ending_signals():
        signal.signal(number, handler)
    try:
        yield
    except Exception as error:
        if handler.number is None:
            raise
        raise Interrupted("", 128 + handler.number) from error  # A library made its own error of it.
    finally:
        handler.ended = True
