"""What `receive` and `sense` share: a recording's frames with their estimates, block by block."""

import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal, Self

import torch
from tqdm import tqdm

from otfs_torch.channel import Array
from otfs_torch.config import Config, build_sounding, receiver_of, tensor_type
from otfs_torch.errors import InputError, flag, text, whole
from otfs_torch.frontend import FrontEnd
from otfs_torch.frontend.chain import Findings
from otfs_torch.receivers import Estimate, Receiver, follow, load_receiver
from otfs_torch.receivers.fallback import with_fallback
from otfs_torch.receivers.loading import warn_if_untrained
from otfs_torch.receivers.sounding import Sounder
from otfs_torch.recordings import Block, Stream, frames_of
from otfs_torch.recordings.framing import BLOCK_CELLS
from otfs_torch.support.files import check_output
from otfs_torch.support.threads import release_freed_memory
from otfs_torch.waveform import Frame

_FOLLOWED_CELLS = 1 << 21  # In a block, of which only one frame in a run is decoded at a time.
_RELEASE_EVERY_S = 4.0  # Faulting the memory in again takes about a tenth of a second.


def decoder_of(config: Config, frame: Frame, array: Array | None) -> Receiver:
    """The config's receiver on its device, if it can decode a recording."""
    device = tensor_type(config).device
    warn_if_untrained(receiver := receiver_of(config, frame, array).to(device))
    if receiver.told:
        raise InputError(f"{receiver.name} is a bound that needs the true {receiver.told}: it runs in `simulate` only")
    return receiver


def fallback_of(config: Config, receiver: Receiver, typed: Collection[str]) -> Receiver | None:
    """`diffuse`, unless the user has named a receiver or the frame is not for it."""
    if "receiver" not in typed and config["sounding"] is None:
        with suppress(InputError):
            return load_receiver("diffuse", receiver.frame, receiver.array, code=receiver.coding).to(
                tensor_type(config).device
            )
    return None


def outputs_of(config: Config, suffixes: Sequence[str]) -> list[Path]:
    """The files that `out` names, each once."""
    names = config["out"] if isinstance(config["out"], list) else [] if config["out"] is None else [config["out"]]
    paths = list(dict.fromkeys(check_output(text("out", name)) for name in names))
    for path in paths:
        if path.suffix.lower() not in suffixes:
            raise InputError(f"out={path} must end in {' or '.join(suffixes)}")
    return paths


class Pace:
    """The time taken against the signal's duration, as text and perhaps as a progress `bar`."""

    def __init__(self, stream: Stream, frame: Frame, start: int, bar: bool) -> None:
        self.stream, self.frame, self.start, self.began, self.ratio = stream, frame, start, time.perf_counter(), 0.0
        self.bar = tqdm(total=stream.length, unit="sample", unit_scale=True, leave=False, disable=None if bar else True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.close()

    def reached(self, block: Block) -> None:
        """Note that the frames up to this block's last are done."""
        self.bar.update(block.start[-1] / self.stream.step - self.bar.n)
        signal_s = ((block.start[-1] - self.start) / self.stream.step + self.frame.length) / self.frame.sample_rate
        self.ratio = (time.perf_counter() - self.began) / signal_s
        self.bar.set_postfix_str(str(self))

    def __str__(self) -> str:
        return f"{self.ratio:.3g} times as long as the signal"


def decoded_blocks(
    config: Config,
    stream: Stream,
    receiver: Receiver,
    sync: FrontEnd | Literal[False],
    findings: Findings,
    fallback: Receiver | None = None,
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
    released = time.perf_counter()
    for block in frames_of(stream, frame, sync, config["start"], count, cells, findings):
        if time.perf_counter() - released > _RELEASE_EVERY_S:
            release_freed_memory()
            released = time.perf_counter()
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
        estimate = with_fallback(receiver, fallback, estimate, samples, noise_var) if fallback else estimate
        estimate = estimate.to("cpu")
        if block.stepped:
            estimate = estimate.replace(fits=estimate.fits & ~torch.tensor(block.stepped))
        yield block, estimate
