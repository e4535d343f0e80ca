"""Reading SigMF: a pair of files, or one recording of an archive."""

import hashlib
import json
import tarfile
import zipfile
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from otfs_torch.channel.array import MAX_ELEMENTS
from otfs_torch.errors import InputError, positive, warn, whole
from otfs_torch.recordings.raw import Bytes, SampleType, file_bytes
from otfs_torch.recordings.recording import Cut, Recording, together
from otfs_torch.support.files import check_loadable, existing_file, read_text, reading
from otfs_torch.waveform.frame import check_stored

FRAME_KEY, FORMAT_KEY, FORMAT = "otfs:frame", "otfs:format", 1
CODE_KEY = "otfs:code"
META, DATA = ".sigmf-meta", ".sigmf-data"
COLLECTION = ".sigmf-collection"
_KNOWN = ("otfs", "spatial")  # Extensions.
_HASH_BYTES = 1 << 22
Parts = tuple[dict[str, Any], Bytes, int]  # Metadata, the dataset and its size.


def _pair(path: Path) -> Parts:
    meta, data = (path.with_suffix(s.upper() if path.suffix.isupper() else s) for s in (META, DATA))
    metadata = json.loads(read_text(meta))
    data = existing_file(path.with_name(Path(metadata["global"].get("core:dataset", data.name)).name))
    return metadata, file_bytes(data), data.stat().st_size


def _chosen(path: Path, members: list[str], variable: str | None) -> str:
    """The base name of the recording to read."""
    stems = [name.removesuffix(META) for name in members if name.endswith(META) and "/._" not in f"/{name}"]
    listed = ", ".join(sorted(PurePosixPath(stem).name for stem in stems))
    if not stems:
        raise ValueError(f"it has no {META} file")
    if variable is not None and not (stems := [s for s in stems if variable in (s, PurePosixPath(s).name)]):
        raise InputError(f"{path} has no recording {variable!r} for variable=: it has {listed}")
    if len(stems) > 1:
        raise InputError(f"{path} holds several recordings ({listed}): choose one with variable=")
    return stems[0]


def _in_memory(metadata: bytes, data: bytes) -> Parts:
    return json.loads(metadata), lambda offset, count: data[offset : offset + count], len(data)


def _archive(path: Path, variable: str | None) -> Parts:
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            stem = _chosen(path, zipped.namelist(), variable)
            check_loadable(path, sum(zipped.getinfo(stem + suffix).file_size for suffix in (META, DATA)))
            return _in_memory(zipped.read(stem + META), zipped.read(stem + DATA))
    plain, members = file_bytes(path)(257, 5) == b"ustar", dict[str, tarfile.TarInfo]()
    with tarfile.open(path) as tar:
        for member in tar:
            check_loadable(path, 0 if plain and not member.name.endswith(META) else member.size)
            members |= {member.name: member} if member.isfile() else {}
        stem = _chosen(path, list(members), variable)

        def content(suffix: str) -> bytes:
            file = tar.extractfile(members[stem + suffix])
            return file.read() if file else b""

        if not plain or (data := members[stem + DATA]).issparse():
            return _in_memory(content(META), content(DATA))
        return json.loads(content(META)), file_bytes(path, data.offset_data), data.size


def _check(path: Path, info: dict[str, Any], source: Bytes, size: int) -> None:
    if info.get(FORMAT_KEY, FORMAT) != FORMAT:
        raise InputError(f"{path} has frame format {info[FORMAT_KEY]}, and this release reads {FORMAT}")
    for extension in info.get("core:extensions", []):
        if isinstance(extension, dict) and extension.get("optional") is False and extension["name"] not in _KNOWN:
            raise InputError(f"{path} needs the SigMF extension {extension['name']!r}, which is not read here")
    if stated := info.get("core:sha512"):
        digest = hashlib.sha512()
        for offset in range(0, size, _HASH_BYTES):
            digest.update(source(offset, min(_HASH_BYTES, size - offset)))
        if digest.hexdigest() != stated.lower():
            raise ValueError("its samples do not match their checksum")


def _cuts(captures: list[dict[str, Any]], offset: int, length: int) -> tuple[Cut, ...]:
    """Where `core:global_index` jumps, or `core:frequency` changes."""
    first, cuts = captures[0], [Cut(0)]
    origin = first.get("core:global_index", first.get("core:sample_start", 0)) - first.get("core:sample_start", 0)
    tuned = next((capture["core:frequency"] for capture in captures if capture.get("core:frequency")), 1)
    for capture in captures[1:]:
        start, last = whole("core:sample_start", capture["core:sample_start"]), cuts[-1]
        lost = int(capture["core:global_index"]) - start - origin if "core:global_index" in capture else last.lost
        retuned = (
            positive("core:frequency", capture["core:frequency"] / tuned)
            if capture.get("core:frequency")
            else last.retuned
        )
        if (lost, retuned) != (last.lost, last.retuned) and last.sample < start - offset < length:
            cuts.append(Cut(start - offset, lost, retuned))
    return tuple(cuts[1:])


def open_sigmf(path: Path, variable: str | None = None) -> Recording:
    is_pair = path.suffix.lower() in (META, DATA)
    if is_pair and variable is not None:
        raise InputError(f"{path} holds one recording: leave variable= out")
    with reading(path, "a SigMF recording"):
        metadata, source, size = _pair(path) if is_pair else _archive(path, variable)
        info, captures = metadata["global"], metadata.get("captures") or [{}]
        kind, settings = SampleType.named(info["core:datatype"]), dict(info.get(FRAME_KEY, {}))
        _check(path, info, source, size)
        check_stored(settings)
        header = whole("core:header_bytes", captures[0].get("core:header_bytes", 0))
        late = captures[0].get("core:sample_start", 0) > info.get("core:offset", 0)
        if (header and late) or any(capture.get("core:header_bytes") for capture in captures[1:]):
            raise InputError(f"{path} has headers between its samples, which are not read")
        size -= header + whole("core:trailing_bytes", info.get("core:trailing_bytes", 0))
        channels = whole("core:num_channels", info.get("core:num_channels", 1), 1)
        array = _spatial(path, [captures[0], info], channels)
        if size <= 0 or size % (kind.size * channels):
            raise ValueError(f"{size} bytes are not a whole number of {kind.name} samples")
        carriers = [capture["core:frequency"] for capture in captures if capture.get("core:frequency")]
        cuts = _cuts(captures, info.get("core:offset", 0), size // (kind.size * channels))
    if carriers:
        settings["carrier_frequency"] = positive(f"{path}: core:frequency", carriers[0])
    rate = info.get("core:sample_rate")
    rate = None if rate is None else positive(f"{path}: core:sample_rate", rate)
    read = kind.reader(lambda offset, count: source(header + offset, count), size)
    recording = Recording(path, (size // kind.size,), read, "samples", None, rate, settings, from_radio=True)
    recording = replace(recording, real=kind.real, cuts=cuts, array_settings=array, code=info.get(CODE_KEY))
    return recording.interleaved(channels) if channels > 1 else recording


def _spatial(path: Path, places: list[dict[str, Any]], channels: int) -> dict[str, Any]:
    """What the `spatial` extension says of these channels, in the first of the `places` that says it."""
    stated = {key: value for place in reversed(places) for key, value in place.items()}
    array: dict[str, Any] = {}
    first = stated.get("spatial:channel_index", 0)
    if points := [element.get("point") for element in stated.get("spatial:element_geometry") or ()]:
        points = points if len(points) == channels else points[first : first + channels]
        if all(points) and len({point[2] for point in points if len(point) > 2}) > 1:
            warn(f"{path}: the elements lie at several heights, which are not read")
        array |= {"positions_m": [point[:2] for point in points]} if all(points) and len(points) == channels else {}
    if (offset := stated.get("spatial:phase_offset")) is not None:
        array["phases_deg"] = offset if isinstance(offset, list) else [offset] * channels
    return array


def joined(recordings: list[Recording]) -> Recording:
    """The antennas of several files as one recording, with the geometry and the phases that the files state."""
    antennas, array = [antenna for recording in recordings for antenna in recording.antennas], {}
    if all("positions_m" in recording.array_settings for recording in recordings):
        array["positions_m"] = [point for recording in recordings for point in recording.array_settings["positions_m"]]
    if any("phases_deg" in recording.array_settings for recording in recordings):
        array["phases_deg"] = [p for r in recordings for p in r.array_settings.get("phases_deg", [0] * len(r.antennas))]
    return replace(together(antennas), array_settings=array)


def open_collection(path: Path, variable: str | None = None) -> Recording:
    """The recordings that a collection lists, which lie beside it, as antennas."""
    if variable is not None:
        raise InputError(f"{path} lists antennas: choose among them with channels=, not variable=")
    with reading(path, "a SigMF collection"):
        collection, recordings = json.loads(read_text(path))["collection"], []
        for stream in collection["core:streams"][: MAX_ELEMENTS + 1]:
            name, stated = (stream["name"], stream.get("hash")) if isinstance(stream, dict) else stream
            meta = existing_file(path.with_name(PurePosixPath(name).name.removesuffix(META) + META))
            if stated and hashlib.sha512(meta.read_bytes()).hexdigest() != stated.lower():
                raise ValueError(f"{meta.name} does not match its checksum")
            recordings.append(open_sigmf(meta))
        recording = joined(recordings)
        array = recording.array_settings | _spatial(path, [collection], len(recording.antennas))
    return replace(recording, path=path, array_settings=array)
