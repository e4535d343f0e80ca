"""Which antennas a recording holds, and which of them a command is to use."""

from dataclasses import replace

from otfs_torch.channel import Array
from otfs_torch.channel.array import several
from otfs_torch.config import Config, build_array
from otfs_torch.errors import InputError, warn, whole
from otfs_torch.recordings import Recording
from otfs_torch.recordings.recording import together
from otfs_torch.waveform import Frame


def stated_count(config: Config) -> int | None:
    """The antennas that the user's `array` settings speak of, if those say."""
    given = config.get("array") or {}
    if not any(given.get(key) is not None for key in ("elements", "positions_m", "phases_deg")):
        return None
    return array.elements if (array := build_array(config)) else None


def split(recording: Recording, count: int | None, axes: str | None) -> Recording:
    """With its antenna axis made into antennas: the one that `axes` marks, or the only one that has `count` entries."""
    places = [axis for axis, size in enumerate(recording.shape) if size != 1]
    if axes is not None and "a" in (letters := str(axes).lower()):
        if recording.others or len(letters) != len(places):
            raise InputError(f"{recording.path}: an array of {list(recording.shape)} does not have the axes {axes}")
        return recording.along(places[letters.index("a")])
    if recording.others or count is None:
        return recording
    matches = [axis for axis in places if recording.shape[axis] == count]
    if len(matches) != 1:
        remedy = "mark theirs with a in axes=, such as axes=fas" if matches else "check array.elements"
        raise InputError(
            f"{recording.path}: {len(matches)} axes of {list(recording.shape)} could be {count} antennas: {remedy}"
        )
    return recording.along(matches[0])


def chosen(config: Config, recording: Recording, frame: Frame) -> tuple[Recording, Array | None]:
    """The `channels` of a recording, and their array. What the user typed wins over what the file states."""
    antennas = recording.antennas
    given = config.get("channels")
    numbers = range(len(antennas)) if given is None else given if isinstance(given, list) else [given]
    numbers = [whole("channels", number, 0, len(antennas) - 1) for number in numbers]
    if not numbers or len(set(numbers)) < len(numbers):
        raise InputError(f"channels={given} must name each antenna once at most, and one at least")
    typed = {key: value for key, value in (config.get("array") or {}).items() if value is not None}
    stated = dict(recording.array_settings)
    if typed.keys() & {"spacing", "positions_m"}:
        stated = {key: value for key, value in stated.items() if key not in ("spacing", "positions_m")}
    count = stated_count(config) or typed.get("elements", len(antennas))
    if count == len(antennas):
        array = Array(**stated | typed | {"elements": count})
        array = array if numbers == list(range(count)) else array.chosen(numbers, frame)
    elif count == len(numbers):
        array = replace(Array(**stated | {"elements": len(antennas)}).chosen(numbers, frame), **typed)
    else:
        raise InputError(f"{recording.path} has {len(antennas)} antennas, and the array {count}")
    if array.has_geometry and len({point[2:] for point in array.positions_m or ()}) > 1:
        warn("the elements lie at several heights, so the azimuths are those of paths that arrive level")
    if array.has_geometry and array.nearest(frame) > 0.51:
        warn(f"the antennas are {array.nearest(frame):.2g} wavelengths apart, so several azimuths may look the same")
    return together([antennas[number] for number in numbers]), several(array)
