"""What SigMF's captures say: gaps, retuning, and the antennas of the `spatial` extension."""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from otfs_torch.errors import InputError, positive, whole
from otfs_torch.recordings.recording import Cut, Recording, together

Capture = dict[str, Any]
Read = Callable[[tuple[slice, ...]], np.ndarray]
GEOMETRY = "spatial:element_geometry"
INDEX = "spatial:channel_index"
PHASE = "spatial:phase_offset"
_CLOCKS_DIFFER = 1e-4  # A radio's clock and the computer's differ by at most this share.


def _time_of(capture: Capture) -> tuple[Fraction, float]:
    """Seconds, and how finely they are written. Python's own times stop at microseconds."""
    stated = capture["core:datetime"]
    digits = match[1] if (match := re.search(r"\.(\d+)", stated)) else ""
    moment = datetime.fromisoformat(re.sub(r"\.\d+", "", stated).removesuffix("Z"))
    seconds = (moment.replace(tzinfo=None) - datetime.min - (moment.utcoffset() or moment - moment)).total_seconds()
    return round(seconds) + Fraction(f"0.{digits}0"), 10.0 ** -len(digits)


def _lost_by_the_clock(before: Capture, after: Capture, rate: float | None) -> int:
    """The samples that are missing between two captures, if their times show that beyond doubt."""
    if not (rate and "core:datetime" in before and "core:datetime" in after):
        return 0
    (then, step), (now, other) = _time_of(before), _time_of(after)
    held = after["core:sample_start"] - before.get("core:sample_start", 0)
    lost = float(now - then) * rate - held
    return round(lost) if lost > min(step, other) * rate + _CLOCKS_DIFFER * held + 1 else 0


def cuts_of(captures: list[Capture], offset: int, length: int, rate: float | None) -> tuple[Cut, ...]:
    """Where `core:global_index` or else `core:datetime` jumps, or `core:frequency` changes."""
    first = captures[0]
    cuts = [Cut(0)]
    origin = first.get("core:global_index", first.get("core:sample_start", 0)) - first.get("core:sample_start", 0)
    tuned = next((capture["core:frequency"] for capture in captures if capture.get("core:frequency")), 1)
    timed = first
    for capture in captures[1:]:
        start = whole("core:sample_start", capture["core:sample_start"])
        last = cuts[-1]
        if "core:global_index" in capture:
            lost = int(capture["core:global_index"]) - start - origin
        else:
            lost = last.lost + _lost_by_the_clock(timed, capture, rate)
        timed = capture if capture.keys() & {"core:datetime", "core:global_index"} else timed
        retuned = (
            positive("core:frequency", capture["core:frequency"] / tuned)
            if capture.get("core:frequency")
            else last.retuned
        )
        if (lost, retuned) != (last.lost, last.retuned) and last.sample < start - offset < length:
            cuts.append(Cut(start - offset, lost, retuned))
    return tuple(cuts[1:])


def spatial_settings(stated: Capture, channels: int) -> dict[str, Any]:
    """The arguments of `Array` for these channels."""
    array: dict[str, Any] = {}
    if points := [element.get("point") for element in stated.get(GEOMETRY) or ()]:
        points = points if len(points) == channels else points[stated.get(INDEX, 0) :][:channels]
        if all(points) and len(points) == channels:
            array["positions_m"] = [[*point, 0][:3] for point in points]
    if (offset := stated.get(PHASE)) is not None:
        array["phases_deg"] = offset if isinstance(offset, list) else [offset] * channels
    return array


def with_later_phases(path: Path, read: Read, info: Capture, captures: list[Capture], channels: int) -> Read:
    """A reader of the interleaved samples in which every capture has the phase offsets of the first."""
    if len({str(capture[GEOMETRY]) for capture in captures if GEOMETRY in capture}) > 1:
        raise InputError(f"{path}: the array changes its geometry between captures: split the recording there")
    phases = np.zeros((len(captures), channels))
    for row, capture in zip(phases, captures, strict=True):
        row[:] = capture.get(PHASE, info.get(PHASE, 0))
    if (phases == phases[0]).all():
        return read
    starts = [c["core:sample_start"] - info.get("core:offset", 0) for c in captures[1:]]
    phasors = np.exp(-1j * np.radians(phases - phases[0]))

    def turned(index: tuple[slice, ...]) -> np.ndarray:
        times, channel = np.divmod((index[0].start or 0) + np.arange(len(values := read(index))), channels)
        return np.asarray(values * phasors[np.searchsorted(starts, times, "right"), channel])

    return turned


def joined(recordings: list[Recording], collection: Capture | None = None) -> Recording:
    """The antennas of several files as one recording. What a file says of its array wins over its `collection`."""
    if collection is not None and all(one.channel_index is not None for one in recordings):
        recordings = sorted(recordings, key=lambda one: one.channel_index or 0)
    antennas = [antenna for one in recordings for antenna in one.antennas]
    settings = list[dict[str, Any]]()
    for one in recordings:
        index = (
            sum(len(other.antennas) for other in recordings[: len(settings)])
            if one.channel_index is None
            else one.channel_index
        )
        shared = {key: value for key, value in (collection or {}).items() if key == GEOMETRY}
        settings.append(spatial_settings(shared | {INDEX: index}, len(one.antennas)) | one.array_settings)
    array = spatial_settings({PHASE: (collection or {}).get(PHASE)}, len(antennas))
    if all("positions_m" in own for own in settings):
        array["positions_m"] = [point for own in settings for point in own["positions_m"]]
    if any("phases_deg" in own for own in settings):
        each = zip(settings, recordings, strict=True)
        array["phases_deg"] = [phase for own, one in each for phase in own.get("phases_deg", [0] * len(one.antennas))]
    return replace(together(antennas), array_settings=array)
