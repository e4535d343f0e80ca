"""A scene seen from above: a transmitter, fixed reflectors and moving targets around a receiver at the origin."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from otfs_torch.channel.array import Array, point, several
from otfs_torch.channel.scenarios import MAX_PATHS
from otfs_torch.errors import InputError, check_keys, number

_KEYS = ("transmitter_m", "snr_db", "reflectors", "targets", "array", "oscillator")
_PARTS = 5
_SHAPE = {"swing_db": 40, "swing_hz": 1e6, "extent_m": 1e6, "extent_mps": 1e6}  # With the most that each can be.
_OSCILLATOR = {"carrier_offset_hz": (-np.inf, np.inf), "clock_ppm": (-1000, 1000), "linewidth_hz": (0, np.inf)}


@dataclass(frozen=True, eq=False)
class Scatterer:
    """A point that moves in a straight line. Its echo has a mean `level_db` against the direct path.

    Attributes:
        swing_db, swing_hz: the level swings by so much to either side, so many times a second.
        extent_m, extent_mps: its parts spread over so much of place, and of velocity along its way.
    """

    position_m: np.ndarray
    velocity_mps: np.ndarray
    level_db: float
    swing_db: float = 0.0
    swing_hz: float = 10.0
    extent_m: float = 0.0
    extent_mps: float = 0.0

    def parts(self) -> list["Scatterer"]:
        """The points that it is made of, which share its power."""
        if not (self.extent_m or self.extent_mps):
            return [self]
        along = self.velocity_mps / max(float(np.hypot(*self.velocity_mps)), 1e-9)
        level = self.level_db - 10 * np.log10(_PARTS)
        steps = np.linspace(-0.5, 0.5, _PARTS)
        return [
            replace(
                self,
                position_m=self.position_m + place * self.extent_m * along,
                velocity_mps=self.velocity_mps + speed * self.extent_mps * along,
                level_db=level,
            )
            for place, speed in zip(np.roll(steps, 2), steps, strict=True)
        ]

    def swing(self, time_s: np.ndarray) -> np.ndarray:
        """The factor [T] on its amplitude."""
        return np.asarray(10 ** (self.swing_db / 20 * np.sin(2 * np.pi * self.swing_hz * time_s)))

    def at(self, time_s: np.ndarray) -> np.ndarray:
        """Its positions [T, 2]."""
        return np.asarray(self.position_m + time_s[:, None] * self.velocity_mps)


def _group(name: str, given: object, known: tuple[str, ...], needed: tuple[str, ...] = ()) -> Mapping[str, Any]:
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError(f"{name} is a group of the settings {', '.join(known)}, and cannot be {given!r}")
    check_keys(given, known, f"{name}.")
    if missing := [key for key in needed if given.get(key) is None]:
        raise InputError(f"{name} needs {' and '.join(missing)}")
    return given


def _scatterers(name: str, given: object, keys: tuple[str, ...]) -> list[Scatterer]:
    if not isinstance(given := [] if given is None else given, list | tuple) or len(given) > MAX_PATHS:
        raise InputError(f"{name} must be a list of at most {MAX_PATHS} entries, each with {', '.join(keys)}")
    found = []
    for index, entry in enumerate(given):
        entry = _group(own := f"{name}.{index}", entry, (*keys, *_SHAPE) if "velocity_mps" in keys else keys, keys)
        place, speed = (point(f"{own}.{key}", entry.get(key, (0, 0))) for key in ("position_m", "velocity_mps"))
        shape = {key: number(f"{own}.{key}", entry[key], 0, most) for key, most in _SHAPE.items() if key in entry}
        found.append(Scatterer(place, speed, number(f"{own}.level_db", entry["level_db"], -200, 100), **shape))
    return found


@dataclass(frozen=True, eq=False)
class Scene:
    """The antennas share one oscillator. `snr_db` is that of the direct path, in the signal's band at one antenna."""

    transmitter_m: np.ndarray
    snr_db: float
    reflectors: list[Scatterer]
    targets: list[Scatterer]
    array: Array | None = None
    carrier_offset_hz: float = 0.0
    clock_ppm: float = 0.0
    linewidth_hz: float = 0.0

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        """From the settings of a scene's YAML file."""
        _group("scene", settings, _KEYS, _KEYS[:2])
        oscillator = _group("scene.oscillator", settings.get("oscillator"), tuple(_OSCILLATOR))
        antennas = _group("scene.array", settings.get("array"), ("elements", "spacing", "positions_m"))
        array = several(Array(**antennas)) if antennas else None
        if array and not array.has_geometry:
            raise InputError("the antennas of a scene need their places: give scene.array.spacing or positions_m")
        return cls(
            point("scene.transmitter_m", settings["transmitter_m"]),
            number("scene.snr_db", settings["snr_db"], -100, 200),
            _scatterers("scene.reflectors", settings.get("reflectors"), ("position_m", "level_db")),
            _scatterers("scene.targets", settings.get("targets"), ("position_m", "velocity_mps", "level_db")),
            array,
            **{key: number(f"scene.oscillator.{key}", value, *_OSCILLATOR[key]) for key, value in oscillator.items()},
        )

    @property
    def scatterers(self) -> list[Scatterer]:
        """All that a signal arrives from, the transmitter first."""
        return [
            Scatterer(self.transmitter_m, np.zeros(2), 0.0),
            *self.reflectors,
            *(part for one in self.targets for part in one.parts()),
        ]

    def range_m(self, places: np.ndarray) -> np.ndarray:
        """How much longer [T] the way over `places` [T, 2] is than the direct path."""
        legs = np.hypot(*places.T) + np.hypot(*(places - self.transmitter_m).T)
        return np.asarray(legs - np.hypot(*self.transmitter_m))

    def course(self, scatterer: Scatterer, time_s: np.ndarray) -> dict[str, np.ndarray]:
        """A scatterer's range, range rate, azimuth and position at these times."""
        places = scatterer.at(time_s)
        legs = (leg / np.hypot(*leg.T)[:, None].clip(min=1e-9) for leg in (places, places - self.transmitter_m))
        return {
            "range_m": self.range_m(places),
            "range_rate_mps": sum(legs) @ scatterer.velocity_mps,
            "azimuth_deg": np.degrees(np.arctan2(places[:, 1], places[:, 0])),
            "position_m": places,
        }

    def truth(self, time_s: np.ndarray) -> dict[str, Any]:
        """The targets at these times, fit for JSON."""
        courses = ({key: v.tolist() for key, v in self.course(one, time_s).items()} for one in self.targets)
        targets = [{"level_db": one.level_db} | course for one, course in zip(self.targets, courses, strict=True)]
        return {
            "format": 1,
            "time_s": time_s.tolist(),
            "transmitter_m": self.transmitter_m.tolist(),
            "targets": targets,
        }
