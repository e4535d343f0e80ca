"""Numba's settings: no GIL, a cache on disk wherever one can be written, and a notice while it compiles.

The cache knows only a kernel's own file. After changing one that others call, delete this package's __pycache__.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])
# Sums may be reordered, so that loops vectorise. NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile `function` when it is first called."""
    compiled = numba.njit(function, nogil=True, fastmath=_FAST, error_model="numpy")
    with suppress(RuntimeError):  # Neither the package nor the user's cache folder can be written.
        compiled.enable_caching()
    return cast(Function, compiled)


class _Notice(event.Listener):
    shown = False

    def on_start(self, happening: event.Event) -> None:
        if not self.shown and happening.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.shown = True
            print("otfs-torch: compiling solvers for this machine; they are kept for later runs", file=sys.stderr)

    def on_end(self, happening: event.Event) -> None:
        """Nothing is left to say."""


event.register("numba:compile", _Notice())
