"""Immutable bundles of batched tensors, cached constants and small tensor helpers."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

Owner = TypeVar("Owner", bound=Hashable)
_CACHE_ELEMENTS = 1 << 16


@dataclasses.dataclass(frozen=True, eq=False)
class Bundle:
    """A dataclass whose tensors, and nested bundles, share their leading (frame) dimensions."""

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        held, names = vars(self), self.__dataclass_fields__.keys()
        fields = (held if held.keys() <= names else {name: held[name] for name in names if name in held}) | changes
        if hasattr(type(self), "__post_init__") or not changes.keys() <= names:
            return type(self)(**fields)
        copy = object.__new__(type(self))  # A frozen dataclass's own __init__ is several times slower.
        vars(copy).update(fields)
        return copy

    def _batched(self) -> dict[str, Any]:
        values = ((name, getattr(self, name)) for name in self.__dataclass_fields__)
        return {name: value for name, value in values if isinstance(value, Tensor | Bundle)}

    def _field(self, name: str) -> Any:
        return getattr(self, name)

    def _size(self) -> int:
        first = next(iter(self._batched().values()))
        return len(first) if isinstance(first, Tensor) else first._size()

    def __len__(self) -> int:
        """The size of the first dimension."""
        return self._size()

    def __bool__(self) -> bool:
        return True

    def tensors(self) -> Iterator[Tensor]:
        """Every tensor, those of nested bundles included."""
        for value in self._batched().values():
            yield from [value] if isinstance(value, Tensor) else value.tensors()

    def to(self, like: Tensor | torch.device | torch.dtype | str) -> Self:
        """On a device, in a precision, or on those of the tensor `like`. Real tensors stay real, and integers whole."""
        if isinstance(like, Tensor):
            return self.map(lambda values: in_precision(values, like.dtype).to(like.device))
        return self.map(lambda values: in_precision(values, like) if isinstance(like, torch.dtype) else values.to(like))

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Apply `function` to every tensor."""
        parts = self._batched().items()
        return self.replace(**{k: function(v) if isinstance(v, Tensor) else v.map(function) for k, v in parts})

    def __getitem__(self, frames: Any) -> Self:
        """The frames chosen by an index into the first dimension."""
        gather = isinstance(frames, Tensor) and frames.dtype == torch.long and frames.ndim == 1
        parts = self._batched().items()  # index_select copies whole rows, where indexing goes by element.
        return self.replace(
            **{k: v.index_select(0, frames) if gather and isinstance(v, Tensor) else v[frames] for k, v in parts}
        )

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        """Join along the first dimension. Zeros stand in for missing slots and for missing optional tensors."""
        if len(parts) == 1:
            return parts[0]
        joined: dict[str, Any] = {}
        for name, first in {k: v for part in parts for k, v in part._batched().items()}.items():
            values = [part._field(name) for part in parts]
            if any(value is None for value in values):
                values = [
                    _zeros(first, part._size()) if v is None else v for part, v in zip(parts, values, strict=True)
                ]
            if isinstance(first, Bundle):
                joined[name] = first.concat(values)
            elif first.ndim > 1:
                width = max(value.shape[-1] for value in values)
                joined[name] = torch.cat([pad_to(value, width) for value in values])
            else:
                joined[name] = torch.cat(values)
        return parts[0].replace(**joined)

    def put(self, frames: Tensor, part: Self) -> Self:
        """A copy in which the frames numbered `frames` are those of `part`."""
        size = self._size()
        source = torch.arange(size, device=frames.device)
        source[frames] = size + torch.arange(len(frames), device=frames.device)
        return self.concat([self, part])[source]


def _zeros(like: Any, frames: int) -> Any:
    """What stands in for an optional tensor, or bundle, that some frames lack."""
    if isinstance(like, Bundle):
        return like.map(lambda values: _zeros(values, frames))
    return like.new_zeros(frames, *like.shape[1:])


@dataclasses.dataclass(frozen=True, eq=False)
class Named(Bundle):
    """A bundle whose parts are not known in advance: tensors or bundles by name."""

    parts: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def replace(self, **changes: Any) -> Self:
        return type(self)({**self.parts, **changes})

    def _batched(self) -> dict[str, Any]:
        return dict(self.parts)

    def _field(self, name: str) -> Any:
        return self.parts.get(name)


def constant(build: Callable[[Owner], np.ndarray]) -> Callable[[Owner, Tensor], Tensor]:
    """Turn `build(owner) -> array` into `get(owner, like) -> tensor` on the device and precision of `like`.

    Module buffers would not do: `.float()` rounds them for good and `.double()` skips complex ones.
    """

    @functools.lru_cache(maxsize=16)
    def cached(owner: Owner, dtype: torch.dtype, device: torch.device) -> Tensor:
        with torch.inference_mode(False):  # A later call may need it for gradients.
            value = torch.from_numpy(np.ascontiguousarray(build(owner)))
            if value.is_complex():
                return value.to(device, dtype.to_complex())
            return value.to(device, dtype if value.is_floating_point() else value.dtype)

    def get(owner: Owner, like: Tensor) -> Tensor:
        return cached(owner, like.dtype.to_real(), like.device)

    get.__doc__ = build.__doc__
    return get


def has_double(device: torch.device) -> bool:
    return device.type != "mps"


def in_precision(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Real or complex `values` in the precision of `dtype`. Others stay as they are."""
    real = dtype.to_real()
    return (
        values.to(real.to_complex())
        if values.is_complex()
        else values.to(real)
        if values.is_floating_point()
        else values
    )


def moved(values: Tensor, device: torch.device) -> Tensor:
    """`values` on `device`, cut to single precision first if it has no other."""
    return (values if has_double(device) else in_precision(values, torch.float32)).to(device)


def in_blocks(function: Callable[..., Tensor], each: int, *batches: Any) -> Tensor:
    """`function(*batches)`, on as few frames at a time as stay in the cache at `each` elements a frame."""
    size, frames = max(1, _CACHE_ELEMENTS // each), len(batches[0])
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
