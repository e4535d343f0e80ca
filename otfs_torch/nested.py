"""Nested settings by dotted keys."""

from collections.abc import Mapping
from typing import Any


def flattened(node: Mapping[str, Any], prefix: str = "", targets: bool = False) -> dict[str, Any]:
    """A config by dotted keys, with its `targets` only if they are asked for, and a stored layout as its name."""
    flat: dict[str, Any] = {}
    for key, value in node.items():
        if key == "layout" and isinstance(value, Mapping):
            flat[prefix + key] = value.get("name")
        elif targets or key != "_target_":
            flat |= (
                flattened(value, f"{prefix}{key}.", targets) if isinstance(value, Mapping) else {prefix + key: value}
            )
    return flat
