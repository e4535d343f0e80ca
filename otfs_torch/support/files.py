"""Reading text however it was saved, and writing files so that a crash loses nothing."""

import hashlib
import json
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from otfs_torch.errors import InputError

MAX_TEXT_BYTES = 64 << 20
MAX_LOADED_BYTES = 1 << 30  # For the formats that cannot be read in parts.
_TELLING_BYTES = 1 << 16  # At each end of a file.
_INPUTS: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)


def existing_file(name: str | Path, may_be_empty: bool = False) -> Path:
    """`name` as the path of a file that exists."""
    path = Path(name).expanduser()
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError(f"{path} is a pipe or a device, which cannot be read twice: save it to a file first")
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a file" if path.is_dir() else f"{path}: no such file")
    if path.stat().st_size == 0 and not may_be_empty:
        raise InputError(f"{path} is empty")
    if (inputs := _INPUTS.get()) is not None:
        inputs.add(path.absolute())
    return path


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """Within this block, no file that `existing_file` has found can be replaced."""
    token = _INPUTS.set(set(_INPUTS.get() or ()))
    try:
        yield
    finally:
        _INPUTS.reset(token)


def is_input(path: Path) -> bool:
    """Whether the running command has read this file, under any name."""
    return path.exists() and any(source.exists() and path.samefile(source) for source in _INPUTS.get() or ())


def check_output(name: str | Path) -> Path:
    """`name` as a path that may be written."""
    path = Path(name).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder: give a file name")
    if is_input(path):
        raise InputError(f"{path} is an input of this command, and would be overwritten: choose another out=")
    return path


def check_replaceable(path: Path, is_ours: Callable[[bytes], object], remedy: str = "choose another out=") -> Path:
    """`path`, if it is free, or empty, or holds what `is_ours` takes for an earlier output of the same kind."""
    if check_output(path).is_file() and path.stat().st_size:
        with path.open("rb") as file:
            ends = file.read(_TELLING_BYTES)
            file.seek(max(path.stat().st_size - _TELLING_BYTES, len(ends)))
            if not is_ours(ends + file.read()):
                raise InputError(f"{path} exists, and is no earlier output of this kind: {remedy}")
    return path


def read_text(name: str | Path, limit: int = MAX_TEXT_BYTES, errors: str = "strict") -> str:
    """The text of a Unicode file, with plain newlines. Callers to whom accents do not matter may `replace` errors."""
    path = existing_file(name)
    if path.stat().st_size > limit:
        raise InputError(f"{path} is past the limit of {limit >> 20} MB for this kind of file")
    data = path.read_bytes()
    with reading(path, "text in UTF-8 or UTF-16"):
        text = data.decode(json.detect_encoding(data), errors)
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def is_stream(path: Path) -> bool:
    """Whether it is a FIFO, a device or an open descriptor, which is written to and never replaced."""
    is_descriptor = re.fullmatch(r"/dev/(std\w+|fd/\d+)", str(path))
    return path.exists() and bool(is_descriptor or not (path.is_file() or path.is_dir()))


def put_in_place(scratch: Path, path: Path) -> Path:
    """Give `path` the contents of `scratch`. A link stays a link, and a file keeps its permissions."""
    if is_stream(path):
        with scratch.open("rb") as source, path.open("ab") as sink:
            shutil.copyfileobj(source, sink)
        return path
    with scratch.open("rb+") as file:
        os.fsync(file.fileno())
    if path.exists():
        shutil.copymode(path, scratch)
    shutil.move(scratch, os.path.realpath(path))
    return path


def scratch_folder(path: Path) -> Path:
    """Where to prepare the contents of `path`: beside the file itself, so that renaming them is atomic."""
    folder = Path(tempfile.gettempdir()) if is_stream(path) else Path(os.path.realpath(path)).parent
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def atomic(name: str | Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes `name` only if the block succeeds."""
    path = check_output(name)
    scratch = scratch_folder(path) / f".partial-{uuid.uuid4().hex[:12]}{path.suffix}"
    try:
        if path.exists():  # Its contents may be private.
            scratch.touch(0o600)
        yield scratch
        put_in_place(scratch, path)
    except OSError as error:
        if error.errno and str(error.filename or scratch) == str(scratch):  # The user does not know that name.
            error.filename = str(path)
        raise
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def locked(lock: Path, refusal: str | None = None) -> Iterator[None]:
    """Hold a lock that dies with its process. If another has it, raise `refusal`, or wait if there is none."""
    from filelock import FileLock, Timeout

    lock.parent.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(lock, timeout=-1 if refusal is None else 0).acquire()
    except Timeout:
        raise InputError(refusal) from None
    with held:  # The file stays: whoever waits for it would go on to hold a lock that no later process sees.
        yield


def claimed(output: Path, part: str = "") -> AbstractContextManager[None]:
    """Keep other live jobs from writing the file or folder `output`, or the same `part` of it."""
    if output.is_dir():
        lock = output / f".job{part}.lock"
    else:  # Not beside the file, where it would be litter.
        output.parent.mkdir(parents=True, exist_ok=True)
        name = hashlib.sha256(os.fsencode(Path.home()) + os.fsencode(output.resolve())).hexdigest()[:24]
        lock = Path(tempfile.gettempdir(), f"otfs-torch-{name}.lock")
    return locked(lock, f"another running job is writing to {output}: wait for it, or choose another out=")


def write_text(name: str | Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(name) as scratch:
        scratch.write_text(text, encoding="utf-8")


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Parsers raise errors of many types at a damaged file; any of them becomes one line."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Exception as error:
        if mark := getattr(error, "problem_mark", None):  # YAML's.
            raise InputError(f"{path}, line {mark.line + 1}: {getattr(error, 'problem', 'not valid YAML')}") from error
        detail = (str(error).splitlines() or [type(error).__name__])[0][:160]
        raise InputError(f"{path} is truncated, damaged or not {kind}: {detail}") from error


def check_loadable(path: Path, size: int) -> None:
    """Refuse to unpack more than MAX_LOADED_BYTES."""
    if size > MAX_LOADED_BYTES:
        raise InputError(
            f"{path} claims {size >> 20} MB, past the limit of {MAX_LOADED_BYTES >> 20} MB for a format that is "
            "read whole: save it as .npy, MATLAB v7.3, uncompressed SigMF or cf32"
        )
