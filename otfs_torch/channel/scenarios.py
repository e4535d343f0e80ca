"""What a scenario is, and the paper's: a few point targets."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.errors import InputError, flag, number, warn, whole
from otfs_torch.support.tensors import complex_normal, uniform
from otfs_torch.waveform import Frame

MAX_PATHS = 256
MAX_AZIMUTH_DEG = 60.0  # The usual sector of a line of antennas.
_MOST_WHOLE_BINS = 1 << 16
_FAINT_DB = -15.0  # A typical gain under this suggests a file that still holds the path loss.


class Scenario(Protocol):
    """Anything that draws the paths of numbered frames.

    One that replays a file also has `rows`, the range of its channels, and `part(rows)`, which keeps to some of them.
    Training then holds some back for validation.
    """

    def __call__(self, frame: Frame, numbers: range, generator: torch.Generator) -> Paths:
        """Paths [len(numbers), L] in double precision, with all randomness from `generator`."""
        ...


@dataclass(frozen=True)
class RandomTargets:
    """The paper's scenario: CN(0, 1) gains, one target at delay 0, and uniform delays and Dopplers.

    Attributes:
        targets: how many; 0 leaves noise alone.
        separation: kappa. Any two targets differ by kappa / N bins in delay and kappa / M in Doppler.
        max_delay, max_doppler: in bins.
        whole_bins: put the targets in different cells of the grid within those limits, in place of `separation`.
        max_azimuth_deg: for an array with a geometry, azimuths are uniform within this.
    """

    targets: int = 2
    separation: float = 4.0
    max_delay: float = 1.5
    max_doppler: float = 1.5
    whole_bins: bool = False
    max_azimuth_deg: float = MAX_AZIMUTH_DEG

    def __post_init__(self) -> None:
        flag("scenario.whole_bins", self.whole_bins)
        whole("scenario.targets", self.targets, 0, MAX_PATHS)
        for name in ("separation", "max_delay", "max_doppler", "max_azimuth_deg"):
            number(f"scenario.{name}", getattr(self, name), 0)

    def __call__(self, frame: Frame, numbers: range, generator: torch.Generator) -> Paths:
        shape = (len(numbers), self.targets)
        if self.whole_bins:
            return self._on_the_grid(shape, generator)
        first_at_zero = torch.arange(self.targets, device=generator.device) > 0
        delay = self._spread(uniform(shape, generator) * first_at_zero, self.max_delay, frame.N, "delay")
        doppler = self._spread(uniform(shape, generator), 2 * self.max_doppler, frame.M, "Doppler")
        return Paths.of(complex_normal(shape, generator), delay, doppler - self.max_doppler)

    def _on_the_grid(self, shape: tuple[int, int], generator: torch.Generator) -> Paths:
        reach = int(self.max_doppler)
        rows = int(self.max_delay) + 1
        columns = 2 * reach + 1
        if not self.targets <= rows * columns <= _MOST_WHOLE_BINS:
            raise InputError(
                f"the scenario spans {rows * columns} whole bins, and needs from {self.targets} to {_MOST_WHOLE_BINS}"
            )
        order = uniform((shape[0], rows * columns), generator)
        first = (uniform((shape[0], 1), generator) * columns).long()  # At delay 0.
        cell = order.scatter(1, first, -1.0).argsort(1)[:, : self.targets]
        return Paths.of(complex_normal(shape, generator), cell // columns, cell % columns - reach)

    def _spread(self, draws: Tensor, span: float, bins: int, axis: str) -> Tensor:
        """Uniform given the gaps, without rejection: draw in the room the gaps leave, then insert them."""
        gap = self.separation / bins
        room = span - (self.targets - 1) * gap
        if room < 0:
            raise InputError(
                f"{self.targets} targets at separation {self.separation:g} need {span - room:g} bins of "
                f"{axis}, and the scenario spans {span:g}"
            )
        return draws * room + draws.argsort(-1).argsort(-1).to(draws.dtype) * gap


@dataclass(frozen=True)
class TargetPair:
    """Two targets anywhere in the window, with random phases and a total power of 1.

    Attributes:
        delay_gap, doppler_gap: between them, in bins. The sign of each is random.
        ratio_db: of the first one's power to the second's.
        max_azimuth_deg: for an array with a geometry, azimuths are uniform within this.
    """

    delay_gap: float = 0.5
    doppler_gap: float = 0.5
    ratio_db: float = 0.0
    max_azimuth_deg: float = MAX_AZIMUTH_DEG

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            number(f"scenario.{name}", value, 0, 200)

    def __call__(self, frame: Frame, numbers: range, generator: torch.Generator) -> Paths:
        places = []
        for name, gap, (low, high) in zip(
            ("delay", "doppler"), (self.delay_gap, self.doppler_gap), frame.window, strict=True
        ):
            # An estimate cannot err past the window's edge, which would let it beat the bound.
            margin = min(0.5, (high - low) / 4)
            if (room := high - low - 2 * margin - gap) < 0:
                raise InputError(f"scenario.{name}_gap={gap:g} is over the {gap + room:g} bins that the window leaves")
            first, order = uniform((len(numbers), 2), generator).chunk(2, 1)
            places.append(low + margin + room * first + gap * torch.cat([order < 0.5, order >= 0.5], 1))
        power = torch.tensor([10 ** (self.ratio_db / 10), 1], dtype=torch.float64, device=generator.device)
        return Paths.of((power / power.sum()).sqrt() * complex_normal((len(numbers), 2), generator).sgn(), *places)


@dataclass(frozen=True)
class Anywhere:
    """So many `targets` anywhere in the window. Their levels are even over `range_db`, around a power of 1."""

    targets: int = 1
    range_db: float = 12.0

    def __post_init__(self) -> None:
        whole("scenario.targets", self.targets, 0, MAX_PATHS)
        number("scenario.range_db", self.range_db, 0, 100)

    def __call__(self, frame: Frame, numbers: range, generator: torch.Generator) -> Paths:
        level, turn, *places = uniform((4, len(numbers), self.targets), generator)
        gain = torch.polar(10 ** (self.range_db * (level - 0.5) / 20), 2 * math.pi * turn)
        return Paths.of(gain, *(low + (high - low) * at for at, (low, high) in zip(places, frame.window, strict=True)))


def warn_if_outside(frame: Frame, paths: Paths) -> bool:
    """Warn if paths lie outside the search window or the pilot region, and return whether they do."""
    reaches = frame.pilot_region if frame.layout == "embedded" else (frame.cells, frame.cells)
    axes = ("delay", "Doppler"), (paths.delay, paths.doppler), frame.window, reaches
    for axis, shifts, (low, high), reach in zip(*axes, strict=True):
        shifts = shifts[paths.active]
        if len(shifts) and (shifts.min() < max(low, -reach) or shifts.max() > min(high, reach)):
            region = f" or the pilot region of {reach} bins" if reach < frame.cells else ""
            warn(
                f"the channel's {axis} spans {shifts.min():.2f} to {shifts.max():.2f} bins, outside the search "
                f"window [{low:g}, {high:g}]{region}: set frame.max_delay_s and "
                "frame.max_doppler_hz to derive them"
            )
            return True
    return False


def check_delays(frame: Frame, delay: Tensor, whose: str) -> None:
    """Refuse a file's delays, in bins, that are longer than the frame. They were written in another unit."""
    if delay.numel() and (longest := float(delay.abs().max())) > frame.length:
        raise InputError(
            f"{whose} reach {longest / frame.sample_rate:.3g} s, and a frame lasts "
            f"{frame.length / frame.sample_rate:.3g} s: they have to be in seconds"
        )


def warn_if_faint(scenario: Scenario, highest_snr_db: float) -> None:
    """Warn of a file's channels whose path loss puts the signal under the noise."""
    gain_db = 10 * math.log10(getattr(scenario, "typical_power", 1.0) + 1e-300)
    if gain_db < _FAINT_DB and gain_db + highest_snr_db < -5:
        warn(
            f"the file's channels have a gain of {gain_db:.0f} dB, which puts the signal under the noise "
            "at every snr_db: set scenario.normalise=true, or raise snr_db"
        )
