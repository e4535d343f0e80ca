"""Numba's settings: no GIL, a cache on disk wherever one can be written, and a notice while it compiles."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])
# Sums may be reordered, so that loops vectorise. NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract", "arcp", "nsz"}
_SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))).hexdigest()[:10]


def _compiled(function: Function, **options: Any) -> Function:
    # Numba files its cache by name and checks only the kernel's own source, not its callees' or their constants.
    function.__qualname__ += f"_{_SOURCES}"
    compiled = numba.njit(function, nogil=True, fastmath=_FAST, error_model="numpy", **options)
    with suppress(RuntimeError):  # Neither the package nor the user's cache folder can be written.
        compiled.enable_caching()
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile `function` when it is first called."""
    return _compiled(function)


def inner_kernel(function: Function) -> Function:
    """The same without reference counting, which costs more than a short loop. The function may not make arrays."""
    return _compiled(function, _nrt=False)


class _Notice(event.Listener):
    shown = False

    def on_start(self, happening: event.Event) -> None:
        if not self.shown and happening.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.shown = True
            print("otfs-torch: compiling solvers for this machine; they are kept for later runs", file=sys.stderr)

    def on_end(self, happening: event.Event) -> None:
        """Nothing is left to say."""


event.register("numba:compile", _Notice())
