"""Files of bits: zeros and ones in text, a line a frame."""

import json
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from torch import Tensor

from otfs_torch.errors import InputError
from otfs_torch.support.files import atomic, read_text, reading


def bits_path(recording: Path) -> Path:
    """Where `transmit` saves the bits of a recording."""
    stem = recording.with_suffix("") if recording.suffix.lower() in (".gz", ".xz", ".zip") else recording
    return stem.with_suffix(".bits.txt")


def as_text(bits: np.ndarray) -> str:
    """One frame's bits as 0110..."""
    return (bits.astype(np.uint8) + ord("0")).tobytes().decode()


def write_bits(path: Path, parts: Iterable[Tensor]) -> None:
    """Frames [F, bits], a line each."""
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.writelines(f"{as_text(row)}\n" for part in parts for row in part.numpy())


def read_bits(name: str | Path, per_frame: int) -> np.ndarray:
    """[frames, per_frame] from text, or from JSON that lists `bits`, or frames with theirs as a result does."""
    path = Path(name)
    text = read_text(name)
    if path.suffix.lower() == ".json":
        with reading(path, "a JSON list of frames with their bits"):
            stored = json.loads(text)
            frames = stored.get("frames", [stored]) if isinstance(stored, dict) else stored
            text = "".join("".join(frame["bits"]) for frame in frames)
    if stray := re.search(r"[^01\s,;]", text):
        raise InputError(f"{path}, line {text.count(chr(10), 0, stray.start()) + 1}: {stray[0]!r} is not a bit")
    bits = np.frombuffer(re.sub("[^01]+", "", text).encode(), np.uint8) - ord("0")
    if not len(bits) or len(bits) % per_frame:
        raise InputError(f"{path}: {len(bits)} bits are not a whole number of frames of {per_frame}")
    return bits.reshape(-1, per_frame)
