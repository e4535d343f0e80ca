"""A scan in metres, metres a second and degrees, as plain values."""

import math
from typing import Any

import numpy as np
import torch
from torch.nn.functional import adaptive_max_pool2d

from otfs_torch.channel import Array, Paths
from otfs_torch.channel.array import locate
from otfs_torch.sensing.maps import PER_CELL
from otfs_torch.sensing.objects import objects_of
from otfs_torch.sensing.sensor import Scan

Record = dict[str, Any]
_MOST_RANGES, _MOST_RATES = 48, 1024  # Points of a stored map.


_FAINT = 0.01  # Parts under this share of the strongest one mend the model, and do not show how large an object is.


def _as_one(parts: list[Record], weights: list[float]) -> Record:
    """An object at a centre that is drawn to its strongest parts, with their scatter as its extent."""
    whole = dict(parts[0])
    for key, deviation, extent in (
        ("range_m", "range_std_m", "extent_m"),
        ("range_rate_mps", "range_rate_std_mps", "extent_mps"),
    ):
        values = np.array([part[key] for part in parts])
        whole[key] = float(np.average(values, weights=np.square(weights)))
        whole[extent] = float(np.ptp(values[np.array(weights) > _FAINT * max(weights)]))
        whole[deviation] = math.hypot(whole[deviation], np.average((values - whole[key]) ** 2, weights=weights) ** 0.5)
    return whole | {"snr_db": 10 * math.log10(sum(weights)), "parts": parts}


def _detections(scan: Scan, array: Array | None, transmitter: np.ndarray | None) -> list[Record]:
    interval = scan.interval
    targets = scan.targets
    metres = scan.interval.metres_a_bin
    columns = {
        "range_m": (targets.motion[:, 0] - interval.direct) * metres,
        "range_rate_mps": -targets.motion[:, 1] * interval.speed_per_cell,
        "snr_db": 10 * targets.snr.log10(),
        "range_std_m": (targets.motion_std[:, 0].square() + interval.direct_std**2).sqrt() * metres,
        "range_rate_std_mps": targets.motion_std[:, 1] * interval.speed_per_cell,
    }
    if array and array.has_geometry and len(targets):
        paths = Paths.of(torch.ones_like(targets.gain_std), *targets.motion.T[:2]).with_gains(targets.gains.T)
        tuned = array if interval.retuned == 1 else array.retuned(interval.frame, interval.retuned)
        paths = tuned.with_directions(interval.frame, paths, targets.gain_std)
        angles = {"azimuth_deg": paths.azimuth, "azimuth_std_deg": paths.azimuth_std, "plane_wave": paths.plane_wave}
        columns |= {name: values for name, values in angles.items() if values is not None}
    found: list[Record] = [
        {name: values[row].item() for name, values in columns.items()} for row in range(len(targets))
    ]
    weights = targets.snr.tolist()
    far = (interval.frame.delay_window[1] - interval.direct) * metres
    groups = objects_of(targets) if found else []
    found = [
        _as_one([found[i] for i in own], [weights[i] for i in own]) if own[1:] else found[own[0]] for own in groups
    ]
    for one in found:
        one |= {"past_window": True} if one["range_m"] > far else {}
        if transmitter is not None:
            place = locate(transmitter, one["range_m"], one["azimuth_deg"], one["range_std_m"], one["azimuth_std_deg"])
            one |= {"position_m": place[0].tolist(), "position_cov_m2": place[1].tolist()}
        one["track"] = None
    return found


def stored_map(scan: Scan) -> Record:
    """The map in whole dB over the noise, by range and falling range rate. Each point is the peak of its cell."""
    picture = scan.picture
    shape = min(len(picture.delay), _MOST_RANGES), min(math.ceil(len(picture.doppler) / PER_CELL * 2), _MOST_RATES)
    power = adaptive_max_pool2d(picture.power[None], shape)[0]
    ends = []
    for axis, points in zip((picture.delay, picture.doppler), shape, strict=True):
        inset = (axis[1] - axis[0]) * (len(axis) / points - 1) / 2
        ends.append(torch.stack([axis[0] + inset, axis[-1] - inset]))
    return {
        "range_m": ((ends[0] - scan.interval.direct) * scan.interval.metres_a_bin).tolist(),
        "range_rate_mps": (-ends[1] * scan.interval.speed_per_cell).tolist(),
        "db": (10 * power.clamp(min=1).log10()).round().int().tolist(),
    }


def interval_record(scan: Scan, array: Array | None, transmitter: np.ndarray | None) -> Record:
    """One interval of the result of `sense`, without its map."""
    interval = scan.interval
    return {
        "time_s": interval.start_s + interval.duration_s / 2,
        "duration_s": interval.duration_s,
        "frames": int((interval.by_frame(interval.weight).sum(1) > 0).sum()),
        "linewidth_hz": scan.linewidth_hz,
        "slowest_mps": scan.slowest_mps,
        "detections": _detections(scan, array, transmitter),
    }
