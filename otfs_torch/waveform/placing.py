"""Where the named layouts put each transmitter's pilot and data, and whether the pilots can be told apart."""

import cmath
import math
from itertools import combinations
from typing import Any

import numpy as np
import torch

from otfs_torch.errors import InputError
from otfs_torch.waveform.layout import Layout, around

_ALIKE = 0.7  # Two pilots that correlate so well under a shift within the window could be each other's echo.


def _embedded_cells(frame: Any) -> list[tuple[int, int]]:
    """Spread evenly along the delay as far as the window has room there, and then along the Doppler."""
    count, (row, column) = frame.transmitters, frame.pilot_cell
    rows = max(1, min(count, frame.M // math.ceil(frame.delay_window[1] - frame.delay_window[0] + 1)))
    columns = math.ceil(count / rows)
    apart = min(frame.M // rows, 2 * frame.guard_reach[0] + 1), min(frame.N // columns, 2 * frame.guard_reach[1] + 1)
    return [((row + t % rows * apart[0]) % frame.M, (column + t // rows * apart[1]) % frame.N) for t in range(count)]


def _scattered_cells(frame: Any) -> np.ndarray:
    mask = np.zeros((frame.M, frame.N), bool)
    mask[:: frame.pilot_spacing[0], :: frame.pilot_spacing[1]] = True
    return mask


def data_masks(frame: Any) -> np.ndarray:
    """Which cells [T, M, N] of a `Frame` carry data."""
    if isinstance(frame.layout, Layout):
        mask = frame.layout.data
    elif frame.layout == "embedded":
        mask = ~np.any([around((frame.M, frame.N), cell, frame.guard_reach) for cell in _embedded_cells(frame)], 0)
    else:
        mask = ~_scattered_cells(frame) | (frame.layout == "spread")
    return (
        np.broadcast_to(mask, (frame.transmitters, frame.M, frame.N))
        & (np.arange(frame.M) < frame.M - frame.zero_rows)[:, None]
    )


def pilot_grids(frame: Any) -> np.ndarray:
    """What each transmitter sends [T, M, N] besides the data."""
    count, cells = frame.transmitters, frame.cells
    grids = np.zeros((count, frame.M, frame.N), complex)
    numbers = np.arange(count)[:, None]
    saved = cells - frame.num_symbols // count
    if isinstance(frame.layout, Layout):
        grids[:] = frame.layout.pilot
    elif frame.layout == "spread":  # Chirps that rise and fall in turns, each pair at its own frequency.
        times = np.arange(cells)
        shift = numbers // 2 * (cells // math.ceil(count / 2))
        turns = ((-1) ** numbers * frame.chirp * times**2 + shift * times) % cells / cells
        grids = frame.transform.to_grid(
            torch.from_numpy(math.sqrt(frame.pilot_power) * np.exp(2j * np.pi * turns))
        ).numpy()
    elif frame.layout == "embedded":
        rows, columns = np.array(_embedded_cells(frame)).T
        grids[numbers[:, 0], rows, columns] = frame.pilot_amplitude or math.sqrt(saved)
    else:  # A chirp over the cells keeps peaks low. Each further transmitter's seems to come later.
        mask = _scattered_cells(frame)
        size = int(mask.sum())
        later = numbers / count * (np.nonzero(mask)[0] // frame.pilot_spacing[0])
        amplitude = frame.pilot_amplitude or math.sqrt(saved / size)
        grids[:, mask] = amplitude * np.exp(1j * np.pi * np.arange(size) ** 2 / size) * np.exp(-2j * np.pi * later)
    return np.asarray(grids * cmath.exp(1j * math.radians(frame.pilot_phase)))


def check_pilots(frame: Any) -> None:
    """Refuse transmitters whose pilots a receiver could not tell apart."""
    if not all(grid.any() for grid in frame.pilot_grid) or not frame.data_masks.any((1, 2)).all():
        raise InputError("each of several transmitters needs a pilot and data")
    pilots = frame.transform.to_samples(torch.from_numpy(frame.pilot_grid))
    pilots = pilots / pilots.norm(dim=1, keepdim=True)
    steps = (
        torch.linspace(low - high, high - low, 2 * math.ceil(2 * (high - low)) + 1, dtype=torch.float64, device="cpu")
        for low, high in frame.window
    )
    by_delay, by_doppler = (axis.ramp(shifts) for axis, shifts in zip(frame.axes, steps, strict=True))
    for one, other in combinations(range(len(pilots)), 2):
        delayed = frame.transform.to_time(by_delay * frame.transform.to_frequency(pilots[one]))
        if ((delayed * pilots[other].conj()) @ by_doppler.T).abs().max() > _ALIKE:
            raise InputError(
                f"the pilots of transmitters {one} and {other} cannot be told apart within the window: narrow "
                "frame.delay_window or frame.doppler_window, or use a larger grid or guard"
            )
