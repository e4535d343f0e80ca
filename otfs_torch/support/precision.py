"""Letting an ordinary float32 network work on tensors of double precision, and the reverse."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any

from torch import Tensor, nn

from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import in_precision


def is_own(module: object) -> bool:
    """Whether this library defines the module's class. Those cast their parameters themselves."""
    return type(module).__module__.startswith("otfs_torch.")


def _mapped(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(value, Bundle):
        return value.map(function)
    if is_dataclass(value) and not isinstance(value, type):
        tensors = (field.name for field in fields(value) if isinstance(getattr(value, field.name), Tensor))
        return replace(value, **{name: function(getattr(value, name)) for name in tensors})
    return function(value) if isinstance(value, Tensor) else value


def called(module: Callable[..., Any], like: Tensor, *given: Any) -> Any:
    """`module(*given)` in the precision of a user's parameters, with the result in that of `like`.

    What the module hands back unchanged keeps all its digits.
    """
    if is_own(module) or not isinstance(module, nn.Module):
        return module(*given)
    theirs = (inner for inner in module.modules() if not is_own(inner))
    held = (value for inner in theirs for value in (*inner.parameters(False), *inner.buffers(False)))
    dtype = next((value for value in held if value.is_floating_point() or value.is_complex()), like).dtype.to_real()
    if dtype == like.dtype.to_real():
        return module(*given)
    originals: dict[Tensor, Tensor] = {}

    def cast(values: Tensor) -> Tensor:
        originals[result := in_precision(values, dtype)] = values
        return result

    def restored(values: Tensor) -> Tensor:
        return originals[values] if values in originals else in_precision(values, like.dtype)

    return _mapped(module(*(_mapped(value, cast) for value in given)), restored)
