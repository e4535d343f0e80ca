"""The delay-Doppler frame: grid, pilot, guard, band, search window and physical units."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from torch import Tensor

from otfs_torch.errors import InputError, choice, number, pair, positive, whole
from otfs_torch.tensors import constant
from otfs_torch.waveform.constellation import Constellation

SPEED_OF_LIGHT = 299_792_458.0
MAX_CELLS = 1 << 16
MAX_WINDOW_BINS = 32
MAX_SEARCH_SIZE = 1 << 21  # Cells times the window's area: the path search holds about 9 vectors a bin.


@dataclass(frozen=True)
class Frame:
    """One Zak-OTFS frame. The defaults are the paper's. Pairs are (delay, Doppler), in bins.

    Attributes:
        M, N: delay and Doppler bins. The grid X[l, k] is flattened as l * N + k.
        modulation: bpsk, qpsk, 8psk, 16qam or 64qam.
        subcarrier_spacing, carrier_frequency: in Hz.
        band: `one_sided` (frequencies 0 ... MN-1, the paper's) or `centred` (a radio's).
        prefix: samples of cyclic prefix.
        pilot: the pilot's cell; None is (M // 2, N // 2).
        pilot_amplitude: None takes the energy that the guard saves, for a mean sample power of 1.
        pilot_region: how far the cells that the read-off uses reach to each side of the pilot.
        guard: how far the cells without data reach to each side of the pilot.
        delay_window, doppler_window: the (lowest, highest) values at which receivers look for paths.
    """

    M: int = 8
    N: int = 16
    modulation: str = "qpsk"
    subcarrier_spacing: float = 30e3
    carrier_frequency: float = 24e9
    band: str = "one_sided"
    prefix: int = 0
    pilot: tuple[int, int] | None = None
    pilot_amplitude: float | None = None
    pilot_region: tuple[int, int] = (2, 3)
    guard: tuple[int, int] = (3, 4)
    delay_window: tuple[float, float] = (-0.5, 2.0)
    doppler_window: tuple[float, float] = (-2.0, 2.0)

    def __post_init__(self) -> None:
        clean: dict[str, Any] = {name: whole(f"frame.{name}", getattr(self, name), 1) for name in ("M", "N")}
        if self.cells > MAX_CELLS:
            raise InputError(f"a {self.M} x {self.N} grid is past the limit of {MAX_CELLS} cells")
        clean["modulation"] = Constellation(self.modulation).name
        band = str(self.band).lower().replace("centered", "centred")
        clean["band"] = choice("frame.band", band, ("one_sided", "centred"))
        clean["prefix"] = whole("frame.prefix", self.prefix, 0, self.cells)
        for name in ("subcarrier_spacing", "carrier_frequency", "pilot_amplitude"):
            if name != "pilot_amplitude" or self.pilot_amplitude is not None:
                clean[name] = positive(f"frame.{name}", getattr(self, name))
        for name in ("pilot", "pilot_region", "guard", "delay_window", "doppler_window"):
            if name != "pilot" or self.pilot is not None:
                key, check = f"frame.{name}", number if name.endswith("window") else whole
                clean[name] = tuple(check(key, value) for value in pair(key, getattr(self, name)))
        for name, value in clean.items():
            object.__setattr__(self, name, value)
        self._check_layout()
        self._check_window()

    def _check_layout(self) -> None:
        for centre, reach, size in zip(self.pilot_cell, self.guard, (self.M, self.N), strict=True):
            if centre - reach < 0 or centre + reach >= size:
                raise InputError(
                    f"frame.guard={list(self.guard)} bins to each side of the pilot at {self.pilot_cell} "
                    f"does not fit the {self.M} x {self.N} grid"
                )
        if any(region > reach for region, reach in zip(self.pilot_region, self.guard, strict=True)):
            raise InputError(
                f"frame.pilot_region={list(self.pilot_region)} reaches past frame.guard={list(self.guard)}"
            )
        if self.num_symbols == 0:
            raise InputError(f"frame.guard={list(self.guard)} fills the whole grid and leaves no data cell")

    def _check_window(self) -> None:
        for name, (low, high) in zip(("delay_window", "doppler_window"), self.window, strict=True):
            limit = min(MAX_WINDOW_BINS, self.cells / 2)
            if not 0 < high - low <= limit or max(-low, high) > self.cells / 2:
                raise InputError(
                    f"frame.{name}={[low, high]} must run from low to high over at most {limit:g} bins, "
                    f"within {self.cells / 2:g} bins of zero"
                )
        area = math.prod(high - low for low, high in self.window)
        if area * self.cells > MAX_SEARCH_SIZE:
            raise InputError(
                f"a search window of {area:g} square bins is past the limit of "
                f"{MAX_SEARCH_SIZE // self.cells} for a grid of {self.cells} cells"
            )

    def fitted_to(self, max_delay_s: float, max_doppler_hz: float) -> Self:
        """This frame with pilot region, guard and window derived from a channel's largest shifts.

        The window adds half a bin to each side, the pilot region covers it, and the guard is one bin wider.
        """
        delay = number("max_delay_s", max_delay_s, 0) / self.delay_resolution + 0.5
        doppler = number("max_doppler_hz", max_doppler_hz, 0) / self.doppler_resolution + 0.5
        region = (math.ceil(delay), math.ceil(doppler) + 1)  # Doppler sidelobes fall on both sides.
        return replace(
            self,
            pilot_region=region,
            guard=(region[0] + 1, region[1] + 1),
            delay_window=(-0.5, delay),
            doppler_window=(-doppler, doppler),
        )

    @property
    def cells(self) -> int:
        """Q = MN: cells in the grid, and samples in a frame without its prefix."""
        return self.M * self.N

    @property
    def length(self) -> int:
        """Samples in a frame with its prefix."""
        return self.cells + self.prefix

    @property
    def pilot_cell(self) -> tuple[int, int]:
        return self.pilot or (self.M // 2, self.N // 2)

    @property
    def pilot_value(self) -> float:
        return self.pilot_amplitude or math.sqrt(self.cells - self.num_symbols)

    @property
    def num_symbols(self) -> int:
        """D: data cells."""
        return self.cells - (2 * self.guard[0] + 1) * (2 * self.guard[1] + 1)

    @property
    def mean_power(self) -> float:
        """Of the samples sent, pilot included."""
        return (self.num_symbols + self.pilot_value**2) / self.cells

    @property
    def num_bits(self) -> int:
        return self.num_symbols * self.constellation.bits_per_symbol

    @cached_property
    def constellation(self) -> Constellation:
        return Constellation(self.modulation)

    @property
    def window(self) -> tuple[tuple[float, float], tuple[float, float]]:
        return self.delay_window, self.doppler_window

    @property
    def sample_rate(self) -> float:
        """M times the subcarrier spacing, in Hz."""
        return self.M * self.subcarrier_spacing

    @property
    def delay_resolution(self) -> float:
        """Seconds per delay bin."""
        return 1 / self.sample_rate

    @property
    def doppler_resolution(self) -> float:
        """Hz per Doppler bin."""
        return self.subcarrier_spacing / self.N

    @property
    def wavelength(self) -> float:
        """Of the carrier, in metres."""
        return SPEED_OF_LIGHT / self.carrier_frequency

    @property
    def lowest_frequency(self) -> int:
        """The smallest f_n; the band is the Q whole numbers from there up."""
        return -(self.cells // 2) if self.band == "centred" else 0

    def _frequencies(self) -> np.ndarray:
        """f_n [Q]: the frequency of each DFT bin, in cycles per frame."""
        return np.roll(np.arange(self.cells, dtype=float) + self.lowest_frequency, self.lowest_frequency)

    def around_pilot(self, reach: tuple[int, int]) -> tuple[slice, slice]:
        """The rows and columns within `reach` of the pilot."""
        (row, column), (rows, columns) = self.pilot_cell, reach
        return slice(row - rows, row + rows + 1), slice(column - columns, column + columns + 1)

    def _data_cells(self) -> np.ndarray:
        """The flat indices [D] of the data cells, in the order that symbols fill them."""
        is_data = np.ones((self.M, self.N), dtype=bool)
        is_data[self.around_pilot(self.guard)] = False
        return np.flatnonzero(is_data)

    frequencies = constant(_frequencies)
    data_cells = constant(_data_cells)

    def place(self, symbols: Tensor, pilot: bool = True) -> Tensor:
        """Data symbols [..., D] to the grid [..., M, N], with or without the pilot."""
        if symbols.shape[-1:] != (self.num_symbols,):
            raise InputError(f"the frame holds {self.num_symbols} symbols, not {list(symbols.shape[-1:])}")
        flat = symbols.new_zeros(*symbols.shape[:-1], self.cells)
        grid = flat.scatter_(-1, self.data_cells(symbols).expand(symbols.shape), symbols)
        if pilot:
            grid[..., self.pilot_cell[0] * self.N + self.pilot_cell[1]] = self.pilot_value
        return grid.unflatten(-1, (self.M, self.N))

    def extract(self, grid: Tensor) -> Tensor:
        """The data cells [..., D] of a grid [..., M, N]."""
        return grid.flatten(-2).gather(-1, self.data_cells(grid).expand(*grid.shape[:-2], -1))
