"""Letting an ordinary float32 network work on tensors of double precision, and the reverse."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from otfs_torch.support.tensors import in_precision


def is_own(module: nn.Module) -> bool:
    """Whether this library defines the module's class. Those cast their parameters themselves."""
    return type(module).__module__.startswith("otfs_torch.")


class _Mixed(TorchFunctionMode):
    """Runs an operation that refuses mixed precisions again: in that of its parameter, or else in double."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        try:
            return function(*args, **kwargs or {})
        except RuntimeError:
            leaves = tree_leaves((args, kwargs))
            tensors = [v for v in leaves if isinstance(v, Tensor) and (v.is_floating_point() or v.is_complex())]
            if len({tensor.dtype.to_real() for tensor in tensors}) < 2:
                raise
        name = getattr(function, "__name__", "")
        in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        leaders = tensors if in_place or "batch_norm" in name else [v for v in tensors if isinstance(v, nn.Parameter)]
        dtype = leaders["batch_norm" in name].dtype if leaders else torch.float64
        args, kwargs = tree_map_only(Tensor, lambda values: in_precision(values, dtype), (args, kwargs or {}))
        return function(*args, **kwargs)


def _to_own_precision(module: nn.Module, args: tuple[Any, ...]) -> Any:
    return tree_map_only(Tensor, lambda values: in_precision(values, next(module.parameters()).dtype), args)


def mixed_precision(network: nn.Module, like: Tensor) -> AbstractContextManager[Any]:
    """Within this block, the layers of `network` that are a user's own take tensors in the precision of `like`."""
    mixed = False
    for module in network.modules():
        if not is_own(module):
            held = (*module.parameters(recurse=False), *module.buffers(recurse=False))
            mixed |= any(in_precision(values, like.dtype) is not values for values in held)
        if isinstance(module, nn.RNNBase) and _to_own_precision not in module._forward_pre_hooks.values():
            module.register_forward_pre_hook(_to_own_precision)  # It checks its input before any operation.
    return _Mixed() if mixed else nullcontext()
