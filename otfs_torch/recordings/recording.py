"""A file of samples, opened but not yet read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from otfs_torch.channel.array import MAX_ELEMENTS
from otfs_torch.errors import InputError, whole
from otfs_torch.support.array_files import StoredArray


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

    def __index__(self) -> int:
        return self.sample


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
        others: the further antennas, if this recording is the first of several.
        array_settings: arguments of `Array` that the file states.
        code: what it states of its code.
        channel_index: the number of its first antenna in an array, if it states that.
        extent: for a live source, whose `shape` is endless and whose `cuts` grow: see `Signal`.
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
    cuts: Sequence[Cut] = ()
    others: tuple["Recording", ...] = ()
    array_settings: dict[str, Any] = field(default_factory=dict)
    code: Any = None
    channel_index: int | None = None
    extent: Callable[[int], int] | None = None

    @property
    def is_live(self) -> bool:
        return self.extent is not None

    @property
    def antennas(self) -> list["Recording"]:
        """Each antenna by itself."""
        return [replace(self, others=()), *self.others]

    def changed(self, **changes: Any) -> "Recording":
        """With other fields at every antenna."""
        return replace(self, **changes, others=tuple(replace(other, **changes) for other in self.others))

    def along(self, axis: int) -> "Recording":
        """This array as antennas, one for each place along `axis`."""

        def read(number: int, index: tuple[slice, ...]) -> np.ndarray:
            return self.read((*index[:axis], slice(number, number + 1), *index[axis:])).squeeze(axis)

        shape = self.shape[:axis] + self.shape[axis + 1 :]
        count = whole("the antennas", self.shape[axis], 1, MAX_ELEMENTS)
        return together([replace(self, shape=shape, read=partial(read, number)) for number in range(count)])

    def interleaved(self, count: int) -> "Recording":
        """This run of samples as `count` antennas that take turns."""
        if self.shape[0] % count:
            raise InputError(f"{self.path}: {self.shape[0]} samples do not divide among {count} antennas")

        def read(index: tuple[slice, ...]) -> np.ndarray:
            start, stop, _ = index[0].indices(self.shape[0] // count)
            return self.read((slice(start * count, stop * count),)).reshape(-1, count)[:, index[1]]

        return replace(self, shape=(self.shape[0] // count, count), read=read).along(1)


def together(antennas: Sequence[Recording]) -> Recording:
    """One recording of these antennas."""
    first = antennas[0]
    for other in antennas[1:]:
        if (other.shape, other.sample_rate, other.cuts) != (first.shape, first.sample_rate, first.cuts):
            raise InputError(
                f"{other.path} has {list(other.shape)} samples at {other.sample_rate} Hz, and {first.path} "
                f"{list(first.shape)} at {first.sample_rate}: antennas must be recorded together, with the same gaps"
            )
        if len(carriers := {hz for one in (first, other) if (hz := one.frame_settings.get("carrier_frequency"))}) > 1:
            raise InputError(
                f"{first.path} and {other.path} are on the carriers {sorted(carriers)} Hz, and antennas share one"
            )
    return replace(first, others=tuple(antennas[1:]))
