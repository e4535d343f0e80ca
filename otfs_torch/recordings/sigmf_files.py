"""Reading SigMF: a pair of files, or one recording of an archive."""

import hashlib
import json
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from otfs_torch.channel.array import MAX_ELEMENTS
from otfs_torch.errors import InputError, positive, whole
from otfs_torch.recordings.raw import Bytes, SampleType, file_bytes
from otfs_torch.recordings.recording import Recording
from otfs_torch.recordings.sigmf_captures import INDEX, cuts_of, joined, spatial_settings, with_later_phases
from otfs_torch.support.files import check_loadable, existing_file, read_text, reading
from otfs_torch.waveform.frame import check_stored

FRAME_KEY = "otfs:frame"
FORMAT_KEY = "otfs:format"
FORMAT = 1
CODE_KEY = "otfs:code"
META = ".sigmf-meta"
DATA = ".sigmf-data"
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


def _in_memory(data: bytes) -> tuple[Bytes, int]:
    return lambda offset, count: data[offset : offset + count], len(data)


@contextmanager
def _archive(path: Path) -> Iterator[tuple[list[str], Callable[[str], tuple[Bytes, int]]]]:
    """The names of its members, and a way to each one's bytes and size that outlasts the block."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:

            def unzipped(name: str) -> tuple[Bytes, int]:
                check_loadable(path, zipped.getinfo(name).file_size)
                return _in_memory(zipped.read(name))

            yield zipped.namelist(), unzipped
        return
    plain = file_bytes(path)(257, 5) == b"ustar"
    members = dict[str, tarfile.TarInfo]()
    with tarfile.open(path) as tar:
        for member in tar:
            check_loadable(path, 0 if plain and member.name.endswith(DATA) and not member.issparse() else member.size)
            members |= {member.name: member} if member.isfile() else {}

        def untarred(name: str) -> tuple[Bytes, int]:
            if plain and not members[name].issparse():
                return file_bytes(path, members[name].offset_data), members[name].size
            return _in_memory(file.read() if (file := tar.extractfile(members[name])) else b"")

        yield list(members), untarred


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


def _from_archive(path: Path, variable: str | None) -> Recording:
    with _archive(path) as (names, member):

        def content(name: str) -> bytes:
            source, size = member(name)
            return source(0, size)

        def stream(name: str | None) -> tuple[Recording, bytes]:
            stem = _chosen(path, names, name)
            return _recording(path, json.loads(metadata := content(stem + META)), *member(stem + DATA)), metadata

        lists = [name for name in names if name.endswith(COLLECTION) and "/._" not in f"/{name}"]
        return _collected(path, content(lists[0]), stream) if lists and variable is None else stream(variable)[0]


def open_sigmf(path: Path, variable: str | None = None) -> Recording:
    is_pair = path.suffix.lower() in (META, DATA)
    if is_pair and variable is not None:
        raise InputError(f"{path} holds one recording: leave variable= out")
    with reading(path, "a SigMF recording"):
        return _recording(path, *_pair(path)) if is_pair else _from_archive(path, variable)


def _recording(path: Path, metadata: dict[str, Any], source: Bytes, size: int) -> Recording:
    info = metadata["global"]
    captures = metadata.get("captures") or [{}]
    kind = SampleType.named(info["core:datatype"])
    settings = dict(info.get(FRAME_KEY, {}))
    _check(path, info, source, size)
    check_stored(settings)
    header = whole("core:header_bytes", captures[0].get("core:header_bytes", 0))
    late = captures[0].get("core:sample_start", 0) > info.get("core:offset", 0)
    if (header and late) or any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise InputError(f"{path} has headers between its samples, which are not read")
    size -= header + whole("core:trailing_bytes", info.get("core:trailing_bytes", 0))
    channels = whole("core:num_channels", info.get("core:num_channels", 1), 1)
    array = spatial_settings(stated := info | captures[0], channels)
    if size <= 0 or size % (kind.size * channels):
        raise ValueError(f"{size} bytes are not a whole number of {kind.name} samples")
    carriers = [capture["core:frequency"] for capture in captures if capture.get("core:frequency")]
    if carriers:
        settings["carrier_frequency"] = positive(f"{path}: core:frequency", carriers[0])
    rate = info.get("core:sample_rate")
    rate = None if rate is None else positive(f"{path}: core:sample_rate", rate)
    cuts = cuts_of(captures, info.get("core:offset", 0), size // (kind.size * channels), rate)
    read = kind.reader(lambda offset, count: source(header + offset, count), size)
    read = with_later_phases(path, read, info, captures, channels)
    recording = Recording(path, (size // kind.size,), read, "samples", None, rate, settings, from_radio=True)
    recording = replace(
        recording,
        real=kind.real,
        cuts=cuts,
        array_settings=array,
        code=info.get(CODE_KEY),
        channel_index=None if stated.get(INDEX) is None else whole(INDEX, stated[INDEX]),
    )
    return recording.interleaved(channels) if channels > 1 else recording


def _collected(path: Path, text: str | bytes, stream: Callable[[str], tuple[Recording, bytes]]) -> Recording:
    """The recordings that a collection lists, as antennas. `stream` gives one by name, with its metadata."""
    collection = json.loads(text)["collection"]
    recordings = []
    for entry in collection["core:streams"][: MAX_ELEMENTS + 1]:
        name, stated = (entry["name"], entry.get("hash")) if isinstance(entry, dict) else entry
        recording, metadata = stream(name := PurePosixPath(name).name.removesuffix(META))
        if stated and hashlib.sha512(metadata).hexdigest() != stated.lower():
            raise ValueError(f"{name}{META} does not match its checksum")
        recordings.append(recording)
    return replace(joined(recordings, collection), path=path)


def open_collection(path: Path, variable: str | None = None) -> Recording:
    """The recordings that a collection lists, which lie beside it, as antennas."""
    if variable is not None:
        raise InputError(f"{path} lists antennas: choose among them with channels=, not variable=")

    def stream(name: str) -> tuple[Recording, bytes]:
        return open_sigmf(meta := existing_file(path.with_name(name + META))), meta.read_bytes()

    with reading(path, "a SigMF collection"):
        return _collected(path, read_text(path), stream)
