"""Counting the real floating-point operations of a receiver."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry

from otfs_torch.support.threads import using_threads

# For a system of n unknowns and k right-hand sides, the factors on n^3 and on n^2 k.
_ALGEBRA = {"cholesky": (1 / 3, 0), "solve_triangular": (0, 1), "solve": (2 / 3, 2), "inv": (2, 0), "eigh": (9, 0)}
_SUMS = ("sum", "mean", "cumsum", "norm", "softmax", "logsumexp", "index_add")


def _cost(function: Any, args: Sequence[Any], kwargs: Any, result: Any) -> float:
    inputs, outputs = ([v for v in tree_leaves(side) if isinstance(v, Tensor)] for side in (args, result))
    if not (inputs and outputs and any(v.is_floating_point() or v.is_complex() for v in inputs)):
        return 0
    name, first, complex_ = function.overloadpacket.__name__, inputs[0], any(v.is_complex() for v in inputs)
    if function.overloadpacket in flop_registry:
        return flop_registry[function.overloadpacket](*args, **kwargs, out_val=result) * (4 if complex_ else 1)
    if name.startswith("_fft"):
        whole = max(first, outputs[0], key=Tensor.numel)
        return 5 * whole.numel() * math.log2(max(math.prod(whole.shape[axis] for axis in args[1]), 1))
    if "linalg" in name and (kind := next((kind for kind in _ALGEBRA if kind in name), None)):
        (cubic, square), size = _ALGEBRA[kind], first.shape[-1]
        return (cubic * first.numel() * size + square * outputs[0].numel() * size) * (4 if complex_ else 1)
    if torch.Tag.pointwise in function.tags and name != "clone":
        return outputs[0].numel() * ((6 if "mul" in name or "div" in name else 2) if complex_ else 1)
    return first.numel() * (1 + complex_) if any(word in name for word in _SUMS) else 0


class _Counter(TorchDispatchMode):
    total = 0.0

    def __torch_dispatch__(self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        with self:  # In inference mode, such operations as matmul arrive whole.
            if (result := function.decompose(*args, **kwargs or {})) is not NotImplemented:
                return result
        result = function(*args, **kwargs or {})
        self.total += _cost(function, args, kwargs or {}, result)
        return result


def count_operations(work: Callable[[], object]) -> float:
    """The operations of `work`. Compiled kernels cannot be watched, so their torch forms run in their place.

    A product counts 2 a term, an FFT 5 n log2 n, and an elementwise function 1. Complex numbers count by their parts.
    """
    with mock.patch.dict(os.environ, OTFS_TORCH_KERNELS="0"), using_threads(1), torch.no_grad(), _Counter() as counter:
        work()
    return float(counter.total)
