"""Cutting a stream into blocks of frames."""

import math
from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.errors import InputError, whole
from otfs_torch.frontend import FrontEnd
from otfs_torch.frontend.chain import Listener, Pause
from otfs_torch.frontend.filters import PULSE_REACH
from otfs_torch.frontend.settings import Findings
from otfs_torch.frontend.signal import ENDLESS
from otfs_torch.frontend.tracking import Frames
from otfs_torch.recordings.recording import Cut
from otfs_torch.recordings.stream import Stream
from otfs_torch.waveform import Frame, remove_prefix

BLOCK_CELLS = 1 << 17  # Large enough for a receiver's full speed, and 2 MB of samples.
_LIVE_BLOCK_S = 0.105  # A live block lasts this long at most. One is decoded while the next is gathered.


@dataclass(frozen=True)
class Block:
    """Frames without their prefixes.

    Attributes:
        samples: [B, MN], or [B, A, MN] from several antennas.
        start: where each frame's prefix begins, in samples of the recording.
        noise_var: the file's [B], if it has any.
        carrier_offset_hz, clock_offset_ppm: what synchronisation removed from each frame. The latter is positive
            if the recording's clock runs faster than the transmitter's.
        time_s: of each `start` after the recording's first sample, with the samples that it declares lost.
        retuned: each frame's carrier over the recording's first.
        stepped: whether the gain steps within each frame, which the model cannot explain.
        is_sure: whether each frame's start and carrier are beyond doubt.
        exact_start: `start` before it was rounded.
    """

    samples: Tensor
    start: list[int]
    noise_var: Tensor | None
    carrier_offset_hz: list[float] | None = None
    clock_offset_ppm: list[float] | None = None
    time_s: list[float] | None = None
    retuned: list[float] | None = None
    stepped: list[bool] | None = None
    exact_start: list[float] | None = None
    is_sure: list[bool] | None = None

    def __getitem__(self, rows: slice) -> "Block":
        return Block(**{name: None if value is None else value[rows] for name, value in vars(self).items()})  # type: ignore[arg-type]


def frames_of(
    stream: Stream,
    frame: Frame,
    sync: bool | FrontEnd = False,
    start: int = 0,
    frames: int | None = None,
    cells: int = BLOCK_CELLS,
    findings: Findings | None = None,
    sounding: Frame | None = None,
) -> Iterator[Block]:
    """Frames back to back from sample `start`, or with `sync` wherever they are found; `frames` of them at most.

    `sync` may be a `FrontEnd`, to choose its blocks and it notes its `findings`. A block has about so many `cells`.
    With `sounding`, every other frame is that one, and `sync` goes by it.
    """
    blocks = blocks_of(stream, frame, sync, start, frames, cells, findings, sounding)
    return (block for block in blocks if isinstance(block, Block))


def blocks_of(
    stream: Stream,
    frame: Frame,
    sync: bool | FrontEnd,
    start: int,
    frames: int | None,
    cells: int,
    findings: Findings | None,
    sounding: Frame | None,
) -> Iterator[Block | Pause]:
    """The same. A live source has short blocks, and a `Pause` wherever no burst goes on."""
    most = cells // frame.cells
    if stream.recording.is_live and not sync:
        most = min(most, int(_LIVE_BLOCK_S * frame.sample_rate / stream.stride))
    size = max(2, most // 2 * 2)
    start = whole("start", start)
    limit = None if frames is None else whole("frames", frames, 1)
    blocks: Iterator[Block | Pause]
    if sync:
        front_end = FrontEnd() if sync is True else sync
        blocks = _found(stream, sounding or frame, front_end, start, limit, size, findings, bool(sounding))
    else:
        each = zip(*(_in_rhythm(antenna, frame, start, limit, size) for antenna in stream.antennas), strict=True)
        blocks = (replace(b[0], samples=torch.stack([part.samples for part in b], 1).squeeze(1)) for b in each)
    return (_timed(block, stream, frame) if isinstance(block, Block) else block for block in blocks)


def _timed(block: Block, stream: Stream, frame: Frame) -> Block:
    rate = stream.step * frame.sample_rate
    cuts = stream.recording.cuts
    rate *= 1 if stream.continuous else stream.stride / frame.length  # A prefix took time, even if it was not stored.
    # A frame's middle tells its side of a cut, wherever its start was rounded to.
    numbers = (bisect(cuts, start + frame.cells * stream.step / 2, key=int) for start in block.start)
    before = [cuts[number - 1] if number else Cut(0) for number in numbers]
    times = [(start + cut.lost) / rate for start, cut in zip(block.start, before, strict=True)]
    return replace(block, time_s=times, retuned=[cut.retuned for cut in before])


def _in_rhythm(stream: Stream, frame: Frame, start: int, limit: int | None, size: int) -> Iterator[Block]:
    if stream.recording.cuts or stream.recording.is_live:
        return _between_cuts(stream, frame, start, limit, size)
    first = round(start / stream.step)
    return _back_to_back(stream, frame, first, _count(stream, first, limit), size)


def _back_to_back(stream: Stream, frame: Frame, first: int, count: int, size: int) -> Iterator[Block]:
    """So many frames, or as many as a stream without a known length has."""
    noise = stream.recording.noise_var
    if noise is not None and len(noise) not in (1, stream.length // stream.stride):
        raise InputError(f"{stream.recording.path}: noise_var has {len(noise)} values, not one, or one a frame")
    for low in range(0, count, size):
        high = min(low + size, count)
        if stream.extent:
            high = (stream.extent(first + high * stream.stride) - first) // stream.stride
        if high <= low:
            return
        starts_at = first + stream.stride * np.arange(low, high)
        rows = stream.read(starts_at[0], starts_at[-1] + stream.stride).reshape(-1, stream.stride)
        level = None if noise is None else torch.from_numpy(noise[starts_at // stream.stride % len(noise)])
        samples = torch.from_numpy(stream.air.receive(rows) if stream.air else rows)
        samples = remove_prefix(frame, samples) if samples.shape[1] > frame.cells else samples
        exact = [at * stream.step for at in starts_at.tolist()]
        yield Block(samples, list(map(round, exact)), level, exact_start=exact)


def _between_cuts(stream: Stream, frame: Frame, start: int, limit: int | None, size: int) -> Iterator[Block]:
    """The transmitter's frames go on while samples are lost. Those that lie whole between two cuts are kept."""
    period = stream.stride * stream.step
    left = limit or ENDLESS
    cuts = stream.recording.cuts
    number = 0
    while left and number <= len(cuts):
        cut = cuts[number - 1] if number else Cut(0)
        first = round(start - cut.lost + max(math.ceil((cut.sample + cut.lost - start) / period), 0) * period)
        for block in _back_to_back(stream.stretch(first, number, frame), frame, 0, left, size):
            exact = [first + at for at in block.exact_start or ()]
            left -= len(exact)
            yield replace(block, start=list(map(round, exact)), exact_start=exact)
        number += 1


def _found(
    stream: Stream,
    frame: Frame,
    front_end: FrontEnd,
    start: int,
    limit: int | None,
    size: int,
    findings: Findings | None,
    pairs: bool,
) -> Iterator[Block | Pause]:
    """Short bursts are gathered into blocks of about `size` frames, for receivers are fastest on those."""
    noise = stream.recording.noise_var
    if noise is not None and len(noise) > 1:
        raise InputError(f"{stream.recording.path}: with sync=true, noise_var must be one number")
    if not stream.continuous:
        raise InputError(f"{stream.recording.path} is stored frame by frame, and sync=true needs one stream")
    signals = [antenna.recorded or antenna.signal for antenna in stream.antennas]
    listener = Listener(front_end, signals, frame, stream.step, stream.recording.real, findings, pairs)
    rows = list[tuple[Any, ...]]()
    left = limit or ENDLESS
    new: list[tuple[Any, ...]] = []
    most_waiting = _LIVE_BLOCK_S * frame.sample_rate / stream.stride
    for event in chain(listener.events(start, stream.recording.cuts), [None]):
        if isinstance(event, Frames):
            alike = repeat(event.clock), repeat(event.is_sure)
            new = list(zip(event.samples, event.start, event.carrier, event.stepped, *alike, strict=False))[:left]
            rows = rows + new
            left = left - len(new)
        can_wait = event is Pause.IN_BURST and len(rows) + len(new) <= most_waiting
        is_due = event is None or not left or (stream.recording.is_live and isinstance(event, Pause) and not can_wait)
        while len(rows) >= (1 if is_due else size):
            yield _block_of(rows[:size], frame, noise)
            rows = rows[size:]
        if not left:
            return
        if stream.recording.is_live and isinstance(event, Pause) and event is not Pause.IN_BURST:
            yield event


def _block_of(rows: list[tuple[Any, ...]], frame: Frame, noise: np.ndarray | None) -> Block:
    samples, starts, carriers, stepped, clocks, is_sure = map(np.array, zip(*rows, strict=True))
    return Block(
        torch.from_numpy(samples),
        np.rint(starts).astype(int).tolist(),
        None if noise is None else torch.from_numpy(noise).expand(len(rows)),
        (carriers * frame.doppler_resolution).tolist(),
        (1e6 * clocks).tolist(),
        stepped=stepped.tolist(),
        exact_start=starts.tolist(),
        is_sure=is_sure.tolist(),
    )


def _count(stream: Stream, first: int, limit: int | None) -> int:
    slack = int(stream.step != 1)  # Resampling may round the length either way.
    count, spare = divmod(max(stream.length - first, 0) + slack, stream.stride)
    if first % stream.stride and not stream.continuous:
        raise InputError(f"start must be a multiple of {stream.stride} for a file stored frame by frame")
    if limit is not None and count >= limit:
        return limit
    if spare > 2 * slack + PULSE_REACH * bool(stream.air) or not count or limit is not None:
        raise InputError(
            f"{stream.recording.path}: {max(stream.length - first, 0)} samples are not {limit or 'a whole number of'} "
            f"frames of {stream.stride}; check the frame settings, or use sync=true, or start= and frames="
        )
    return count
