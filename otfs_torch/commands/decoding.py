"""A recording's frames with their estimates, block by block."""

from collections.abc import Iterator
from typing import Literal

import torch

from otfs_torch.config import Config, build_sounding, tensor_type
from otfs_torch.errors import InputError, flag, whole
from otfs_torch.frontend import FrontEnd
from otfs_torch.receivers import Estimate, Receiver, follow
from otfs_torch.receivers.sounding import Sounder
from otfs_torch.recordings import Block, Stream, frames_of
from otfs_torch.recordings.framing import BLOCK_CELLS

_FOLLOWED_CELLS = 1 << 21  # In a block, of which only one frame in a run is decoded at a time.


def decoded_blocks(
    config: Config, stream: Stream, receiver: Receiver, sync: FrontEnd | Literal[False]
) -> Iterator[tuple[Block, Estimate]]:
    """With `sounding`, each data frame starts from the paths of the frame before it, and only it is listed."""
    like, frame, count = tensor_type(config), receiver.frame, config["frames"]
    sounder = Sounder(receiver, sounding) if (sounding := build_sounding(config, frame)) else None
    if sounder and (sync or stream.recording.cuts):
        raise InputError(
            "sounding= takes frames back to back, without sync or lost samples: give the first one's start="
        )
    count = 2 * whole("frames", count, 1) if sounder and count is not None else count
    if (following := flag("follow", config["follow"])) and sounder:
        raise InputError("with sounding=, each frame already starts from given paths: leave follow out")
    cells = (_FOLLOWED_CELLS if following else 2 * BLOCK_CELLS) // len(stream.antennas)
    for block in frames_of(stream, frame, sync, config["start"], count, cells):
        start, noise_var = None, block.noise_var
        if sounder:
            if len(block.start) % 2:
                raise InputError(
                    f"{stream.recording.path} ends with a sounding frame that has no data frame: give frames="
                )
            first, block = block[::2], block[1::2]
            start, noise_var = sounder(first.samples.to(like), first.noise_var)
        samples = block.samples.to(like)
        estimate = follow(receiver, samples, noise_var) if following else receiver(samples, noise_var, start=start)
        estimate = estimate.to("cpu")
        if block.stepped:
            estimate = estimate.replace(fits=estimate.fits & ~torch.tensor(block.stepped))
        yield block, estimate
