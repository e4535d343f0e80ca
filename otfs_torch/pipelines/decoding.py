"""What `receive` and `sense` share: a recording's frames with their estimates, block by block."""

import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, cycle, islice, pairwise
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from otfs_torch.channel import Array
from otfs_torch.config import Config, build_sounding, receiver_of, tensor_type
from otfs_torch.errors import InputError, flag, number, text, whole
from otfs_torch.frontend import FrontEnd
from otfs_torch.frontend.air import Air
from otfs_torch.frontend.settings import Findings
from otfs_torch.pipelines.rhythm import Rhythm
from otfs_torch.pipelines.source import sent_bits
from otfs_torch.receivers import Estimate, Receiver
from otfs_torch.receivers.stored.loading import warn_if_untrained
from otfs_torch.receivers.wrappers import Decoder
from otfs_torch.receivers.wrappers.following import Follower, fastest_run
from otfs_torch.receivers.wrappers.next_pilot import NextPilot, with_next_pilot
from otfs_torch.receivers.wrappers.sounding import Sounder
from otfs_torch.recordings import Block, Stream
from otfs_torch.recordings.framing import BLOCK_CELLS, blocks_of
from otfs_torch.recordings.result_file import is_result
from otfs_torch.support.files import check_output, check_replaceable
from otfs_torch.support.tensors import indices
from otfs_torch.support.threads import release_freed_memory
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import leading_pilots

_RELEASE_EVERY_S = 4.0  # Faulting the memory in again takes about a tenth of a second.


def decoder_of(config: Config, frame: Frame, array: Array | None) -> Receiver:
    """The config's receiver on its device, if it can decode a recording."""
    device = tensor_type(config).device
    warn_if_untrained(receiver := receiver_of(config, frame, array).to(device))
    if receiver.told == "paths":
        raise InputError(f"{receiver.name} is a bound that needs the true {receiver.told}: it runs in `simulate` only")
    return receiver


def _output_names(config: Config) -> list[Any]:
    return config["out"] if isinstance(config["out"], list) else [] if config["out"] is None else [config["out"]]


def writes_lines(config: Config) -> bool:
    """Whether `out` names standard output."""
    return "-" in _output_names(config)


def outputs_of(config: Config, suffixes: Sequence[str]) -> list[Path]:
    """The files that `out` names, each once."""
    paths = list(dict.fromkeys(check_output(text("out", name)) for name in _output_names(config) if name != "-"))
    for path in paths:
        if path.suffix.lower() not in suffixes:
            raise InputError(f"out={path} must end in {' or '.join(suffixes)}")
        if not flag("overwrite", config["overwrite"]):
            check_replaceable(path, is_result, "give overwrite=true to replace it")
    return paths


class Pace:
    """The time taken against the signal's duration, as text and perhaps as a progress `bar`."""

    def __init__(self, stream: Stream, frame: Frame, start: int, bar: bool) -> None:
        self.stream = stream
        self.frame = frame
        self.start = start
        self.began = time.perf_counter()
        self.ratio = 0.0
        shown = bar and not stream.recording.is_live
        self.bar = tqdm(
            total=stream.length, unit="sample", unit_scale=True, leave=False, disable=None if shown else True
        )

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


def _sounder_of(config: Config, receiver: Receiver) -> Sounder | None:
    frame = receiver.frame
    lead = config["sounding_lead"]
    if (sounding := build_sounding(config, frame)) is None:
        if lead is not None:
            raise InputError("sounding_lead is the time from a sounding frame to its data frame: give sounding=")
        return None
    if config["follow"]:
        raise InputError("with sounding=, each frame already starts from given paths: leave follow out")
    return Sounder(
        receiver, sounding, Air(frame).length / frame.length if lead is None else number("sounding_lead", lead, 0, 1e6)
    )


class _BlockDecoder:
    """Decodes a block in the way that the config and the frame ask for."""

    def __init__(self, config: Config, stream: Stream, receiver: Receiver) -> None:
        self.like = tensor_type(config)
        if config["precision"] is None and receiver.has("makes_field") and not receiver.double_only:
            self.like = self.like.to(torch.complex64)
        self.period = stream.stride * stream.step
        self.sounder = _sounder_of(config, receiver)
        self.next_pilot = None
        follows = flag("follow", config["follow"])
        if receiver.told:
            sent = sent_bits(config, stream.recording, receiver.frame)
            if sent is None or follows or self.sounder:
                raise InputError(f"{receiver.name} is told the symbols: give bits=, and neither follow nor sounding")
            self.receiver, self.sent = receiver, cycle(sent)
            self.decode: Decoder = self._told
            return
        if stream.continuous and leading_pilots(receiver.frame) and not self.sounder:
            longer = receiver.variant(frame=with_next_pilot(receiver.frame))
            longer.check(longer.frame)
            self.next_pilot = NextPilot(
                Follower(longer, fastest_run(longer)) if follows else longer, receiver.frame, longer.frame
            )
        self.decode = Follower(receiver, fastest_run(receiver)) if follows and not self.next_pilot else receiver

    def _told(self, samples: Tensor, noise_var: Tensor | None) -> Estimate:
        """The frames take the rows of the bits in turn, and begin again after the last."""
        bits = torch.from_numpy(np.stack(list(islice(self.sent, len(samples))))).to(samples.device)
        return self.receiver(samples, noise_var, truth=self.receiver.frame.constellation.map(bits, samples.dtype))

    def __call__(self, block: Block, after: Block | None) -> tuple[Block, Estimate]:
        """With `sounding`, only the data frames are listed."""
        samples = block.samples.to(self.like)
        if self.sounder:
            return block[1::2], self.sounder.decode(samples[::2], samples[1::2], block[::2].noise_var)
        if self.next_pilot is None:
            return block, self.decode(samples, block.noise_var).replace(memory=None)

        gaps = torch.tensor([*block.start, after.start[0] if after else -1]).diff()
        has_next = (gaps - self.period).abs() < self.period / self.next_pilot.frame.N / 2
        following = torch.cat([samples[1:], (after or block).samples[:1].to(samples)])
        inner, last = indices(has_next), indices(~has_next)
        jobs = (self.next_pilot, torch.cat([samples, following], -1), inner), (self.decode, samples, last)
        parts = [
            decode(values[rows], None if block.noise_var is None else block.noise_var[rows]).replace(memory=None)
            for decode, values, rows in jobs
            if len(rows)
        ]
        if len(parts) > 1:  # Their grids differ.
            parts = [part.replace(power_map=None) for part in parts]
        return block, Estimate.concat(parts)[torch.cat([inner, last]).argsort().to(samples.device)]


def decoded_blocks(
    config: Config, stream: Stream, receiver: Receiver, sync: FrontEnd | Literal[False], findings: Findings
) -> Iterator[tuple[Block, Estimate] | None]:
    """The recording's frames with their estimates, block by block, and None for each silence of a live source."""
    decode = _BlockDecoder(config, stream, receiver)
    count = config["frames"]
    count = 2 * whole("frames", count, 1) if decode.sounder and count is not None else count
    cells = 2 * BLOCK_CELLS // len(stream.antennas)
    sounding = decode.sounder.frame if decode.sounder else None
    rhythm = Rhythm() if stream.continuous and not sync else None
    released = time.perf_counter()
    blocks = blocks_of(stream, receiver.frame, sync, config["start"], count, cells, findings, sounding)
    pairs: Iterable[Any] = pairwise(chain(blocks, [None])) if decode.next_pilot else ((block, None) for block in blocks)
    for frames, after in pairs:
        if time.perf_counter() - released > _RELEASE_EVERY_S:
            release_freed_memory()
            released = time.perf_counter()
        if frames is None:
            yield None
            continue
        if sounding and stream.recording.cuts and not sync:
            raise InputError("samples were lost, so sounding= cannot tell which frame is which: add sync=true")
        if sounding and len(frames.start) % 2:
            if not stream.recording.is_live:
                raise InputError(
                    f"{stream.recording.path} ends with a sounding frame that has no data frame: give frames="
                )
            if not (frames := frames[:-1]).start:  # The stream was ended between the two.
                return
        block, estimate = decode(frames, after)
        estimate = estimate.to("cpu")
        if rhythm and estimate.crc_ok is None:
            estimate = estimate.replace(fits=estimate.fits & rhythm.holds(block.start, estimate))
        if block.stepped and estimate.crc_ok is None:
            estimate = estimate.replace(fits=estimate.fits & ~torch.tensor(block.stepped) & torch.tensor(block.is_sure))
        yield block, estimate
