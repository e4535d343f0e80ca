"""Files of sampled impulse responses, as Sionna, QuaDRiGa and quadriga-lib write them."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from otfs_torch.errors import InputError, warn
from otfs_torch.support.array_files import HDF5, StoredArray, open_arrays
from otfs_torch.support.files import check_loadable

Arrays = Mapping[str, StoredArray]
# Gains [C, A, T, L, steps] of C channels, and delays in seconds whose axes A, T and steps may have a length of 1.
Responses = tuple[np.ndarray, np.ndarray]

_SHAPES = (
    "a must be complex [batch, rx, rx antennas, tx, tx antennas, paths, steps] with tau [batch, rx, tx, paths], "
    "or a [batch, paths, steps] with tau [batch, paths]"
)
_SIONNA_AXES = (3, 2), (7, 4), (7, 6), (6, 3), (6, 5), (2, 1)  # Of a and tau. The last three have no batch.
_SNAPSHOT = re.compile(r"channel_(\d+)\.(?:Snap_(\d+)\.)?coeff_re")
_COEFFICIENTS = re.compile(r"(.*)coeffs?", re.IGNORECASE)


def read_responses(path: Path) -> Responses:
    """Each receiver is a channel, and each transmit antenna a transmitter."""
    arrays = open_arrays(path, ("a", "tau"))
    by_last_name = {name.rpartition(".")[2].lower(): array for name, array in arrays.items()}
    if "tau" in by_last_name:
        gain, delay = _of_sionna(path, by_last_name)
    elif any(map(_SNAPSHOT.fullmatch, arrays)):
        gain, delay = _of_quadriga_lib(path, arrays)
    elif any(map(_COEFFICIENTS.fullmatch, arrays)):
        gain, delay = _of_quadriga(path, arrays)
    else:
        raise _no_responses(path, arrays)
    if not gain.size or gain.dtype.kind not in "fc" or delay.dtype.kind not in "fiu":
        raise InputError(f"{path} must hold complex gains and real delays, and at least one of each")
    if not (np.isfinite(gain).all() and np.isfinite(delay).all()):
        raise InputError(f"{path} holds NaN or infinity")
    return gain, delay


def _no_responses(path: Path, arrays: Arrays) -> InputError:
    found = ", ".join(list(arrays)[:8]) or "none"
    return InputError(f"{path} must hold the arrays a and tau, or QuaDRiGa's coeff and delay, and has {found}")


def _with_axes(values: np.ndarray, axes: int) -> np.ndarray:
    """MATLAB drops trailing axes of length 1."""
    return values.reshape(values.shape + (1,) * (axes - values.ndim))


def _sionnas_gains(path: Path, arrays: Arrays) -> np.ndarray:
    """The ray tracer's come as a pair of real and imaginary parts, unless it is asked for NumPy."""
    for real, imaginary in (("a_real", "a_imag"), ("a_re", "a_im")):
        if real in arrays and imaginary in arrays and arrays[real].shape == arrays[imaginary].shape:
            return arrays[real].whole(path) + 1j * arrays[imaginary].whole(path)
    if "a" not in arrays:
        raise _no_responses(path, arrays)
    a = arrays["a"].whole(path)
    is_pair = a.dtype.kind == "f" and a.ndim == 7 and len(a) == 2 and len(arrays["tau"].shape) in (3, 5)
    return a[0] + 1j * a[1] if is_pair else a


def _of_sionna(path: Path, arrays: Arrays) -> Responses:
    given_a = _sionnas_gains(path, arrays)
    given_tau = arrays["tau"].whole(path)
    possible = [axes for axes in _SIONNA_AXES if given_a.ndim <= axes[0] and given_tau.ndim <= axes[1]]
    for a_axes, tau_axes in sorted(possible, key=sum):
        a, tau = _with_axes(given_a, a_axes), _with_axes(given_tau, tau_axes)
        if a_axes in (2, 6):
            a, tau = a[None], tau[None]
        if a.ndim == 3:
            a = a[:, None, None, None, None]
            tau = tau[:, None, None]
        if tau.ndim == 4:
            tau = tau[:, :, None, :, None]
        batch, receivers, antennas, devices, device_antennas, paths, steps = a.shape
        if tau.shape not in (a.shape[:6], (batch, receivers, 1, devices, 1, paths)):
            continue
        if devices > 1:
            tau = np.broadcast_to(tau, (*tau.shape[:4], device_antennas, paths))
        gain = a.reshape(batch * receivers, antennas, devices * device_antennas, paths, steps)
        return gain, tau.reshape(len(gain), tau.shape[2], tau.shape[3] * tau.shape[4], paths, 1)
    raise InputError(f"{path}: a is {list(given_a.shape)} and tau {list(given_tau.shape)}, but {_SHAPES}")


def _stacked(path: Path, parts: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """Arrays [A, T, L, ...] along a new `axis`, with empty paths behind those that have fewer."""
    if len(shapes := {part.shape[:2] + part.shape[3:] for part in parts}) > 1:
        raise InputError(f"{path}: its channels differ in their antennas or time steps: {sorted(shapes)}")
    paths = max(part.shape[2] for part in parts)
    check_loadable(path, 16 * len(parts) * paths * math.prod(shapes.pop()))
    widths = ([(0, paths - part.shape[2] if at == 2 else 0) for at in range(part.ndim)] for part in parts)
    return np.stack([np.pad(part, width) for part, width in zip(parts, widths, strict=True)], axis)


def _matching(path: Path, name: str, gain: np.ndarray, delay: np.ndarray) -> Responses:
    if delay.shape[2] != gain.shape[2] or any(n not in (1, m) for n, m in zip(delay.shape, gain.shape, strict=True)):
        raise InputError(f"{path}: {name} is {list(gain.shape)}, and its delays {list(delay.shape)} do not fit that")
    return gain, delay


def _of_quadriga(path: Path, arrays: Arrays) -> Responses:
    """`coeff` [rx, tx, paths, snapshots] and `delay`, of that shape or [paths, snapshots], for each channel."""
    by_lower_name = {name.lower(): array for name, array in arrays.items()}
    gains, delays = [], []
    for match in filter(None, map(_COEFFICIENTS.fullmatch, arrays)):
        stem = match[1].lower()
        stored = by_lower_name.get(f"{stem}delay") or by_lower_name.get(f"{stem}delays")
        if stored is None or len(arrays[match[0]].shape) > 4 or len(stored.shape) > 4:
            raise InputError(f"{path}: {match[0]} must be [rx, tx, paths, snapshots], and have a delay beside it")
        gain = _with_axes(arrays[match[0]].whole(path), 4)
        delay = stored.whole(path)
        is_shared = delay.ndim <= 2 and _with_axes(delay, 4).shape != gain.shape
        if is_shared and delay.size == gain.shape[2]:
            delay = delay.reshape(-1, 1)
        gain, delay = _matching(path, match[0], gain, _with_axes(delay[None, None] if is_shared else delay, 4))
        gains.append(gain)
        delays.append(delay)
    return _stacked(path, gains, 0), _stacked(path, delays, 0)


def _of_quadriga_lib(path: Path, arrays: Arrays) -> Responses:
    """A group for each channel, and in it one for each of several snapshots, with arrays [paths, tx, rx].

    A snapshot without paths is not stored. It has no gain, and keeps its place in time.
    """
    numbered = sorted((int(m[1]), int(m[2] or 0), m[0]) for m in filter(None, map(_SNAPSHOT.fullmatch, arrays)))
    check_loadable(path, 16 * sum(math.prod(arrays[name].shape) for *_, name in numbered))

    def read(name: str) -> np.ndarray:
        if name not in arrays or len(arrays[name].shape) != 3:
            raise InputError(f"{path} lacks {name} [paths, tx, rx]")
        values = arrays[name].whole(path)
        return values.T if path.suffix.lower() in HDF5 else values

    snapshots = defaultdict[int, dict[int, Responses]](dict)
    for channel, step, name in numbered:
        group = name.removesuffix("coeff_re")
        real, imaginary = _matching(path, name, read(name), read(f"{group}coeff_im"))
        snapshots[channel][step] = _matching(path, name, real + 1j * imaginary, read(f"{group}delay"))
    steps = 1 + max(step for _, step, _ in numbered)
    check_loadable(path, 16 * len(snapshots) * steps * max(math.prod(arrays[name].shape) for *_, name in numbered))
    if missing := len(snapshots) * steps - len(numbered):
        warn(f"{missing} snapshots of {path} have no paths, so the channel is silent there")
    gains, delays = [], []
    for stored in snapshots.values():
        held = [stored[min(stored)]]
        for step in range(1, steps):
            held.append(stored.get(step, held[-1]))
        gains.append(_stacked(path, [gain * (step in stored) for step, (gain, _) in enumerate(held)], 3))
        delays.append(_stacked(path, [delay for _, delay in held], 3))
    return _stacked(path, gains, 0), _stacked(path, delays, 0)
