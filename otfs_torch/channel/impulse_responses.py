"""Sampled impulse responses from a file, as a scenario."""

import math
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.errors import InputError, flag, positive, text, warn
from otfs_torch.support.array_files import open_arrays
from otfs_torch.support.files import existing_file
from otfs_torch.support.tensors import abs2, phasor
from otfs_torch.waveform import Frame

# Shares of the power that the fit in time may leave: without a word, and at all.
_EXACT, _ROUGH = 1e-6, 1e-3
_TRIED = 256  # Channels on which the Doppler range is chosen.
_WIDEST = 32.0  # Bins of Doppler.
_SHAPES = (
    "a must be complex [batch, rx, rx antennas, tx, tx antennas, paths, steps] with tau [batch, rx, tx, paths], "
    "or a [batch, paths, steps] with tau [batch, paths]"
)


def _read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """a [F, A, T, L, steps] and tau [F, L]. Each receiver is a channel, and each transmit antenna a transmitter."""
    arrays = {name.rpartition(".")[2].lower(): array for name, array in open_arrays(path, ("a", "tau")).items()}
    if not arrays.keys() >= {"a", "tau"}:
        raise InputError(f"{path} must hold the arrays a and tau, and has {', '.join(arrays) or 'none'}")
    a, tau = arrays["a"].whole(path), arrays["tau"].whole(path)
    wrong = InputError(f"{path}: a is {list(a.shape)} and tau {list(tau.shape)}, but {_SHAPES}")
    if a.ndim == 3 and tau.shape == a.shape[:2]:
        a, tau = a[:, None, None, None, None], tau[:, None, None]
    elif a.ndim == 6 and tau.ndim in (3, 5):  # The ray tracer's have no batch.
        a, tau = a[None], tau[None]
    if a.ndim != 7 or not a.size or a.dtype.kind not in "fc" or tau.dtype.kind not in "fiu":
        raise wrong
    if tau.shape == a.shape[:6]:  # Each antenna has its own delays, and so its own paths.
        own = np.eye(a.shape[2])[:, None, None, :, None, None]
        a = (a[..., None, :, :] * own).reshape(*a.shape[:5], -1, a.shape[6])
        tau = np.moveaxis(tau[:, :, :, :, 0], 2, 3).reshape(*a.shape[:2], a.shape[3], -1)
    if tau.shape != (*a.shape[:2], a.shape[3], a.shape[5]):
        raise wrong
    if not (np.isfinite(a).all() and np.isfinite(tau).all()):
        raise InputError(f"{path} holds NaN or infinity")
    a = a[..., None, :, :] * np.eye(a.shape[3])[:, None, :, None, None]  # Each device has its own paths.
    paths = a.shape[5] * a.shape[6]
    return a.reshape(-1, a.shape[2], a.shape[3] * a.shape[4], paths, a.shape[7]), tau.reshape(-1, paths)


class ImpulseResponses:
    """The channels of a file in turn. The first time step is the frame's first sample, prefix included.

    Over a frame, each tap's gain is fitted by a few Dopplers, from the narrowest range that explains the steps.

    Args:
        path: an .npz, .mat or HDF5 file with the gains `a` and the delays `tau` in seconds, as Sionna makes them.
        step_rate_hz: of the time steps. A file with one step holds channels that stand still.
        normalise: scale each channel to unit power.
    """

    has_targets = False

    def __init__(self, path: str | Path, step_rate_hz: float | None = None, normalise: bool = False) -> None:
        self.path = existing_file(text("scenario.path", path))
        a, tau = _read(self.path)
        (self.antennas, self.transmitters), a = a.shape[1:3], a.reshape(len(a), -1, *a.shape[3:])
        self.gain, self.delay_s = torch.from_numpy(a.astype(complex)), torch.from_numpy(tau.astype(float))
        if step_rate_hz is None and a.shape[3] > 1:
            raise InputError(f"{self.path} has {a.shape[3]} time steps: give their rate as scenario.step_rate_hz")
        self.step_s = torch.tensor(
            0.0 if step_rate_hz is None else 1 / positive("scenario.step_rate_hz", step_rate_hz), dtype=torch.float64
        )
        if flag("scenario.normalise", normalise):
            self.gain /= abs2(self.gain).sum(2, keepdim=True).mean((1, 3), keepdim=True).sqrt().clamp(min=1e-300)

    @lru_cache(maxsize=4)  # noqa: B019 (a run has one or two)
    def _fit(self, frame: Frame) -> tuple[Tensor, Tensor]:
        """The Dopplers [P], and the matrix [steps, P] from a tap's first steps to their gains."""
        steps, apart = self.gain.shape[3], float(self.step_s) * frame.sample_rate
        if steps == 1:
            return self.delay_s.new_zeros(1), self.gain.new_ones(1, 1)
        if steps * apart < frame.length - frame.padding - 1e-6:
            raise InputError(
                f"{self.path}: {steps} steps last {steps * float(self.step_s):.3g} s, and a frame "
                f"{frame.length / frame.sample_rate:.3g} s: save more steps, or check scenario.step_rate_hz"
            )
        steps, axis = min(steps, math.ceil(frame.length / apart) + 1), frame.doppler_axis
        times = (
            self.delay_s.new_tensor(range(steps)) * apart - frame.prefix - frame.block_prefix + axis.first
        ) / axis.period
        taps, fits, reach = self.gain[:_TRIED, ..., :steps].reshape(-1, steps), [], 0.125
        taps = torch.linalg.qr(taps, mode="r").R
        while reach <= _WIDEST:
            dopplers = torch.linspace(-reach, reach, math.ceil(4 * reach) + 5, dtype=times.dtype, device=times.device)
            waves = phasor(2 * math.pi * dopplers[:, None] * times)
            if (spare := steps - int(torch.linalg.matrix_rank(waves, rtol=1e-4))) < 1:
                break
            inverse = torch.linalg.pinv(waves, rtol=1e-4)
            left = abs2(taps - taps @ inverse @ waves).sum() / abs2(taps).sum().clamp(min=1e-300) * steps / spare
            fits.append((float(left), dopplers, inverse))
            if left < _EXACT:
                break
            reach = min(2 * reach, max(reach + 0.25, 1.1 * reach))
        if (least := min((fit[0] for fit in fits), default=1.0)) > _ROUGH:
            raise InputError(
                f"{self.path} is too coarse in time: its {steps} steps in a frame do not show how the channel moves "
                "between them. Sample it faster, at ten times its largest Doppler and ten steps a frame at least"
            )
        if least > 10 * _EXACT:
            warn(
                f"{self.path} is coarse or noisy in time: its channels are followed to {10 * math.log10(least):.0f} dB"
            )
        return next(fit[1:] for fit in fits if fit[0] <= max(2 * least, _EXACT))

    def __call__(self, frame: Frame, numbers: range, generator: torch.Generator) -> Paths:
        rows, (dopplers, inverse) = [number % len(self.gain) for number in numbers], self._fit(frame)
        gains = (self.gain[rows][..., : len(inverse)] @ inverse).flatten(2)
        delay = (self.delay_s[rows] * frame.sample_rate).repeat_interleave(len(dopplers), 1)
        active = (gains != 0).any(1)
        return Paths(gains[:, 0], delay * active, dopplers.repeat(self.gain.shape[2]) * active, active).with_gains(
            gains
        )
