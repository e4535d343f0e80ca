"""Cached constants, and small tensor helpers."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

Owner = TypeVar("Owner", bound=Hashable)
Value = TypeVar("Value")
BLOCK_ELEMENTS = 1 << 19  # Values in one block of work, which bounds its memory.
_CACHE_ELEMENTS = 1 << 16  # 1 MB of complex doubles, about a core's own cache.


def constant(build: Callable[[Owner], np.ndarray]) -> Callable[[Owner, Tensor], Tensor]:
    """Turn `build(owner) -> array` into `get(owner, like) -> tensor` on the device and precision of `like`.

    Module buffers would not do: `.float()` rounds them for good and `.double()` skips complex ones.
    """

    @functools.lru_cache(maxsize=16)
    def cached(owner: Owner, dtype: torch.dtype, device: torch.device) -> Tensor:
        with torch.inference_mode(False), torch._C._DisableFuncTorch():  # It outlives the mode of this call.
            value = torch.from_numpy(np.ascontiguousarray(build(owner)))
            if value.is_complex():
                return value.to(device, dtype.to_complex())
            return value.to(device, dtype if value.is_floating_point() else value.dtype)

    last: dict[torch.dtype, tuple[Owner, torch.device, Tensor]] = {}

    def get(owner: Owner, like: Tensor) -> Tensor:
        # The owner is mostly the one of the last call, and hashing a frame costs more than a small operation.
        dtype, device = like.dtype, like.device
        if (held := last.get(dtype)) is None or held[0] is not owner or held[1] != device:
            held = last[dtype] = owner, device, cached(owner, dtype.to_real(), device)
        return held[2]

    get.__doc__ = build.__doc__
    return get


class cached_tensors(Generic[Value]):
    """A `cached_property` for tensors. What was computed without gradients is never handed out where they are on."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self.compute = compute
        self.__doc__ = compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self.keys = name, f"{name} without gradients"

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        # A value under the attribute's own name hides this method, so it serves both modes.
        key = self.keys[not torch.is_grad_enabled()]
        if key not in vars(instance):
            vars(instance)[key] = self.compute(instance)
        return vars(instance)[key]

    def carry_over(self, source: Any, target: Any) -> None:
        """Give `target` what has been computed for `source`."""
        vars(target).update({key: vars(source)[key] for key in self.keys if key in vars(source)})


def has_double(device: torch.device) -> bool:
    return device.type != "mps"


def in_precision(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Real or complex `values` in the precision of `dtype`. Others stay as they are."""
    own = values.dtype
    wanted = dtype.to_complex() if own.is_complex else dtype.to_real() if own.is_floating_point else own
    return values if wanted == own else values.to(wanted)


def widest(values: Tensor) -> Tensor:
    """`values` in double precision, if their device has it."""
    return in_precision(values, torch.float64) if has_double(values.device) else values


def moved(values: Tensor, device: torch.device) -> Tensor:
    """`values` on `device`, cut to single precision first if it has no other."""
    return (values if has_double(device) else in_precision(values, torch.float32)).to(device)


def for_device(size: int, like: Tensor) -> int:
    """A `size` of work that suits a core, made to suit the device of `like`. A GPU needs far more to be busy."""
    return size if like.is_cpu else 16 * size


def in_blocks(function: Callable[..., Tensor], each: int, *batches: Any) -> Tensor:
    """`function(*batches)`, on as few frames at a time as stay in the cache at `each` elements a frame."""
    size = max(1, for_device(_CACHE_ELEMENTS, batches[0]) // each)
    frames = len(batches[0])
    if frames <= size:
        return function(*batches)
    return torch.cat([function(*(batch[i : i + size] for batch in batches)) for i in range(0, frames, size)])


def pad_to(values: Tensor, width: int) -> Tensor:
    """Pad the last dimension with zeros, or cut it, to `width`."""
    missing = width - values.shape[-1]
    return torch.nn.functional.pad(values, (0, missing)) if missing > 0 else values[..., :width]


def indices(mask: Tensor) -> Tensor:
    """The positions at which a one-dimensional mask is true."""
    return mask.nonzero()[:, 0]


def abs2(values: Tensor) -> Tensor:
    """|z|^2 of complex values: faster than `abs`, and smooth at zero."""
    real, imag = values.real, values.imag
    return torch.addcmul(real * real, imag, imag)


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Re <first, second> over the last dimension of complex tensors."""
    one, other = (torch.view_as_real(values.resolve_conj()).flatten(-2) for values in (first, second))
    return (one * other).sum(-1)


def energy(values: Tensor) -> Tensor:
    """The squared norm over the last dimension of a complex tensor."""
    return torch.linalg.vector_norm(torch.view_as_real(values.resolve_conj()).flatten(-2), dim=-1).square()


def gram(rows: Tensor) -> Tensor:
    """The inner products <rows[i], rows[j]> [..., V, V] of complex `rows` [..., V, Q]."""
    return (rows @ rows.mH).mT


def phasor(angle: Tensor) -> Tensor:
    """exp(j angle)."""
    return torch.complex(angle.cos(), angle.sin())


def scaled(values: Tensor, factor: Tensor) -> Tensor:
    """Complex `values` [B, ...] times a real `factor` [B], without promoting the factor to complex."""
    parts = torch.view_as_real(values.resolve_conj())
    return torch.view_as_complex(parts * factor.view(-1, *[1] * values.ndim))


def complex_normal(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    """CN(0, 1) samples in double precision, on the generator's device."""
    return torch.randn(*shape, generator=generator, dtype=torch.complex128, device=generator.device)


def uniform(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    """Uniform samples on [0, 1) in double precision, on the generator's device."""
    return torch.rand(*shape, generator=generator, dtype=torch.float64, device=generator.device)
