"""A user's own waveform: what it has to offer, its checks, and all that a receiver needs beyond that."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol, Self, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from otfs_torch.errors import InputError
from otfs_torch.waveform.transforms import Waveform, Window

STORED = "own "  # Begins the name under which a file knows one.
_MOST_CELLS = 4096  # For a transform whose cells are not alike: each is probed by itself.
_POINTS, _PLACES = 3, 128  # At which a cell is looked at on each axis, and that all cells choose among.


@runtime_checkable
class Transform(Protocol):
    """A unitary map from a grid to time samples. It takes any leading dimensions, in either complex precision.

    Attributes:
        cells_alike: whether every symbol sees the whole channel, so that all can share a variance.
    """

    cells_alike: bool

    def to_samples(self, grid: Tensor) -> Tensor:
        """[..., M, N] to [..., MN]."""
        ...

    def to_grid(self, samples: Tensor) -> Tensor:
        """The inverse, as [..., M, N] or flat."""
        ...


@dataclass(frozen=True)
class Known:
    """A `transform` by a `name` that is equal for equal ones. A stored file has only the name."""

    name: str
    transform: Transform | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        return self.name

    @classmethod
    def checked(cls, transform: Transform, rows: int, columns: int) -> Self:
        """Refuse one that is not unitary on this grid."""
        kind = type(transform).__name__
        generator = torch.Generator().manual_seed(0)
        grid = torch.randn(2, 2, rows, columns, dtype=torch.complex128, generator=generator, device="cpu")
        try:
            samples = transform.to_samples(grid).detach()
            back = transform.to_grid(samples).reshape(grid.shape)
            mixed = transform.to_samples(grid[0] + 1j * grid[1]) - samples[0] - 1j * samples[1]
        except (RuntimeError, TypeError, AttributeError, IndexError) as error:
            raise InputError(f"the waveform {kind} fails on a grid of {list(grid.shape)}: {error}") from error
        if samples.shape != (2, 2, rows * columns):
            raise InputError(
                f"{kind} must map {list(grid.shape)} to [2, 2, {rows * columns}], not {list(samples.shape)}"
            )
        flat = grid.view(4, -1)
        faults = {
            "it is not linear": mixed,
            "it changes lengths or angles": (samples.flatten(0, 1) @ samples.flatten(0, 1).mH - flat @ flat.mH)
            / flat.shape[1],
            "to_grid does not undo to_samples": back - grid,
        }
        if fault := next((fault for fault, error in faults.items() if not error.abs().max() < 1e-4), None):
            raise InputError(f"the waveform {kind} is not unitary: {fault}")
        probe = torch.view_as_real(samples.flatten(0, 1) @ flat.mH / flat.shape[1] ** 0.5).mul(1e3).round().long()
        return cls(f"{STORED}{kind} {hashlib.sha256(probe.numpy().tobytes()).hexdigest()[:8]}", transform)


@dataclass(frozen=True)
class OwnWaveform(Waveform):
    known: Known

    @property
    def _transform(self) -> Transform:
        if self.known.transform is None:
            raise InputError(
                f"these frames are in the waveform `{self.known.name}`, and a file holds no code: give frame.waveform"
            )
        return self.known.transform

    @property
    def cells_alike(self) -> bool:  # type: ignore[override]
        return bool(self._transform.cells_alike)

    def to_samples(self, grid: Tensor) -> Tensor:
        return self._transform.to_samples(grid).to(grid.dtype)

    def to_grid(self, samples: Tensor) -> Tensor:
        return self._transform.to_grid(samples).to(samples.dtype).reshape(*samples.shape[:-1], self.M, self.N)

    @cached_property
    def _quantiles(self) -> tuple[np.ndarray, np.ndarray]:
        if (cells := self.M * self.N) > _MOST_CELLS:
            raise InputError(f"a waveform whose cells are not alike is limited to {_MOST_CELLS} cells")
        samples = self.to_samples(torch.eye(cells, dtype=torch.complex64, device="cpu").view(cells, self.M, self.N))
        shares = (torch.arange(_POINTS, device="cpu") + 0.5) / _POINTS
        places = []
        for power in (self.to_frequency(samples).abs().square(), samples.abs().square()):
            step = -(-cells // _PLACES) if cells > 4 * _PLACES else 1
            found = torch.searchsorted(power.detach().cumsum(1), shares.repeat(cells, 1)) // step * step + step // 2
            places.append(found.clamp(max=cells - 1).view(self.M, self.N, -1).numpy())
        return places[0], places[1]

    def footprint(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        return self._quantiles
