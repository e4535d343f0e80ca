"""The inner solvers as compiled loops over frames, for the CPU.

On arrays of a few dozen numbers torch's dispatch costs more than the arithmetic. Each kernel sits behind one function
in `solvers`, whose torch form serves other devices and is the kernel's oracle in the tests. Importing a kernel's module
imports Numba, so that waits until the kernel is needed.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

MAX_MOVE = 0.25  # Bins in one Newton step: the quadratic model of a lobe holds about this far.
_TORCH_FORMS = ContextVar("torch_forms", default=False)


@cache
def module_of(name: str) -> ModuleType:
    """The module of kernels of this `name`."""
    return import_module(f"{__name__}.{name}")


def kernels_for(name: str, *inputs: Tensor, suits: bool = True, with_gradients: bool = False) -> ModuleType | None:
    """The module of kernels of this `name`, or None where the torch form has to run. All solvers ask here.

    Kernels run on a CPU, at the sizes that `suits` vouches for, unless OTFS_TORCH_KERNELS=0 or Numba is told not to
    compile. Only those that come `with_gradients` run where gradients are needed.
    """
    tracked = not with_gradients and torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    tracked |= torch._C._are_functorch_transforms_active()  # Their tensors have no memory to hand over.
    off = os.environ.get("OTFS_TORCH_KERNELS") == "0" or os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")
    if off or _TORCH_FORMS.get() or not suits or tracked or not all(tensor.is_cpu for tensor in inputs):
        return None
    return module_of(name)


@contextmanager
def torch_forms() -> Iterator[None]:
    """No kernel runs in this thread within this block, so that torch sees every operation."""
    token = _TORCH_FORMS.set(True)
    try:
        yield
    finally:
        _TORCH_FORMS.reset(token)


def array(tensor: Tensor) -> np.ndarray:
    """The values as a contiguous array in double precision, so that each kernel is compiled once."""
    values = tensor.detach().resolve_conj().numpy()
    return np.ascontiguousarray(values, {"c": complex, "f": float}.get(values.dtype.kind))


def tensor_like(values: np.ndarray, like: Tensor) -> Tensor:
    """The inverse of `array`, in the precision of `like`."""
    result = torch.from_numpy(values)
    real = like.dtype.to_real()
    return result.to(real.to_complex() if result.is_complex() else real) if values.dtype.kind in "fc" else result
