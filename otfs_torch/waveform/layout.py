"""What lies where on the grid: the pilot, the data cells, and perhaps an alphabet of the user's own."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from otfs_torch.errors import InputError
from otfs_torch.support.array_files import open_arrays
from otfs_torch.support.files import existing_file
from otfs_torch.support.tensors import abs2

MAX_CELLS = 1 << 16
MAX_POINTS = 1024
MAX_TRANSMITTERS = 8


def _numbers(value: Any, what: str) -> np.ndarray:
    array = value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{what} must hold numbers")
    if not np.isfinite(array).all():
        raise InputError(f"{what} holds NaN or infinity")
    return np.array(array, complex, order="C") + 0.0  # Without negative zeros, which would hash apart.


def _alphabet(value: Any, name: str) -> np.ndarray:
    points = _numbers(value, f"{name}: alphabet")
    if points.size not in points.shape:
        raise InputError(f"{name}: alphabet must be a list of points, not an array of {list(points.shape)}")
    if not 2 <= points.size <= MAX_POINTS or points.size & (points.size - 1):
        raise InputError(f"{name}: alphabet has {points.size} points, and needs a power of two up to {MAX_POINTS}")
    points = points.ravel()
    if (abs(points[:, None] - points) <= 1e-6 * abs(points).max()).sum() > len(points):
        raise InputError(f"{name}: alphabet has repeated points")
    return points


class Layout:
    """A complex `pilot` grid [M, N], the mask `data` [M, N], and optionally the `alphabet` in label order.

    An alphabet is scaled to unit mean energy, and the pilot with it, so the frame keeps its shape. For T transmitters
    the pilot is [T, M, N], and the mask either the same or [M, N].

    The pilot and the alphabet may be tensors. What is sent and decoded with the layout then passes gradients to them.
    """

    def __init__(self, pilot: Any, data: Any, alphabet: Any = None, name: str = "layout") -> None:
        given = pilot, alphabet
        pilot, data = _numbers(pilot, f"{name}: pilot"), _numbers(data, f"{name}: data")
        if pilot.ndim == 3 and 0 < len(pilot) <= MAX_TRANSMITTERS and data.shape in (pilot.shape, pilot.shape[1:]):
            pilot, data = (grid[0] if len(pilot) == 1 else grid for grid in (pilot, np.broadcast_to(data, pilot.shape)))
        elif pilot.ndim != 2 or pilot.shape != data.shape:
            raise InputError(
                f"{name}: pilot {list(pilot.shape)} and data {list(data.shape)} must have one shape, M x N, "
                f"or T x M x N for up to {MAX_TRANSMITTERS} transmitters"
            )
        if not np.isin(data, (0, 1)).all():
            raise InputError(f"{name}: data must be a mask of zeros and ones")
        if not (data.any() or pilot.any()):
            raise InputError(f"{name} has no data cell and no pilot")
        if alphabet is not None:
            alphabet = _alphabet(alphabet, name)
            if abs((size := np.sqrt(np.mean(abs(alphabet) ** 2))) - 1) > 1e-12:
                alphabet, pilot = alphabet / size, pilot / size
        self.name = name
        self.pilot = pilot
        self.data = data != 0
        self.alphabet: tuple[complex, ...] | None = None if alphabet is None else tuple(alphabet.tolist())
        content = repr((pilot.shape, self.alphabet)).encode() + pilot.tobytes() + self.data.tobytes()
        self._digest = hashlib.sha256(content).hexdigest()
        self.pilot_tensor: Tensor | None = None
        self.alphabet_tensor: Tensor | None = None
        if any(isinstance(part, Tensor) and part.requires_grad for part in given):
            self._attach(*given)

    def _attach(self, pilot: Any, alphabet: Any) -> None:
        self.pilot_tensor = torch.as_tensor(pilot).to("cpu", torch.complex128).flatten()
        if alphabet is not None:
            points = torch.as_tensor(alphabet).to("cpu", torch.complex128).flatten()
            size = abs2(points).mean().sqrt()
            self.pilot_tensor = self.pilot_tensor / size
            self.alphabet_tensor = points / size

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape[-2], self.data.shape[-1]

    @property
    def transmitters(self) -> int:
        return len(self.data) if self.data.ndim == 3 else 1

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"{self.name} ({self._digest[:6]})"

    @classmethod
    def read(cls, name: str | Path) -> Self:
        """From the arrays `pilot`, `data` and `alphabet` of an .npz or .mat, which may hold others too."""
        path = existing_file(name)
        keys = ("pilot", "data", "alphabet")
        arrays = open_arrays(path, keys)
        by_field = {key.rpartition(".")[2].lower(): array for key, array in arrays.items()}
        by_field |= {key.lower(): array for key, array in arrays.items()}
        if missing := [key for key in keys[:2] if key not in by_field]:
            raise InputError(f"{path} has no array `{missing[0]}` for a layout: it has {', '.join(arrays) or 'none'}")
        if np.prod(shape := by_field["pilot"].shape) > MAX_CELLS * MAX_TRANSMITTERS ** (len(shape) > 2):
            raise InputError(
                f"{path}: a pilot of {list(by_field['pilot'].shape)} is past the limit of {MAX_CELLS} cells"
            )
        return cls(**{key: by_field[key].whole(path) for key in keys if key in by_field}, name=path.name)

    def as_dict(self) -> dict[str, Any]:
        """For JSON: `data` as a string a row, `pilot` as [l, k, re, im] a cell, `alphabet` as [re, im] a point."""
        values = zip(np.argwhere(self.pilot).tolist(), self.pilot[self.pilot != 0].tolist(), strict=True)
        return {
            "name": self.name,
            "data": ["".join("01"[cell] for cell in row) for row in self.data.reshape(-1, self.shape[1]).tolist()],
            "pilot": [[*cell, value.real, value.imag] for cell, value in values],
            "alphabet": self.alphabet and [[point.real, point.imag] for point in self.alphabet],
        } | ({"transmitters": self.transmitters} if self.transmitters > 1 else {})

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `as_dict`."""
        try:
            data = np.array([[int(cell) for cell in row] for row in stored["data"]])
            data = data.reshape(stored["transmitters"], -1, data.shape[1]) if "transmitters" in stored else data
            pilot = np.zeros(data.shape, complex)
            for *cell, real, imag in stored["pilot"]:
                pilot[tuple(cell)] = complex(real, imag)
            alphabet = stored.get("alphabet") and [complex(*point) for point in stored["alphabet"]]
        except (KeyError, TypeError, ValueError, IndexError) as error:
            raise InputError(f"the stored frame.layout is damaged: {error!r}") from None
        return cls(pilot, data, alphabet, str(stored.get("name", "layout")))


def around(shape: tuple[int, int], cell: tuple[int, int], reach: tuple[int, int]) -> np.ndarray:
    """The mask of the cells within `reach` of `cell`, wrapping round the grid's edges."""
    rows, columns = (
        (np.arange(size) - centre + side) % size <= 2 * side
        for size, centre, side in zip(shape, cell, reach, strict=True)
    )
    return np.outer(rows, columns)
