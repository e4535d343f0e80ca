"""The delay-Doppler frame: its settings, and the layout, axes and units that follow from them."""

import cmath
import math
import warnings
from collections.abc import Mapping
from dataclasses import InitVar, dataclass, field, fields, replace
from functools import cached_property
from itertools import accumulate, chain
from typing import Any, ClassVar, Self

import numpy as np
from torch import Tensor

from otfs_torch.errors import InputError, MismatchWarning, check_keys, flag, number
from otfs_torch.support.tensors import constant, energy
from otfs_torch.waveform.afdm import Afdm
from otfs_torch.waveform.axes import Axis
from otfs_torch.waveform.constellation import Constellation
from otfs_torch.waveform.frame_settings import LAYOUT_KEYS, cleaned
from otfs_torch.waveform.layout import Layout
from otfs_torch.waveform.own_transform import Known, OwnWaveform, Transform
from otfs_torch.waveform.placing import check_pilots, data_masks, pilot_grids
from otfs_torch.waveform.transforms import Ofdm, PaddedOfdm, Waveform, WholeZak, Zak

SPEED_OF_LIGHT = 299_792_458.0
FEWEST_EMPTY_CELLS = 8  # Fewer say too little of the noise.


class _Unset(tuple[int, int]):
    """A default that can be told from the same value when a user gives it."""


_REGION = _Unset((2, 3))


@dataclass(frozen=True)
class Frame:
    """One Zak-OTFS frame. The defaults are the paper's. Pairs are (delay, Doppler), in bins.

    Attributes:
        M, N: delay and Doppler bins. The grid X[l, k] is flattened as l * N + k.
        modulation, mapping: bpsk, qpsk, 8psk, 16qam, 64qam or 256qam, labelled as by `3gpp` or by `matlab`'s qammod.
        subcarrier_spacing, carrier_frequency: in Hz.
        band: `one_sided` (frequencies 0 ... MN-1, the paper's) or `centred` (a radio's).
        time: `one_sided`, or `centred` for a frame that runs from -T/2 to T/2.
        prefix, block_prefix: samples of cyclic prefix before the frame, or before each of its N blocks. A list
            for `block_prefix` repeats over the blocks, and becomes its least value and `longer_prefixes`.
        longer_prefixes: the samples by which the prefix of each block is longer than `block_prefix`.
        layout: `embedded`, `spread`, `scattered`, a `Layout`, or an .npz or .mat file of one.
        pilot: an embedded pilot's cell; None is (M // 2, N // 2).
        pilot_amplitude: None takes the energy that the cells without data save, for a mean sample power of 1.
        pilot_phase: in degrees.
        pilot_region: how far the taps of the read-off reach to each side. Without an embedded pilot, they cover
            the window unless this is given.
        guard: how far the cells without data reach to each side of the pilot, round the edges; or `all`.
        pilot_power, chirp: a spread pilot is sqrt(pilot_power) exp(j 2 pi chirp n^2 / MN) in time.
        pilot_spacing: from one scattered pilot to the next.
        zero_rows: the last delay rows, which carry no data.
        fill: the order of the symbols: by `rows`, or by `columns` as in MATLAB.
        delay_window, doppler_window: the (lowest, highest) values at which receivers look for paths.
        delay_pulse, doppler_pulse, rolloff: sinc, rrc, gaussian or gaussian_sinc, with its matched filter.
        waveform: `otfs`, `ofdm` for a grid of M subcarriers by N symbols, `afdm`, or a `Transform` of your own.
            OFDM with `block_padding` becomes `zp_ofdm`, whose `zero_rows` are the zeros after each symbol.
        padding: zeros after the frame. A receiver adds what spills into them to the frame's first samples.
        block_padding: zeros after each block. They become empty rows of the grid, so the frame that is made has a
            larger `M`, the same sample rate, and no `block_padding`.
        wave_speed: in m/s, for ranges and wavelengths.
        chirp_rates: AFDM's c1 and c2. None parts all paths in the Doppler window.
        transmitters: how many send at once, each with its own pilot and data.
        region_given: for settings that spell out every key: False takes a `pilot_region` of (2, 3) as not given.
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
    pilot_region: tuple[int, int] = _REGION
    guard: tuple[int | str, int | str] = (3, 4)
    delay_window: tuple[float, float] = (-0.5, 2.0)
    doppler_window: tuple[float, float] = (-2.0, 2.0)
    layout: str | Layout = "embedded"
    pilot_phase: float = 0.0
    pilot_power: float = 0.5
    chirp: float = 6.5
    pilot_spacing: tuple[int, int] = (2, 3)
    zero_rows: int = 0
    mapping: str = "3gpp"
    fill: str = "rows"
    block_prefix: int = 0
    time: str = "one_sided"
    delay_pulse: str = "sinc"
    doppler_pulse: str = "sinc"
    rolloff: float = 0.35
    waveform: str | Transform | Known = "otfs"
    padding: int = 0
    block_padding: int = 0
    wave_speed: float = SPEED_OF_LIGHT
    chirp_rates: tuple[float, float] | None = None
    transmitters: int = 1
    region_given: InitVar[bool] = True
    longer_prefixes: tuple[int, ...] | None = None
    reads_region: bool = field(default=False, init=False, repr=False)

    whitens: ClassVar[bool] = False

    def __post_init__(self, region_given: bool) -> None:
        unset = isinstance(self.pilot_region, _Unset) or not flag("frame.region_given", region_given)
        vars(self).update(cleaned({key: getattr(self, key) for key in DEFAULTS}, DEFAULTS))
        if not (self.data_mask.any() or (isinstance(self.layout, Layout) and not self.layout.data.any())):
            cause = f"frame.guard={list(self.guard)}" if self.layout == "embedded" else "the layout"
            cause += f" with frame.zero_rows={self.zero_rows}" if self.zero_rows else ""
            raise InputError(f"{cause} does not fit the {self.M} x {self.N} grid: it leaves no data cell")
        if self.block_padding:
            settings = cleaned(self._with_padding_as_rows(), DEFAULTS)
            vars(self).clear()
            vars(self).update(settings)
        if unset := unset and self.pilot_region == _REGION:
            vars(self)["pilot_region"] = _REGION
        vars(self)["reads_region"] = (self.layout == "embedded" and self.shows_pilot) or not unset
        if self.transmitters > 1 and getattr(self.waveform, "transform", self.waveform) is not None:
            check_pilots(self)

    def __hash__(self) -> int:
        """Constants are looked up by their frame in every operation, and few frames differ only in other settings."""
        return hash((self.M, self.N, self.modulation, self.delay_window, self.doppler_window))

    @property
    def shows_pilot(self) -> bool:
        """Whether the cells around the pilot are a picture of one channel."""
        return self.waveform in ("otfs", "ofdm") and self.transmitters == 1

    def of_transmitter(self, number: int) -> "Frame":
        """The frame that one of several transmitters sends."""
        if self.transmitters == 1:
            return self
        layout = Layout(self.pilot_grid[number], self.data_masks[number], self.constellation.own)
        unset: dict[str, Any] = {k: DEFAULTS[k] for k in ("pilot_phase", "transmitters", *chain(*LAYOUT_KEYS.values()))}
        return replace(self, layout=layout, **unset)

    def check_one_transmitter(self, feature: str) -> None:
        if self.transmitters > 1:
            raise InputError(f"{feature} is for one transmitter, and this frame has {self.transmitters}")

    def _with_padding_as_rows(self) -> dict[str, Any]:
        """The settings of the frame whose last rows are this one's `block_padding`. On that, the model is exact."""
        extra = self.block_padding
        rows = self.M + self.block_padding
        settings = {key: getattr(self, key) for key in DEFAULTS} | {"M": rows, "block_padding": 0}
        settings |= {"subcarrier_spacing": self.sample_rate / rows, "zero_rows": self.zero_rows + extra}
        pilot, data = (np.pad(grid, ((0, extra), (0, 0))) for grid in (self.pilot_grid, self.data_mask))
        if self.waveform == "ofdm":
            settings |= {"waveform": "zp_ofdm", "zero_rows": extra}
        elif self.layout == "embedded":
            named: dict[str, Any] = settings | {"pilot": self.pilot_cell, "pilot_amplitude": self.pilot_value}
            if np.array_equal(Frame(**named).data_mask, data):
                return named
        baked = {key: DEFAULTS[key] for key in ("pilot_phase", *chain(*LAYOUT_KEYS.values()))}
        name = str(getattr(self.layout, "name", self.layout))
        return settings | baked | {"layout": Layout(pilot, data, self.constellation.own, name)}

    def settings(self) -> dict[str, Any]:
        """Arguments that make this frame again, fit for JSON. Of the `OPTIONAL` ones, only those that are in use."""
        used = {key: getattr(self, key) for key in ALWAYS_STORED}
        used |= {key: value for key in OPTIONAL if (value := getattr(self, key)) != DEFAULTS[key]}
        if not (self.layout == "embedded" and self.shows_pilot) and self.pilot_region == _REGION:
            used["region_given"] = self.reads_region
        used |= {"waveform": self.waveform.name} if isinstance(self.waveform, Known) else {}
        used["pilot_region"] = tuple(self.pilot_region)
        return used | ({"layout": self.layout.as_dict()} if isinstance(self.layout, Layout) else {})

    def fitted_to(self, max_delay_s: float, max_doppler_hz: float) -> Self:
        """This frame with its window, and an embedded pilot's region and guard, derived from the largest shifts.

        The window adds half a bin to each side, the pilot region covers it, and the guard is one bin wider.
        """
        delay = number("max_delay_s", max_delay_s, 0) / self.delay_resolution + 0.5
        doppler = number("max_doppler_hz", max_doppler_hz, 0) / self.doppler_resolution + 0.5
        changes: dict[str, Any] = {"delay_window": (-0.5, delay), "doppler_window": (-doppler, doppler)}
        if self.layout == "embedded":
            region = (math.ceil(delay), math.ceil(doppler) + 1)  # Doppler sidelobes fall on both sides.
            changes |= {"pilot_region": region, "guard": (region[0] + 1, region[1] + 1)}
        return replace(self, **changes)

    @property
    def cells(self) -> int:
        """Q = MN: cells in the grid, and samples in a frame without its prefixes."""
        return self.M * self.N

    @property
    def block(self) -> int:
        """The samples over which a delay is cyclic."""
        return self.M if self.block_prefix else self.cells

    @cached_property
    def block_prefixes(self) -> tuple[int, ...]:
        """The prefix of each of the N blocks."""
        longer = self.longer_prefixes or (0,)
        return tuple(self.block_prefix + longer[block % len(longer)] for block in range(self.N))

    @property
    def length(self) -> int:
        """Samples in a frame with its prefixes and its padding."""
        return self.cells + self.prefix + sum(self.block_prefixes) + self.padding

    @cached_property
    def transform(self) -> Waveform:
        """From the grid to time samples."""
        if self.waveform == "afdm":
            rates = self.chirp_rates or ((math.ceil(max(map(abs, self.doppler_window))) + 1.5) / self.cells, 1e-3)
            return OwnWaveform(self.M, self.N, self.block, Known(f"afdm {rates}", Afdm(*rates)))
        if isinstance(self.waveform, Known):
            return OwnWaveform(self.M, self.N, self.block, self.waveform)
        if self.waveform == "zp_ofdm":
            return PaddedOfdm(self.M, self.N, self.block, self.M - self.zero_rows)
        kind = Ofdm if self.waveform == "ofdm" else Zak if self.block_prefix else WholeZak
        return kind(self.M, self.N, self.block)

    @cached_property
    def cells_alike(self) -> bool:
        """Whether all symbols see the same channel. A window as wide as the grid makes OTFS like OFDM in this."""
        sides = zip(self.window, (self.M, self.N), strict=True)
        narrow = all(high - low <= size - 1 for (low, high), size in sides)
        return self.transform.cells_alike and (narrow or not self.transform.shows_paths)

    @property
    def pilot_cell(self) -> tuple[int, int]:
        """The row and column of an embedded pilot."""
        return self.pilot or (self.M // 2, self.N // 2)

    @property
    def pilot_value(self) -> float:
        """The largest magnitude in the pilot grid."""
        return float(abs(self.pilot_grid).max())

    @cached_property
    def guard_reach(self) -> tuple[int, int]:
        rows, columns = (self.cells if reach == "all" else int(reach) for reach in self.guard)
        return rows, columns

    @cached_property
    def data_masks(self) -> np.ndarray:
        """Which cells [T, M, N] carry each transmitter's data."""
        return data_masks(self)

    @cached_property
    def data_mask(self) -> np.ndarray:
        """Which cells [M, N] carry data."""
        return np.asarray(self.data_masks.any(0))

    @cached_property
    def grid_shape(self) -> tuple[int, ...]:
        """Of what is sent: [M, N], or [T, M, N] from several transmitters."""
        return self.data_masks.shape[self.transmitters == 1 :]

    @cached_property
    def pilot_grid(self) -> np.ndarray:
        """What is sent besides the data, in the `grid_shape`."""
        return pilot_grids(self).reshape(self.grid_shape)

    @cached_property
    def pilot_mask(self) -> np.ndarray:
        """Which cells [M, N] hold any pilot."""
        return np.asarray(self.pilot_grid.reshape(-1, self.M, self.N).any(0))

    @cached_property
    def pilot_energy(self) -> float:
        """Of all transmitters."""
        if self.layout == "spread" and isinstance(self.waveform, Known):  # It may be known by its name alone.
            return self.pilot_power * self.cells * self.transmitters
        return float((abs(self.pilot_grid) ** 2).sum())

    @cached_property
    def pilot_on_data(self) -> bool:
        return bool((self.pilot_mask & self.data_mask).any())

    @cached_property
    def has_guard(self) -> bool:
        """Whether enough cells are empty to show the noise, and the pilot's response, apart from the data."""
        return self.layout == "embedded" or len(self._empty_cells()) >= FEWEST_EMPTY_CELLS

    @cached_property
    def num_symbols(self) -> int:
        """D: data symbols, of one transmitter after another."""
        return int(self.data_masks.sum())

    @cached_property
    def mean_power(self) -> float:
        """Of the samples that one transmitter sends, pilot included."""
        return (self.num_symbols + self.pilot_energy) / (self.cells * self.transmitters)

    @property
    def num_bits(self) -> int:
        """The data bits in a frame."""
        return self.num_symbols * self.constellation.bits_per_symbol

    @property
    def bits_of_each(self) -> list[int]:
        """How many of those each transmitter sends."""
        return [int(count) * self.constellation.bits_per_symbol for count in self.data_masks.sum((1, 2))]

    @cached_property
    def constellation(self) -> Constellation:
        if not isinstance(self.layout, Layout):
            return Constellation(self.modulation, self.mapping)
        return Constellation(self.modulation, self.mapping, self.layout.alphabet, self.layout.alphabet_tensor)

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
        return self.subcarrier_spacing / self.N * (self.M / (self.M + sum(self.block_prefixes) / self.N))

    @property
    def wavelength(self) -> float:
        """Of the carrier, in metres."""
        return self.wave_speed / self.carrier_frequency

    @cached_property
    def delay_axis(self) -> Axis:
        """The frequencies of the spectrum, which is the DFT of each `block`."""
        lowest = -(self.block // 2) if self.band == "centred" else 0
        grid = (self.N, 0, self.M) if self.block_prefix else (self.M, self.N, self.N)
        return Axis(-1, self.block, lowest, *grid, lowest, self.delay_pulse, self.rolloff)

    @cached_property
    def doppler_axis(self) -> Axis:
        """The times of the samples."""
        first = -(self.cells // 2) if self.time == "centred" else 0
        grid = (self.N, self.M + self.block_prefix, self.M) if self.block_prefix else (self.M, self.N, self.N)
        lags = tuple(accumulate((own - self.block_prefix for own in self.block_prefixes[1:]), initial=0))
        period = self.length - self.prefix - self.padding
        return Axis(1, period, first, *grid, first, self.doppler_pulse, self.rolloff, lags if any(lags) else ())

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return self.delay_axis, self.doppler_axis

    @cached_property
    def whitened(self) -> "Frame":
        """This frame as a receiver sees it: with the noise made white again, if a pulse has coloured it."""
        if self.whitens or not any(axis.coloured for axis in self.axes):
            return self
        return _WhitenedFrame(**{key: getattr(self, key) for key in DEFAULTS})

    def _data_cells(self) -> np.ndarray:
        """The flat indices [D] of the data cells, in the order that symbols fill them."""
        flat = np.arange(self.data_masks.size).reshape(self.data_masks.shape)
        masks = self.data_masks
        return np.asarray(flat[masks] if self.fill == "rows" else flat.swapaxes(1, 2)[masks.swapaxes(1, 2)])

    def _empty_cells(self) -> np.ndarray:
        """The flat indices of the cells in which nothing is sent."""
        return np.flatnonzero(~self.data_mask & ~self.pilot_mask)

    def _flat_pilot(self) -> np.ndarray:
        """The pilot grid, flattened [Q]."""
        return self.pilot_grid.ravel()

    data_cells = constant(_data_cells)
    empty_cells = constant(_empty_cells)
    _constant_pilot = constant(_flat_pilot)

    def flat_pilot(self, like: Tensor) -> Tensor:
        """The pilot grid, flattened, on the device and in the precision of `like`."""
        if not isinstance(self.layout, Layout) or self.layout.pilot_tensor is None:
            return self._constant_pilot(like)
        turned = self.layout.pilot_tensor * cmath.exp(1j * math.radians(self.pilot_phase))
        return turned.to(like.device, like.dtype.to_complex())

    def sent_power(self, like: Tensor) -> Tensor | float:
        """The `mean_power`, with its gradient if the pilot is being learned."""
        if not isinstance(self.layout, Layout) or self.layout.pilot_tensor is None:
            return self.mean_power
        return (self.num_symbols + energy(self.flat_pilot(like))) / (self.cells * self.transmitters)

    def place(self, symbols: Tensor, pilot: bool = True) -> Tensor:
        """Data symbols [..., D] to the grid [..., M, N] or [..., T, M, N], with or without the pilot."""
        if symbols.shape[-1:] != (self.num_symbols,):
            raise InputError(f"the frame holds {self.num_symbols} symbols, not {list(symbols.shape[-1:])}")
        flat = symbols.new_zeros(*symbols.shape[:-1], self.data_masks.size)
        grid = flat.scatter_(-1, self.data_cells(symbols).expand_as(symbols), symbols)
        return (grid + self.flat_pilot(symbols) if pilot else grid).unflatten(-1, self.grid_shape)

    def extract(self, grid: Tensor) -> Tensor:
        """The data cells [..., D] of such a grid."""
        flat = grid.flatten(-len(self.grid_shape))
        return flat.gather(-1, self.data_cells(grid).expand(*flat.shape[:-1], -1))


class _WhitenedFrame(Frame):
    whitens = True


DEFAULTS = {one.name: one.default for one in fields(Frame) if one.init}
# Stored files hold these keys always, as the first release did, and any other only where it differs from its default.
ALWAYS_STORED = (
    *("M", "N", "modulation", "subcarrier_spacing", "carrier_frequency", "band", "prefix"),
    *("pilot", "pilot_amplitude", "pilot_region", "guard", "delay_window", "doppler_window"),
)
OPTIONAL = tuple(sorted(DEFAULTS.keys() - set(ALWAYS_STORED)))


def check_stored(settings: Mapping[str, Any]) -> None:
    """Refuse a frame's settings, as a file holds them, if they would have a file opened or code run."""
    if not isinstance(settings.get("waveform", ""), str):
        raise InputError("the stored waveform is no name, and a file runs no code: give frame.waveform")
    if not isinstance(layout := settings.get("layout", "embedded"), Mapping) and str(layout).lower() not in LAYOUT_KEYS:
        raise InputError(f"the stored layout {layout!r} is neither a known name nor written out")


def stored_frame(settings: Mapping[str, Any]) -> Frame:
    """The frame whose `settings()` a file holds. They were warned about when they were made."""
    check_keys(settings, [*DEFAULTS, "region_given"], "frame.")
    check_stored(settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MismatchWarning)
        return Frame(**{"region_given": False, **settings})
