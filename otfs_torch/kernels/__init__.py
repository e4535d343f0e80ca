"""The inner solvers as compiled loops over frames, for the CPU and without gradients.

On arrays of a few dozen numbers torch's dispatch costs more than the arithmetic. Each kernel sits behind one function
in `solvers`, whose torch form serves other devices and is the kernel's oracle in the tests. Importing a kernel's module
imports Numba, so that waits until the kernel is needed.
"""

import os

import numpy as np
import torch
from torch import Tensor

MAX_MOVE = 0.25  # Bins in one Newton step: the quadratic model of a lobe holds about this far.


def compiled_for(tensor: Tensor) -> bool:
    """Whether to run a kernel on this input. OTFS_TORCH_KERNELS=0 keeps to torch."""
    tracked = tensor.requires_grad and torch.is_grad_enabled()
    return tensor.is_cpu and not tracked and os.environ.get("OTFS_TORCH_KERNELS") != "0"


def array(tensor: Tensor) -> np.ndarray:
    """The values as a contiguous array in double precision, so that each kernel is compiled once."""
    values = tensor.detach().resolve_conj().numpy()
    return np.ascontiguousarray(values, {"c": complex, "f": float}.get(values.dtype.kind))


def tensor_like(values: np.ndarray, like: Tensor) -> Tensor:
    """The inverse of `array`, in the precision of `like`."""
    result, real = torch.from_numpy(values), like.dtype.to_real()
    return result.to(real.to_complex() if result.is_complex() else real) if values.dtype.kind in "fc" else result
