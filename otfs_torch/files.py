"""Reading text however it was saved, and writing files so that a crash loses nothing."""

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from otfs_torch.errors import InputError

MAX_TEXT_BYTES = 64 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def existing_file(name: str | Path) -> Path:
    """`name` as the path of a file that exists and is not empty."""
    path = Path(name).expanduser()
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a file" if path.is_dir() else f"{path}: no such file")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty")
    return path


def read_text(name: str | Path, limit: int = MAX_TEXT_BYTES, code_page: str | None = None) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with plain newlines.

    Other bytes are read as `code_page`, for callers to whom accented letters do not matter, or refused.
    """
    path = existing_file(name)
    if path.stat().st_size > limit:
        raise InputError(f"{path} is past the limit of {limit >> 20} MB for this kind of file")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if code_page is None:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}, line {line}: not UTF-8 or UTF-16 text; save it as UTF-8") from None
        text = data.decode(code_page, errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


@contextmanager
def atomic(name: str | Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes `name` only if the block succeeds."""
    path = Path(name).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder: give a file name")
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(name: str | Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(name) as scratch:
        scratch.write_text(text, encoding="utf-8")
