"""Sampled impulse responses from a file, as a scenario."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.channel.response_files import read_responses
from otfs_torch.channel.scenarios import check_delays
from otfs_torch.errors import InputError, flag, positive, text, warn
from otfs_torch.support.files import existing_file
from otfs_torch.support.tensors import abs2, energy, phasor
from otfs_torch.waveform import Frame

# Shares of a channel's power that the fit in time may leave: without a word, and at all unless that is noise.
_EXACT, _ROUGH = 1e-6, 1e-3
_MOST_NOISE = 0.05  # Of the power. A Doppler spectrum with a higher floor is one that has been aliased.
_WIDEST = 32.0  # Bins of Doppler.
_SPARE_NODES = 12  # Chebyshev nodes beyond pi for each bin of delay, which bring the error under 1e-6.


@dataclass(frozen=True)
class _DopplerFit:
    """`dopplers` [P], the matrix [steps, P] from a tap's steps to their gains, and a `basis` of what they explain."""

    dopplers: Tensor
    inverse: Tensor
    basis: Tensor


@lru_cache(maxsize=4)
def _doppler_fits(frame: Frame, steps: int, samples_apart: float) -> list[_DopplerFit]:
    """For ever wider ranges of Doppler, as long as they leave a step to judge the fit by."""
    axis = frame.doppler_axis
    fits = []
    reach = 0.125
    samples = torch.arange(steps, dtype=torch.float64, device="cpu") * samples_apart
    times = (samples - frame.prefix - frame.block_prefixes[0] + axis.first) / axis.period
    while reach <= _WIDEST:
        dopplers = torch.linspace(-reach, reach, math.ceil(4 * reach) + 5, dtype=times.dtype, device="cpu")
        waves = phasor(2 * math.pi * dopplers[:, None] * times)
        rank = int(torch.linalg.matrix_rank(waves, rtol=1e-4))
        if rank >= steps:
            break
        basis = torch.linalg.svd(waves, full_matrices=False).Vh[:rank].mH
        fits.append(_DopplerFit(dopplers, torch.linalg.pinv(waves, rtol=1e-4), basis))
        reach = min(2 * reach, max(reach + 0.25, 1.1 * reach))
    return fits


def _noise_share(taps: Tensor) -> float:
    """The floor of the Doppler spectrum of `taps` [V, steps] over its mean, or 0 if it is too high to be noise."""
    window = torch.hann_window(taps.shape[1] + 2, False, dtype=torch.float64, device="cpu")[1:-1]
    spectrum = abs2(torch.fft.fft(taps * window)).sum(0)
    share = float(spectrum.quantile(0.25) / spectrum.mean().clamp(min=1e-300))
    return share if share < _MOST_NOISE else 0.0


def _with_shared_delays(gains: Tensor, delay: Tensor) -> tuple[Tensor, Tensor]:
    """For `gains` [pairs, L, P] with a `delay` [pairs, L] for each pair: gains [pairs, K, P] and delays [K].

    Few paths go side by side. Many are interpolated between Chebyshev nodes, whose number follows the span alone.
    """
    used = delay[(gains != 0).any(2)]
    low, high = (float(used.min()), float(used.max())) if len(used) else (0.0, 0.0)
    count = math.ceil(math.pi * (high - low)) + _SPARE_NODES
    if len(distinct := used.unique()) <= count:
        nodes = distinct if len(distinct) else delay.new_zeros(1)
        weights = (delay[:, None] == nodes[:, None]).to(gains)
    else:
        angles = math.pi * (torch.arange(count, dtype=delay.dtype, device="cpu") + 0.5) / count
        nodes = (low + high) / 2 + (high - low) / 2 * angles.cos()
        orders = torch.arange(1, count, dtype=delay.dtype, device="cpu")[:, None]
        places = ((2 * delay - low - high) / (high - low)).clamp(-1, 1).acos()
        weights = ((1 + 2 * (orders * angles).cos().T @ (orders * places[:, None]).cos()) / count).to(gains)
    return weights @ gains, nodes


class ImpulseResponses:
    """The channels of a file in turn. The first time step is the frame's first sample, prefix included.

    Over a frame, each tap's gain is fitted by a few Dopplers, from the narrowest range that explains its channel.

    Args:
        path: an .npz, .mat or HDF5 file of Sionna, QuaDRiGa or quadriga-lib, with delays in seconds.
        step_rate_hz: of the time steps. A file with one step holds channels that stand still.
        normalise: scale each channel to unit power.
    """

    has_targets = False

    def __init__(self, path: str | Path, step_rate_hz: float | None = None, normalise: bool = False) -> None:
        self.path = existing_file(text("scenario.path", path))
        gain, delay = read_responses(self.path)
        channels, self.antennas, self.transmitters, paths, steps = gain.shape
        self.gain = torch.from_numpy(np.ascontiguousarray(gain, complex)).view(channels, -1, paths, steps)
        if delay.shape[1:] == (1, 1, paths, 1):
            self.delay_s = torch.from_numpy(delay.astype(float)).view(channels, paths)
        else:  # They differ from pair to pair, or from step to step.
            pairs = np.broadcast_to(delay, gain.shape[:3] + delay.shape[3:]) if delay[0, ..., 0, 0].size > 1 else delay
            self.own_delay_s = torch.from_numpy(pairs.astype(float)).reshape(channels, -1, *delay.shape[3:])
        if step_rate_hz is None and steps > 1:
            raise InputError(f"{self.path} has {steps} time steps: give their rate as scenario.step_rate_hz")
        step_s = 0.0 if step_rate_hz is None else 1 / positive("scenario.step_rate_hz", step_rate_hz)
        self.step_s = torch.tensor(step_s, dtype=torch.float64, device="cpu")
        if flag("scenario.normalise", normalise):
            self.gain /= self._powers().sqrt().clamp(min=1e-300)[:, None, None, None]
        self.rows = range(channels)
        self._warned = False

    def _powers(self) -> Tensor:
        return energy(self.gain.flatten(1)) / (self.gain.shape[1] * self.gain.shape[3])

    @property
    def typical_power(self) -> float:
        """The median over the channels."""
        return float(self._powers().median())

    def part(self, rows: range) -> Self:
        """With only these of its channels."""
        other = copy.copy(self)
        other.rows = rows
        return other

    def __call__(self, frame: Frame, numbers: range, generator: torch.Generator) -> Paths:
        return self._at(frame, [(self.rows[number % len(self.rows)], 0) for number in numbers])

    def sequences(self, frame: Frame, numbers: range, length: int, spacing: int) -> Paths:
        """`length` frames for each of the `numbers`. Once all channels have had a turn, they go on where they were."""
        held = self._frames_held(frame)
        if held < (needed := (length - 1) * spacing + 1):
            raise InputError(
                f"{self.path}: its {self.gain.shape[3]} steps last {held} frames, and a sequence takes {needed}: "
                "save more steps, shorten sequence, or check scenario.step_rate_hz"
            )
        turns = (held + spacing - 1) // (length * spacing)
        stretches = []
        for number in numbers:
            turn, row = divmod(number, len(self.rows))
            stretches += [(self.rows[row], (turn % turns * length + place) * spacing) for place in range(length)]
        return self._at(frame, stretches)

    def _frames_held(self, frame: Frame) -> int:
        if self.gain.shape[3] == 1:
            return 1 << 62
        samples = self.gain.shape[3] * float(self.step_s) * frame.sample_rate
        return math.floor((samples + frame.padding + 1e-6) / frame.length)

    def _at(self, frame: Frame, stretches: Sequence[tuple[int, int]]) -> Paths:
        """A row of paths for each channel and number of a frame in it."""
        if not self._frames_held(frame):
            steps = self.gain.shape[3]
            raise InputError(
                f"{self.path}: {steps} steps last {steps * float(self.step_s):.3g} s, and a frame "
                f"{frame.length / frame.sample_rate:.3g} s: save more steps, or check scenario.step_rate_hz"
            )
        noise = {row: _noise_share(self.gain[row].flatten(0, 1)) for row, _ in set(stretches)}
        found = {(row, place): self._one(frame, row, place, noise[row]) for row, place in sorted(set(stretches))}
        return Paths.concat([found[stretch] for stretch in stretches])

    def _one(self, frame: Frame, row: int, place: int, noise: float) -> Paths:
        if self.gain.shape[3] == 1:
            first = 0
            gains = self.gain[row]
            dopplers = self.step_s.new_zeros(1)
        else:
            first, gains, dopplers = self._in_time(frame, row, place, noise)
        seconds = self.own_delay_s[row] if hasattr(self, "own_delay_s") else self.delay_s[row, None, :, None]
        delay = seconds[..., min(first, seconds.shape[2] - 1)] * frame.sample_rate
        check_delays(frame, delay * (gains != 0).any(2), f"{self.path}: its delays")
        gains, delay = _with_shared_delays(gains, delay) if len(delay) > 1 else (gains, delay[0])
        gains = gains.flatten(1)[None]
        active = (gains != 0).any(1)
        delay, doppler = delay.repeat_interleave(len(dopplers)), dopplers.repeat(len(delay))
        return Paths(gains[:, 0], delay * active, doppler * active, active).with_gains(gains)

    def _in_time(self, frame: Frame, row: int, place: int, noise: float) -> tuple[int, Tensor, Tensor]:
        """For frame number `place` of a channel: its first step, the gains [pairs, L, P] and their Dopplers [P]."""
        apart = float(self.step_s) * frame.sample_rate
        # A later frame may begin between two steps, and so takes one more.
        steps = min(self.gain.shape[3], math.ceil(frame.length / apart) + 1 + bool(place))
        first = min(math.floor(place * frame.length / apart + 1e-9), self.gain.shape[3] - steps)
        taps = self.gain[row, ..., first : first + steps]
        fit = self._narrowest(taps.flatten(0, 1), _doppler_fits(frame, steps, apart), noise)
        lead = (place * frame.length - first * apart) / frame.doppler_axis.period
        return first, taps @ fit.inverse * phasor(2 * math.pi * fit.dopplers * lead), fit.dopplers

    def _narrowest(self, taps: Tensor, fits: Sequence[_DopplerFit], noise: float) -> _DopplerFit:
        """The first fit that explains `taps` [V, steps] about as well as any, or as their `noise` allows."""
        steps = taps.shape[1]
        power = float(abs2(taps).sum())
        errors = []
        for fit in fits:
            left = 1 - float(abs2(taps @ fit.basis).sum()) / power if power else 0.0
            errors.append(left * steps / (steps - fit.basis.shape[1]))
            if errors[-1] < _EXACT:
                break
        least = min(errors, default=1.0)
        if least > max(_ROUGH, 4 * noise):
            raise InputError(
                f"{self.path} is too coarse in time: its {steps} steps in a frame do not show how the channel moves "
                "between them. Sample it faster, at ten times its largest Doppler and ten steps a frame at least"
            )
        if (
            least > 10 * _EXACT
        ):  # The widest fits have few steps left over, and may leave less than the noise by chance.
            least = max(least, noise)
        if least > 10 * _EXACT and not self._warned:
            self._warned = True
            warn(
                f"{self.path} is coarse or noisy in time: its channels are followed to {10 * math.log10(least):.0f} dB"
            )
        return next(fit for fit, error in zip(fits, errors, strict=False) if error <= max(2 * least, _EXACT))
