"""Letting an ordinary float32 network work on tensors of double precision, and the reverse."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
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


@contextmanager
def casting_recurrent(network: nn.Module) -> Iterator[None]:
    """Within this block, recurrent layers take any precision. They check their input before any operation."""
    layers = (module for module in network.modules() if isinstance(module, nn.RNNBase))
    with ExitStack() as stack:
        for layer in layers:
            if _to_own_precision not in layer._forward_pre_hooks.values():
                stack.enter_context(layer.register_forward_pre_hook(_to_own_precision))
        yield


@contextmanager
def mixed_precision(network: nn.Module, like: Tensor) -> Iterator[None]:
    """Within this block, the layers of `network` that are a user's own take tensors in the precision of `like`."""
    theirs = (module for module in network.modules() if not is_own(module))
    held = (v for module in theirs for v in (*module.parameters(recurse=False), *module.buffers(recurse=False)))
    is_mixed = any(in_precision(values, like.dtype) is not values for values in held)
    with casting_recurrent(network), _Mixed() if is_mixed else nullcontext():
        yield
