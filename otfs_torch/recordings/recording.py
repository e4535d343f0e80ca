"""A file of samples, opened but not yet read."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from otfs_torch.errors import InputError

MAX_LOADED_BYTES = 1 << 30  # For the formats that cannot be read in parts.


@dataclass(frozen=True)
class Recording:
    """A complex array in a file, with what the file says about it.

    Attributes:
        read: the part of the array under a tuple of slices.
        domain: `samples` or `grid`, if the file names it.
        frame_settings: arguments of `Frame` that the file states.
        from_radio: whether the format is one that radios write.
    """

    path: Path
    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], np.ndarray]
    domain: str | None = None
    noise_var: np.ndarray | None = None
    sample_rate: float | None = None
    frame_settings: dict[str, Any] = field(default_factory=dict)
    from_radio: bool = False


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Parsers raise errors of many types at a damaged file; any of them becomes one line."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Exception as error:
        detail = (str(error).splitlines() or [type(error).__name__])[0][:160]
        raise InputError(f"{path} is truncated, damaged or not {kind}: {detail}") from error


def check_loadable(path: Path, size: int) -> None:
    """Refuse to unpack more than MAX_LOADED_BYTES."""
    if size > MAX_LOADED_BYTES:
        raise InputError(
            f"{path} claims {size >> 20} MB, past the limit of {MAX_LOADED_BYTES >> 20} MB for a format that is "
            "read whole: save it as .npy, MATLAB v7.3, uncompressed SigMF or cf32"
        )
