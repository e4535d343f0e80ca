"""Standard power-delay profiles as scenarios."""

import math
from dataclasses import dataclass

import torch

from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenarios import MAX_AZIMUTH_DEG
from otfs_torch.errors import InputError, choice, number, whole
from otfs_torch.support.tensors import complex_normal, phasor, uniform
from otfs_torch.waveform import Frame

# Delays and powers (dB). ITU-R M.1225 and 3GPP TS 36.104 give delays in ns; the TDL models of
# 3GPP TR 38.901 give multiples of the delay spread.
_PROFILES = {
    "vehicular_a": ("0 310 710 1090 1730 2510", "0 -1 -9 -10 -15 -20"),
    "eva": ("0 30 150 310 370 710 1090 1730 2510", "0 -1.5 -1.4 -3.6 -0.6 -9.1 -7 -12 -16.9"),
    "tdl_a": (
        """0 0.3819 0.4025 0.5868 0.461 0.5375 0.6708 0.575 0.7618 1.5375 1.8978 2.2242 2.1718 2.4942 2.5119
        3.0582 4.081 4.4579 4.5695 4.7966 5.0066 5.3043 9.6586""",
        """-13.4 0 -2.2 -4 -6 -8.2 -9.9 -10.5 -7.5 -15.9 -6.6 -16.7 -12.4 -15.2 -10.8 -11.3 -12.7 -16.2 -18.3
        -18.9 -16.6 -19.9 -29.7""",
    ),
    "tdl_b": (
        """0 0.1072 0.2155 0.2095 0.287 0.2986 0.3752 0.5055 0.3681 0.3697 0.57 0.5283 1.1021 1.2756 1.5474
        1.7842 2.0169 2.8294 3.0219 3.6187 4.1067 4.279 4.7834""",
        """0 -2.2 -4 -3.2 -9.8 -1.2 -3.4 -5.2 -7.6 -3 -8.9 -9 -4.8 -5.7 -7.5 -1.9 -7.6 -12.2 -9.8 -11.4 -14.9
        -9.2 -11.3""",
    ),
    "tdl_c": (
        """0 0.2099 0.2219 0.2329 0.2176 0.6366 0.6448 0.656 0.6584 0.7935 0.8213 0.9336 1.2285 1.3083 2.1704
        2.7105 4.2589 4.6003 5.4902 5.6077 6.3065 6.6374 7.0427 8.6523""",
        """-4.4 -1.2 -3.5 -5.2 -2.5 0 -2.2 -3.9 -7.4 -7.1 -10.7 -11.1 -5.1 -6.8 -8.7 -13.2 -13.9 -13.9 -15.8
        -17.1 -16 -15.7 -21.6 -22.8""",
    ),
    "tdl_d": (
        """0 0 0.035 0.612 1.363 1.405 1.804 2.596 1.775 4.042 7.937 9.424 9.708 12.525""",
        """-0.2 -13.5 -18.8 -21 -22.8 -17.9 -20.1 -21.9 -22.9 -27.8 -23.6 -24.8 -30 -27.7""",
    ),
    "tdl_e": (
        """0 0 0.5133 0.544 0.563 0.544 0.7112 1.9092 1.9293 1.9589 2.6426 3.7136 5.4524 12.0034 20.6519""",
        """-0.03 -22.03 -15.8 -18.1 -19.8 -22.9 -22.4 -18.6 -20.8 -22.6 -22.3 -25.6 -20.2 -29.8 -29.2""",
    ),
}
_MOST_RAYS = 1000  # A tap. Twenty already fade as Jakes' spectrum does.
_LINE_OF_SIGHT = ("tdl_d", "tdl_e")  # Their first entry is the direct ray.
_LINE_OF_SIGHT_DOPPLER = 0.7  # Of the largest Doppler, as TR 38.901 has it.


@dataclass(frozen=True)
class DelayProfile:
    """A standard channel of unit mean power. Each ray has a Rayleigh gain and Doppler max_doppler cos(angle).

    Attributes:
        profile: vehicular_a, eva, or tdl_a to tdl_e.
        speed: in m/s; with the frame's carrier it sets the largest Doppler.
        max_doppler_hz: the largest Doppler itself, in place of `speed`.
        delay_spread_s: the RMS delay spread of a TDL model.
        rays: per tap. One gives each tap a single Doppler; many approach Jakes' spectrum.
        max_azimuth_deg: for an array with a geometry, azimuths are uniform within this.
    """

    profile: str = "vehicular_a"
    speed: float | None = None
    max_doppler_hz: float | None = None
    delay_spread_s: float = 300e-9
    rays: int = 1
    max_azimuth_deg: float = MAX_AZIMUTH_DEG

    def __post_init__(self) -> None:
        name = choice("scenario.profile", str(self.profile).replace("-", "_"), _PROFILES)
        object.__setattr__(self, "profile", name)
        if self.speed is None and self.max_doppler_hz is None:
            raise InputError("give scenario.speed (m/s) or scenario.max_doppler_hz")
        for key in ("speed", "max_doppler_hz", "delay_spread_s", "max_azimuth_deg"):
            number(f"scenario.{key}", getattr(self, key) or 0, 0)
        whole("scenario.rays", self.rays, 1, _MOST_RAYS)

    @property
    def has_targets(self) -> bool:
        """Whether its paths are points that a receiver could find."""
        return self.rays == 1

    def __call__(self, frame: Frame, numbers: range, generator: torch.Generator) -> Paths:
        table = [[float(word) for word in row.split()] for row in _PROFILES[self.profile]]
        taps = torch.tensor(table, dtype=torch.float64, device=generator.device)
        delay, power_db = taps.repeat_interleave(self.rays, -1)
        power = 10 ** (power_db / 10)
        shape = (len(numbers), len(power))
        fading = complex_normal(shape, generator)
        angle = 2 * math.pi * uniform(shape, generator)
        doppler = angle.cos()
        if self.profile in _LINE_OF_SIGHT:
            fading[:, : self.rays] = phasor(angle[:, :1]) / math.sqrt(self.rays)
            doppler[:, : self.rays] = _LINE_OF_SIGHT_DOPPLER
        unit = self.delay_spread_s if self.profile.startswith("tdl") else 1e-9
        largest = self.max_doppler_hz
        if largest is None:
            largest = (self.speed or 0) / frame.wavelength
        return Paths.of(
            fading * (power / power.sum()).sqrt(),
            delay * unit / frame.delay_resolution,
            doppler * largest / frame.doppler_resolution,
        )
