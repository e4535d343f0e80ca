"""A file of samples, opened but not yet read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from otfs_torch.array_files import StoredArray


@dataclass(frozen=True)
class Cut:
    """A break before the recording's `sample`.

    Attributes:
        lost: all the samples that were lost up to here.
        retuned: the carrier from here on, over the first one.
    """

    sample: int
    lost: int = 0
    retuned: float = 1.0


@dataclass(frozen=True)
class Recording:
    """A complex array in a file, with what the file says about it.

    Attributes:
        read: the part of the array under a tuple of slices.
        domain: `samples` or `grid`, if the file names it.
        frame_settings: arguments of `Frame` that the file states.
        from_radio: whether the format is one that radios write.
        axes: the meaning of the array's axes, if the file states it.
        labels: the arrays of a dataset that hold the truth.
        real: whether it is a real signal on a carrier, rather than I and Q.
        cuts: where the file says that samples were lost, or the carrier changed.
    """

    path: Path
    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], np.ndarray]
    domain: str | None = None
    noise_var: np.ndarray | None = None
    sample_rate: float | None = None
    frame_settings: dict[str, Any] = field(default_factory=dict)
    from_radio: bool = False
    axes: str | None = None
    labels: dict[str, StoredArray] = field(default_factory=dict)
    real: bool = False
    cuts: tuple[Cut, ...] = ()
