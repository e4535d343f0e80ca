"""What `receive` and `sense` share: a recording's frames with their estimates, block by block."""

import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, pairwise, repeat, starmap
from pathlib import Path
from typing import Any, Literal, Self

import torch
from torch import Tensor
from tqdm import tqdm

from otfs_torch.channel import Array
from otfs_torch.config import Config, build_sounding, receiver_of, tensor_type, worker_count
from otfs_torch.errors import InputError, flag, number, text, whole
from otfs_torch.frontend import FrontEnd
from otfs_torch.frontend.air import Air
from otfs_torch.frontend.chain import Pause
from otfs_torch.frontend.settings import Findings
from otfs_torch.pipelines.rhythm import Rhythm
from otfs_torch.pipelines.sharing import Sharing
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
from otfs_torch.support.tensors import for_device, indices
from otfs_torch.support.threads import on_one_core, release_freed_memory
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import leading_pilots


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

    def __init__(self, config: Config, stream: Stream, alone: Receiver, sharing: Sharing) -> None:
        receiver = sharing.shared(alone)
        self.like = tensor_type(config)
        if config["precision"] is None and receiver.has("makes_field") and not receiver.double_only:
            self.like = self.like.to(torch.complex64)
        self.period = stream.stride * stream.step
        self.sounder = _sounder_of(config, receiver)
        self.next_pilot = None
        follows = flag("follow", config["follow"])
        self.remembers = follows or bool(receiver.told)
        if receiver.told:
            sent = sent_bits(config, stream.recording, receiver.frame)
            if sent is None or follows or self.sounder:
                raise InputError(f"{receiver.name} is told the symbols: give bits=, and neither follow nor sounding")
            self.receiver, self.sent, self.frames = receiver, sent, 0
            self.decode: Decoder = self._told
            return
        if stream.continuous and leading_pilots(receiver.frame) and not self.sounder:
            longer = sharing.shared(alone.variant(frame=with_next_pilot(receiver.frame)))
            longer.check(longer.frame)
            decode = Follower(longer, fastest_run(longer)) if follows else longer
            self.next_pilot = NextPilot(decode, receiver.frame, longer.frame)
        self.decode = Follower(receiver, fastest_run(receiver)) if follows and not self.next_pilot else receiver

    def _told(self, samples: Tensor, noise_var: Tensor | None) -> Estimate:
        """The frames take the rows of the bits in turn, and begin again after the last."""
        self.frames += len(samples)
        bits = torch.from_numpy(self.sent.take(range(self.frames - len(samples), self.frames), 0, mode="wrap"))
        symbols = self.receiver.frame.constellation.map(bits.to(samples.device), samples.dtype)
        return self.receiver(samples, noise_var, truth=symbols)

    @torch.inference_mode()
    def __call__(self, block: Block, after: Block | None) -> tuple[Block, Estimate]:
        """With `sounding`, only the data frames are listed."""
        return block[1::2] if self.sounder else block, self._decoded(block, after).replace(memory=None).to("cpu")

    def _decoded(self, block: Block, after: Block | None) -> Estimate:
        samples = block.samples.to(self.like)
        if self.sounder:
            return self.sounder.decode(samples[::2], samples[1::2], block[::2].noise_var)
        if self.next_pilot is None:
            return self.decode(samples, block.noise_var)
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
        return Estimate.concat(parts)[torch.cat([inner, last]).argsort().to(samples.device)]


def _in_pairs(blocks: Iterable[Block | Pause], stream: Stream, sync: object) -> Iterator[Block | Pause]:
    """Blocks in which each sounding frame has its data frame."""
    for block in blocks:
        if stream.recording.cuts and not sync:
            raise InputError("samples were lost, so sounding= cannot tell which frame is which: add sync=true")
        if isinstance(block, Block) and len(block.start) % 2:
            if not stream.recording.is_live:
                path = stream.recording.path
                raise InputError(f"{path} ends with a sounding frame that has no data frame: give frames=")
            if not (block := block[:-1]).start:  # The stream was ended between the two.
                return
        yield block


def _with_next(blocks: Iterable[Block | Pause]) -> Iterator[tuple[Block | Pause, Block | None]]:
    each = (block for block in blocks if block is not Pause.AFTER_BURSTS)
    return ((one, after if isinstance(after, Block) else None) for one, after in pairwise(chain(each, [None])) if one)


def decoded_blocks(
    config: Config,
    stream: Stream,
    receiver: Receiver,
    sync: FrontEnd | Literal[False],
    findings: Findings,
    is_behind: Callable[[], bool] = bool,
) -> Generator[tuple[Block, Estimate] | None, None, None]:
    """The recording's frames with their estimates, block by block, and None for each silence of a live source."""
    is_live = stream.recording.is_live
    count = None if config["frames"] is None else whole("frames", config["frames"], 1)
    # A copy of the user's own module would not show them what it has seen.
    workers = 1 if "workers" not in config or (receiver.borrowed and not config["workers"]) else worker_count(config)
    sharing = Sharing(workers, 0.0 if is_live else receiver.rough_seconds(count or stream.length / stream.stride))
    decode = _BlockDecoder(config, stream, receiver, sharing)
    count = 2 * count if decode.sounder and count else count
    cells = for_device(2 * BLOCK_CELLS, decode.like) // len(stream.antennas)
    sounding = decode.sounder.frame if decode.sounder else None
    rhythm = Rhythm() if stream.continuous and not sync else None
    blocks = blocks_of(stream, receiver.frame, sync, config["start"], count, cells, findings, sounding)
    blocks = on_one_core(_in_pairs(blocks, stream, sync) if sounding else blocks)

    def judged(block: Block, estimate: Estimate) -> tuple[Block, Estimate]:
        if rhythm and estimate.crc_ok is None:
            estimate = estimate.replace(fits=estimate.fits & rhythm.holds(block.start, estimate))
        if block.stepped and estimate.crc_ok is None:
            estimate = estimate.replace(fits=estimate.fits & ~torch.tensor(block.stepped) & torch.tensor(block.is_sure))
        return block, estimate

    with sharing:
        for block, after in _with_next(blocks) if decode.next_pilot else zip(blocks, repeat(None)):
            release_freed_memory()
            # A live result waits for one more block at most, unless so many have arrived that it is late anyway.
            is_urgent = is_live and not is_behind()
            if isinstance(block, Block):
                job = partial(decode, block, after)
                yield from starmap(judged, sharing.put(job, decode.remembers, 1 if is_urgent else None))
            elif is_urgent or block is Pause.IN_SILENCE:
                yield from starmap(judged, sharing.due())
                yield from [None] * (block is Pause.IN_SILENCE)
        yield from starmap(judged, sharing.due())
