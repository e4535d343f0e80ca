"""Where a target is, from its bistatic range and its azimuth."""

import numpy as np

from otfs_torch.errors import InputError, number, pair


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
    angle, base = np.radians(azimuth_deg), np.linalg.norm(transmitter)
    along, across = np.array([np.cos(angle), np.sin(angle)]), np.array([-np.sin(angle), np.cos(angle)])
    total = max(range_m, 0) + base
    gap = max(total - along @ transmitter, 1e-9 * total + 1e-12)
    distance = (total**2 - base**2) / (2 * gap)
    by_range = along * (total - distance) / gap * range_std_m
    by_angle = distance * (across + along * (across @ transmitter) / gap) * np.radians(azimuth_std_deg)
    return distance * along, np.outer(by_range, by_range) + np.outer(by_angle, by_angle)
