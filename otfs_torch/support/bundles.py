"""Immutable bundles of tensors that share their leading dimensions."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from otfs_torch.errors import InputError
from otfs_torch.support.tensors import in_precision, pad_to


@dataclasses.dataclass(frozen=True, eq=False)
class Bundle:
    """A dataclass whose tensors, and nested bundles, share their leading (frame) dimensions.

    A subclass sets `ragged` if the last dimension of its tensors counts slots, in which zeros mean that one is empty.
    """

    ragged = False

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        held = vars(self)
        names = self.__dataclass_fields__.keys()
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
        """Join along the first dimension. Zeros stand in for optional tensors, and for `ragged` slots."""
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
            elif first.ndim > 1 and cls.ragged:
                width = max(value.shape[-1] for value in values)
                joined[name] = torch.cat([pad_to(value, width) for value in values])
            elif len(shapes := {tuple(value.shape[1:]) for value in values}) > 1:
                raise InputError(f"{cls.__name__}.{name} has other shapes in other frames: {sorted(shapes)}")
            else:
                joined[name] = torch.cat(values)
        return parts[0].replace(**joined)

    def where(self, frames: Tensor, other: Self) -> Self:
        """This bundle in the `frames` [...] that are true, and `other`, of the same shape, elsewhere."""

        def chosen(own: Any, others: Any) -> Any:
            if isinstance(own, Bundle):
                return own.where(frames, others)
            return torch.where(frames.view(*frames.shape, *[1] * (own.ndim - frames.ndim)), own, others)

        return self.replace(**{name: chosen(own, other._field(name)) for name, own in self._batched().items()})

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
