"""`otfs-torch transmit`: bits to a waveform file."""

from collections.abc import Collection
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.link import seeded_generator
from otfs_torch.config import Config, build_frame
from otfs_torch.errors import InputError, flag, text, warn, whole
from otfs_torch.files import check_output, claimed, is_input, write_text
from otfs_torch.frontend.air import Air
from otfs_torch.recordings import write_waveform
from otfs_torch.recordings.bits import as_text, bits_path, read_bits
from otfs_torch.recordings.raw import SampleType
from otfs_torch.recordings.receipts import digest, receipt_of, write_receipts
from otfs_torch.waveform import Frame
from otfs_torch.waveform.zak import samples_of

MAX_SAMPLES = 1 << 25
_PEAK = 0.9


def _bits(config: Config, frame: Frame, typed: Collection[str], most: int) -> Tensor:
    if config["bits"] is None:
        shape = whole("frames", config["frames"], 1, most), frame.num_bits
        return torch.randint(2, shape, generator=seeded_generator(config["seed"]), dtype=torch.uint8)
    bits = torch.from_numpy(read_bits(text("bits", config["bits"]), frame.num_bits))
    if "seed" in typed or ("frames" in typed and config["frames"] != len(bits)):
        warn(f"frames and seed are for random bits: all {len(bits)} frames of {config['bits']} are sent")
    whole("the frames in the bits file", len(bits), 1, most)
    return bits


def _waveform(air: Air, bits: Tensor, oversampling: int, integers: bool) -> np.ndarray:
    """At the frame's own scale, or with its peak just under full scale if it is for a radio."""
    frame = air.frame
    samples = air.waveform(samples_of(frame, frame.place(frame.constellation.map(bits))).numpy(), oversampling)
    return samples * (_PEAK / abs(samples).max()) if oversampling > 1 or integers else samples


def _put_in_place(staged: Path, folder: Path, overwrite: bool) -> list[Path]:
    """Move the files of `staged` into `folder`: all of them, or none if one would replace someone else's."""
    moves = {new: folder / new.name for new in sorted(staged.iterdir())}
    for new, target in moves.items():
        check_output(target)
        if target.exists() and not (overwrite or receipt_of(target) or digest(target) == digest(new)):
            raise InputError(f"{target} exists, and is not as `transmit` left it: give overwrite=true to replace it")
    return [new.replace(target) for new, target in moves.items()]


def run(config: Config, path: Path | None, typed: Collection[str]) -> None:
    """Write back-to-back frames with their prefixes, and the bits beside them."""
    if (path is None) == (config["out"] is None):
        raise InputError("name the file to write once: `otfs-torch transmit burst.sigmf-meta`")
    path, frame = check_output(path or text("out", config["out"])), build_frame(config["frame"])
    shaped, air, datatype = any(axis.shaped for axis in frame.axes), Air(frame), config["datatype"]
    oversampling = (4 if shaped else 1) if config["oversampling"] is None else config["oversampling"]
    oversampling = whole("oversampling", oversampling, 1 + shaped * (2 if frame.band == "one_sided" else 1), 64)
    bits = _bits(config, frame, typed, MAX_SAMPLES // (air.length * oversampling))
    if air.length == frame.cells and frame.data_mask[-1].any():
        warn("this frame has no prefix, so a real channel would smear frames together: use frame=sdr for a radio")
    samples = _waveform(air, bits, oversampling, SampleType.named(datatype or "cf32_le").part.kind != "f")
    rate = frame.sample_rate * oversampling if oversampling > 1 else None
    with claimed(bits_path(path)), TemporaryDirectory(prefix=".partial-", dir=path.parent) as staged:
        write_waveform(Path(staged, path.name), frame, samples, rate, datatype)
        if not is_input(bits_path(path)):
            write_text(bits_path(Path(staged, path.name)), "".join(as_text(row) + "\n" for row in bits.numpy()))
        written = _put_in_place(Path(staged), path.parent, flag("overwrite", config["overwrite"]))
        write_receipts(written, sample_rate=rate, datatype=datatype)
    print(
        f"{len(bits)} frames, {len(samples)} samples at {rate or frame.sample_rate:g} Hz, peak {abs(samples).max():.2f}"
    )
    print("wrote", *written)
