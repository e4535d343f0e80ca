"""Counting the real floating-point operations of a receiver."""

import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry

from otfs_torch.errors import warn
from otfs_torch.support.threads import using_threads

# For a system of n unknowns and k right-hand sides, the factors on n^3 and on n^2 k.
_ALGEBRA = {
    "cholesky_inverse": (2 / 3, 0),
    "cholesky": (1 / 3, 0),
    "solve_triangular": (0, 1),
    "solve": (2 / 3, 2),
    "inv": (2, 0),
    "eigh": (9, 0),
}
_SUMS = re.compile("sum|mean|norm|max|min|index_add|scatter_add|pool|var|std|prod|upsample|dot")
# These only make, move, compare or pick values.
_FREE = re.compile(
    r"copy|clone|cat$|stack|index|gather|scatter|select|pad|roll|flip|repeat|sort|topk|nonzero|fill|zero|ones|empty|"
    r"full|view|complex|conj|diag|tri[lu]|scalar|any|all|isnan|median|embedding$|split|unfold|rand|bernoulli|check|equal|^set_|resize"
)


def _cost(function: Any, args: Sequence[Any], kwargs: Any, result: Any) -> float | None:
    """None if it is not known."""
    inputs, outputs = ([v for v in tree_leaves(side) if isinstance(v, Tensor)] for side in (args, result))
    if not (inputs and outputs and any(v.is_floating_point() or v.is_complex() for v in inputs)):
        return 0
    name = function.overloadpacket.__name__
    first = inputs[0]
    complex_ = any(v.is_complex() for v in inputs)
    if function.overloadpacket in flop_registry:
        return flop_registry[function.overloadpacket](*args, **kwargs, out_val=result) * (4 if complex_ else 1)
    if name.startswith("_fft"):
        whole = max(first, outputs[0], key=Tensor.numel)
        return 5 * whole.numel() * math.log2(max(math.prod(whole.shape[axis] for axis in args[1]), 1))
    if ("linalg" in name or "cholesky" in name) and (kind := next((kind for kind in _ALGEBRA if kind in name), None)):
        cubic, square = _ALGEBRA[kind]
        size = first.shape[-1]
        return (cubic * first.numel() * size + square * outputs[0].numel() * size) * (4 if complex_ else 1)
    if torch.Tag.pointwise in function.tags and name != "clone":
        return outputs[0].numel() * ((6 if "mul" in name or "div" in name else 2) if complex_ else 1)
    if name in ("mv", "addmv"):
        return 2 * inputs[-2].numel() * (4 if complex_ else 1)
    if _SUMS.search(name):
        return first.numel() * (1 + complex_)
    return 0 if function.is_view or torch.Tag.inplace_view in function.tags or _FREE.search(name) else None


class _Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.total = 0.0
        self.unknown = set[str]()

    def __torch_dispatch__(self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        with self:  # In inference mode, such operations as matmul arrive whole.
            if (result := function.decompose(*args, **kwargs or {})) is not NotImplemented:
                return result
        result = function(*args, **kwargs or {})
        if (cost := _cost(function, args, kwargs or {}, result)) is None:
            self.unknown.add(function.overloadpacket.__name__)
        self.total += cost or 0
        return result


@contextmanager
def _unfused() -> Iterator[None]:
    """Attention, transformer layers and LSTMs as their products, in place of one opaque operation each."""
    fast = torch.backends.mha.get_fastpath_enabled()
    mkldnn = torch.backends.mkldnn.enabled
    torch.backends.mha.set_fastpath_enabled(False)
    torch.backends.mkldnn.enabled = False  # type: ignore[assignment]
    try:
        with sdpa_kernel(SDPBackend.MATH), mock.patch.dict(os.environ, OTFS_TORCH_KERNELS="0"):
            yield
    finally:
        torch.backends.mha.set_fastpath_enabled(fast)
        torch.backends.mkldnn.enabled = mkldnn


def count_operations(work: Callable[[], object]) -> float:
    """The operations of `work`. Compiled kernels cannot be watched, so their torch forms run in their place.

    A product counts 2 a term, an FFT 5 n log2 n, and an elementwise function 1. Complex numbers count by their parts.
    """
    with _unfused(), using_threads(1), torch.no_grad(), _Counter() as counter:
        work()
    if counter.unknown:
        warn(f"the count of operations leaves out {', '.join(sorted(counter.unknown))}, whose cost is not known")
    return float(counter.total)
