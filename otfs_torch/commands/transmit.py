"""`otfs-torch transmit`: bits to a waveform file."""

from pathlib import Path

import torch

from otfs_torch.channel.link import seeded_generator
from otfs_torch.config import Config, build_frame
from otfs_torch.errors import InputError, warn, whole
from otfs_torch.files import write_text
from otfs_torch.recordings import write_waveform
from otfs_torch.recordings.bits import as_text, bits_path, read_bits
from otfs_torch.waveform import transmit

MAX_SAMPLES = 1 << 25


def run(config: Config, path: Path | None) -> None:
    """Write back-to-back frames with their prefixes, and the bits beside them."""
    if (path is None) == (config["out"] is None):
        raise InputError("name the file to write once: `otfs-torch transmit burst.sigmf-meta`")
    path, frame = path or Path(str(config["out"])), build_frame(config["frame"])
    given = None if config["bits"] is None else torch.from_numpy(read_bits(str(config["bits"]), frame.num_bits))
    frames = whole("frames", config["frames"] if given is None else len(given), 1, MAX_SAMPLES // frame.length)
    bits = given
    if bits is None:
        bits = torch.randint(2, (frames, frame.num_bits), generator=seeded_generator(config["seed"]), dtype=torch.uint8)
    if not frame.prefix:
        warn("this frame has no prefix, so a real channel would smear frames together: use frame=sdr for a radio")
    samples = transmit(frame, bits).flatten()
    write_waveform(path, frame, samples.numpy())
    write_text(bits_path(path), "".join(as_text(row) + "\n" for row in bits.numpy()))
    print(f"{frames} frames, {len(samples)} samples at {frame.sample_rate:g} Hz, peak {samples.abs().max():.2f}")
    print("wrote", path, bits_path(path))
