"""Nested settings by dotted keys."""

from collections.abc import Mapping
from typing import Any

from otfs_torch.errors import InputError


def flattened(node: Mapping[str, Any], prefix: str = "", targets: bool = False) -> dict[str, Any]:
    """A config by dotted keys, with its `targets` only if they are asked for, and a stored layout as its name."""
    flat: dict[str, Any] = {}
    for key, value in node.items():
        if key in ("layout", "sounding") and isinstance(value, Mapping) and value.keys() >= {"data", "pilot"}:
            flat[prefix + key] = value.get("name")
        elif targets or key != "_target_":
            flat |= (
                flattened(value, f"{prefix}{key}.", targets) if isinstance(value, Mapping) else {prefix + key: value}
            )
    return flat


def placed(items: Mapping[str, Any], name: str, before: str | None, after: str | None) -> dict[str, Any]:
    """`items` with the one of this `name` moved `before` or `after` another."""
    if before is None and after is None:
        return dict(items)
    names = [key for key in items if key != name]
    other = after if before is None else before
    if other not in names or (before is not None and after is not None):
        raise InputError(f"{name} can go either before or after one of {', '.join(names) or 'no stage'}, not {other!r}")
    names.insert(names.index(other) + (before is None), name)
    return {key: items[key] for key in names}
