"""Several receive antennas, the direction of a path from its gains at them, and the position that follows."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.errors import InputError, number, pair, positive, whole
from otfs_torch.support.tensors import abs2, phasor
from otfs_torch.waveform import Frame

MAX_ELEMENTS = 64
# The azimuth's search: a grid fine enough that three Newton steps end within the rounding error.
_POINTS_A_LOBE, _MOST_POINTS, _NEWTON_STEPS = 8, 8192, 3
_FALSE_MARK = 1e-3  # The chance that noise makes a plane wave look like none.
_CALIBRATED = 0.01  # So much of a path's power may depart from a plane wave through errors of the array itself.


@dataclass(frozen=True)
class Array:
    """Receive antennas around the origin. Azimuth counts from +x towards +y.

    An element at p sees a path from azimuth a with the factor exp(j 2 pi p . (cos a, sin a) / wavelength).

    Attributes:
        elements: how many. Alone it states no geometry, and paths get no azimuth.
        spacing: of a line that runs from the origin along +y, in wavelengths.
        positions_m: or else (x, y) of each element. A height may follow; paths are taken to arrive level.
        phases_deg: each channel's known phase error, which a receiver undoes.
    """

    elements: int = 0
    spacing: float | None = None
    positions_m: Any = None
    phases_deg: Any = None

    def __post_init__(self) -> None:
        given = {key: getattr(self, key) for key in ("positions_m", "phases_deg") if getattr(self, key) is not None}
        for key, values in given.items():
            if isinstance(values, str) or not hasattr(values, "__len__"):
                raise InputError(f"array.{key} must be a list with an entry for each element, not {values!r}")
        count = whole("array.elements", self.elements or max(map(len, given.values()), default=0), 1, MAX_ELEMENTS)
        if odd := next((key for key, values in given.items() if len(values) != count), None):
            raise InputError(f"array.{odd} has {len(given[odd])} entries for {count} elements")
        clean: dict[str, Any] = {"elements": count}
        if self.spacing is not None:
            clean["spacing"] = positive("array.spacing", self.spacing)
        if "phases_deg" in given:
            clean["phases_deg"] = tuple(number("array.phases_deg", value) for value in self.phases_deg)
        if "positions_m" in given:
            points = (
                p if hasattr(p, "__len__") and len(p) == 3 else pair("each of array.positions_m", p)
                for p in self.positions_m
            )
            clean["positions_m"] = tuple(tuple(number("array.positions_m", v) for v in point) for point in points)
            if len(set(map(len, clean["positions_m"]))) > 1:
                raise InputError("array.positions_m must give a height for every element, or for none")
            if self.spacing is not None or len(set(clean["positions_m"])) < count:
                raise InputError("give either array.spacing or array.positions_m, with each element in its own place")
        vars(self).update(clean)

    @property
    def has_geometry(self) -> bool:
        """Whether the elements have places, so that paths get azimuths."""
        return self.elements > 1 and (self.spacing is not None or len({p[:2] for p in self.positions_m or ()}) > 1)

    def places(self, frame: Frame) -> np.ndarray:
        """(x, y) of each element [A, 2], in wavelengths."""
        if self.spacing is not None:
            return np.outer(np.arange(self.elements), [0, self.spacing])
        return np.array([point[:2] for point in self.positions_m]) / frame.wavelength

    def _points_m(self, frame: Frame, factor: float) -> np.ndarray:
        return (
            np.asarray(self.places(frame) * frame.wavelength if self.positions_m is None else self.positions_m) * factor
        )

    def nearest(self, frame: Frame) -> float:
        """The least distance between two elements, in wavelengths."""
        points = np.unique(self.places(frame) @ [1, 1j])
        return float(abs(points[:, None] - points)[np.triu_indices(len(points), 1)].min())

    def chosen(self, numbers: list[int], frame: Frame) -> Self:
        """The array of these elements alone."""
        positions = self._points_m(frame, 1)[numbers].tolist() if self.has_geometry else None
        return type(self)(len(numbers), None, positions, self.phases_deg and [self.phases_deg[n] for n in numbers])

    def retuned(self, frame: Frame, factor: float) -> Self:
        """The array that shows this one's angles at a carrier `factor` times the frame's."""
        return type(self)(self.elements, None, self._points_m(frame, factor).tolist(), self.phases_deg)

    def errors(self, like: Tensor) -> Tensor:
        """The factor [A, 1] of each channel's phase error."""
        return phasor(like.real.new_tensor(self.phases_deg or [0.0] * self.elements).deg2rad())[:, None]

    def phases(self, frame: Frame, azimuth: Tensor) -> tuple[Tensor, Tensor]:
        """The phase [..., A, L] at each element of paths from `azimuth` [..., L] in degrees, and its slope a radian."""
        x, y = azimuth.new_tensor(2 * math.pi * self.places(frame)).T[..., None]
        cos = azimuth.deg2rad().cos()[..., None, :]
        sin = azimuth.deg2rad().sin()[..., None, :]
        return x * cos + y * sin, y * cos - x * sin

    def steering(self, frame: Frame, azimuth: Tensor) -> Tensor:
        """The factors [..., A, L] of plane waves from `azimuth` [..., L]."""
        return phasor(self.phases(frame, azimuth)[0])

    def _view(self, frame: Frame) -> tuple[float, float, int]:
        """The middle and the reach of the azimuths that can be told apart, and how many to try.

        A line cannot tell its two sides apart, and reports the one that faces +x, or +y if it lies along x.
        """
        places = self.places(frame) - self.places(frame).mean(0)
        _, sizes, (_, normal) = np.linalg.svd(places, full_matrices=False)
        points = min(_POINTS_A_LOBE * math.ceil(4 * math.pi * np.linalg.norm(places, axis=1).max() + 4), _MOST_POINTS)
        if sizes[1] > 1e-3 * sizes[0]:
            return 0.0, 180.0, points
        normal = normal * np.sign(normal[0] if abs(normal[0]) > 1e-9 else normal[1])
        return math.degrees(math.atan2(normal[1], normal[0])), 90.0, points

    def with_directions(self, frame: Frame, paths: Paths, gain_std: Tensor) -> Paths:
        """`paths` with the azimuth of the plane wave nearest to their `gains`, which deviate by `gain_std` [..., L]."""
        if not self.has_geometry or paths.gains is None or frame.transmitters > 1:
            return paths
        gains = paths.gains
        middle, reach, points = self._view(frame)
        grid = paths.delay.new_tensor(middle + reach * ((2 * np.arange(points) + 1) / points - 1))
        azimuth = grid[abs2(gains.detach().mT @ self.steering(frame, grid).conj()).argmax(-1)]
        for _ in range(_NEWTON_STEPS):
            phase, slope = self.phases(frame, azimuth)
            turned, slope = gains * phasor(-phase), slope - slope.mean(-2, keepdim=True)
            common = turned.mean(-2)
            information = abs2(common) * slope.square().sum(-2) + torch.finfo(slope.dtype).tiny ** 0.5
            step = (((turned * common.conj()[..., None, :]).imag * slope).sum(-2) / information).rad2deg()
            azimuth = azimuth + step.clamp(-reach / points, reach / points)
            azimuth = azimuth.clamp(middle - reach, middle + reach) if reach < 180 else azimuth
        left = abs2(turned - common[..., None, :]).sum(-2)
        chance = special.gammainccinv(self.elements - 1.5, _FALSE_MARK) * gain_std.square()
        return paths.replace(
            azimuth=(azimuth + 180).remainder(360).sub(180) * paths.active,
            azimuth_std=(gain_std / (2 * information).sqrt()).rad2deg().clamp(max=reach) * paths.active,
            plane_wave=paths.active & (left <= chance + _CALIBRATED * abs2(gains).sum(-2)),
        )


def several(array: Array | None) -> Array | None:
    """The array, unless it is one antenna."""
    return array if array is not None and array.elements > 1 else None


def array_coordinates(frame: Frame, paths: Paths, array: Array | None) -> tuple[list[int], Tensor]:
    """The real coordinates of centred `paths`: all delays, all Dopplers, perhaps all azimuths, then the gains' parts.

    Each moves along one row of `responses(..., slopes=True)`, with a factor [..., coordinates, A] at each antenna.
    """
    gains = paths.all_gains
    unit = paths.active[..., None, :].to(paths.gain)
    slots = paths.gain.shape[-1]
    if array is not None and array.has_geometry and paths.azimuth is not None:
        wave = unit * array.steering(frame, paths.azimuth)
        factors = [1j * gains * array.phases(frame, paths.azimuth)[1].deg2rad(), wave, 1j * wave]
    else:
        antennas = torch.eye(paths.antennas, dtype=gains.dtype, device=gains.device)[..., None]
        factors = [part * antenna * unit for antenna in antennas for part in (1, 1j)]
    rows = [kind * slots + slot for kind in (1, 2, *[0] * len(factors)) for slot in range(slots)]
    return rows, torch.cat([gains, gains, *factors], -1).mT


def point(name: str, value: object) -> np.ndarray:
    """`value` as (x, y)."""
    place = np.array([number(name, item) for item in pair(name, value)])
    if abs(place).max() > 1e100:
        raise InputError(f"{name}={value} is too far away")
    return place


def locate(
    transmitter: np.ndarray, range_m: float, azimuth_deg: float, range_std_m: float, azimuth_std_deg: float
) -> tuple[np.ndarray, np.ndarray]:
    """The position [2] and its covariance [2, 2], for a range beyond the direct path's. The receiver is at the origin.

    With T the transmitter, u the azimuth's unit vector and S = range + |T|, it is u (S^2 - |T|^2) / (2 (S - u . T)).
    """
    angle = np.radians(azimuth_deg)
    base = np.linalg.norm(transmitter)
    along = np.array([np.cos(angle), np.sin(angle)])
    across = np.array([-np.sin(angle), np.cos(angle)])
    total = max(range_m, 0) + base
    gap = max(total - along @ transmitter, 1e-9 * total + 1e-12)
    distance = (total**2 - base**2) / (2 * gap)
    by_range = along * (total - distance) / gap * range_std_m
    by_angle = distance * (across + along * (across @ transmitter) / gap) * np.radians(azimuth_std_deg)
    return distance * along, np.outer(by_range, by_range) + np.outer(by_angle, by_angle)
