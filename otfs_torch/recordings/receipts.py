"""A hidden note beside what `transmit` wrote, by which it knows its own unchanged files."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from otfs_torch.support.files import write_text


def _receipt_path(path: Path) -> Path:
    return path.with_name(f".{path.name}.receipt")


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def receipt_of(path: Path) -> dict[str, Any] | None:
    """What was noted of a file, if it is still as it was written."""
    try:
        receipt = dict(json.loads(_receipt_path(path).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return None
    return receipt if receipt.get("sha256") == digest(path) else None


def write_receipts(paths: Iterable[Path], **notes: Any) -> None:
    for path in paths:
        write_text(_receipt_path(path), json.dumps({"sha256": digest(path)} | notes))
