"""A live source for `receive` and `sense`: opening it, saying how far behind it is, and ending it."""

import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch

from otfs_torch.config import Config
from otfs_torch.errors import InputError, choice, ending_signals, flag, positive, warn
from otfs_torch.pipelines.antennas import stated_count
from otfs_torch.recordings import Recording, Stream
from otfs_torch.recordings.live.backlog import Backlog
from otfs_torch.recordings.live.gnuradio import UDP_HEADERS, Wire
from otfs_torch.recordings.live.sources import check_address, is_live, open_source
from otfs_torch.recordings.live.tape import Arrival, Tape
from otfs_torch.recordings.raw import SampleType
from otfs_torch.recordings.readers import TYPED
from otfs_torch.waveform import Frame

Named = str | Path | Iterable[Any]  # A file, a live source, or blocks of samples.

_KEEP_S = 0.5  # The front end looks back over less than this time,
_KEEP_SAMPLES = 1 << 20  # or this many samples,
_KEEP_FRAMES = 160  # or this many frames, whichever is longest.
_MOST_HELD_BYTES = 1 << 29
_USUAL_BACKLOG_S = 8.0


class Live:
    """Samples that arrive from a `source`: its name, or an iterable of complex blocks [n] or [A, n]."""

    def __init__(self, config: Config, source: Named) -> None:
        self.config = config
        self.source = source
        self.antennas = stated_count(config) or 1
        self.name = str(source) if isinstance(source, str | Path) else "the blocks"
        if key := next((key for key in ("variable", "axes", "files") if config[key]), None):
            raise InputError(f"{key} is for a file, and {self.name} is a live source")
        if config["udp_header"] is not None and not self.name.lower().startswith("udp://"):
            raise InputError(f"udp_header is for udp://, and the source is {self.name}")
        if "://" in self.name:
            check_address(self.name)
        elif config["idle_s"] is not None:
            raise InputError("idle_s is for a socket: a pipe ends when its sender closes it")
        if not self.is_named and (
            key := next((k for k in ("datatype", "backlog_s", "drop") if config[k] is not None), None)
        ):
            raise InputError(f"{key} is for a pipe or a socket, and blocks are read as they are needed")
        self.kind = SampleType.named(config["datatype"] or TYPED.get(Path(self.name).suffix.lower(), "cf32_le"))
        self.tape = Tape(self.antennas)
        self.rate = 1.0
        self.backlog: Backlog | None = None

    @classmethod
    def of(cls, config: Config, source: Named) -> "Live | None":
        """None for a file."""
        if not isinstance(source, str | Path) or is_live(source):
            return cls(config, source)
        if key := next((key for key in ("backlog_s", "drop", "idle_s", "udp_header") if config[key] is not None), None):
            raise InputError(f"{key} is for a live source, and {source} is a file")
        return None

    @property
    def is_named(self) -> bool:
        return isinstance(self.source, str | Path)

    @property
    def recording(self) -> Recording:
        return self.tape.recording(self.name, self.kind.real, self.is_named)

    def _from_blocks(self, blocks: Iterable[Any]) -> Iterator[Arrival]:
        for block in blocks:
            samples = np.atleast_2d(block.numpy(force=True) if isinstance(block, torch.Tensor) else np.asarray(block))
            if samples.shape[:-1] != (self.antennas,) or (samples.dtype.kind != "c" and samples.size):
                shape = "[n]" if self.antennas == 1 else f"[{self.antennas}, n]"
                raise InputError(f"a block must be complex {shape}, not {samples.dtype} {list(np.shape(block))}")
            yield samples.T.astype(complex), None  # A copy, as the caller may use its buffer again.

    @contextmanager
    def running(self, stream: Stream, frame: Frame, frames_back: int = 0) -> Iterator[None]:
        """Within this block the source is read, and so many frames before those in work can still be read too."""
        self.rate, config = stream.step * frame.sample_rate, self.config
        period = stream.stride * stream.step
        keep = round(max(_KEEP_S * self.rate, _KEEP_SAMPLES, _KEEP_FRAMES * period) + 2 * frames_back * period)
        if not isinstance(self.source, str | Path):
            self.tape.start(self._from_blocks(self.source), keep)
            yield
            return
        size = self.kind.size * self.antennas
        seconds = _USUAL_BACKLOG_S if config["backlog_s"] is None else positive("backlog_s", config["backlog_s"])
        most = min(round(seconds * self.rate), _MOST_HELD_BYTES // size if config["backlog_s"] is None else 1 << 60)
        drop = None if config["drop"] is None else flag("drop", config["drop"])
        idle_s = None if config["idle_s"] is None else positive("idle_s", config["idle_s"])
        header = None if config["udp_header"] is None else choice("udp_header", config["udp_header"], UDP_HEADERS)
        source = open_source(self.name, Wire(size, self.kind.part.itemsize, self.rate, header), idle_s)
        self.backlog = backlog = Backlog(source, size, self.rate, max(most, 1), drop)
        self.tape.start(((self.kind.decode(one.data).reshape(-1, self.antennas), one.lost) for one in backlog), keep)
        try:
            yield
        finally:
            backlog.close()
        if not self.tape.length:
            self.finish()

    @contextmanager
    def ended_by_signals(self) -> Iterator[None]:
        """An interrupt ends the stream, and a second one also gives up what is held. The results stay whole."""
        on_ctrl_c = signal.getsignal(signal.SIGINT)

        def stop(number: int, _: object) -> None:
            if self.backlog is not None:
                self.backlog.stop(signal.Signals(number).name != "SIGHUP")  # A shell may send that one twice.
            elif callable(on_ctrl_c):  # The command's handler sees to it that the interrupt is not lost.
                on_ctrl_c(signal.SIGINT, None)
            else:
                raise KeyboardInterrupt

        numbers = ending_signals() if threading.current_thread() is threading.main_thread() else []
        handlers = {number: signal.signal(number, stop) for number in numbers}
        try:
            yield
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)

    @property
    def behind_s(self) -> float:
        return self.backlog.held / self.rate if self.backlog else 0.0

    @property
    def counts(self) -> dict[str, int]:
        """For a result: the samples that were read, that the sender's numbers show as lost, and that were dropped."""
        dropped = self.backlog.dropped if self.backlog else 0
        return {"samples": self.tape.length, "lost": max(self.tape.lost - dropped, 0), "dropped": dropped}

    def finish(self) -> None:
        """Raise the error with which the source has ended, if any. What came before it has been saved by then."""
        if self.backlog and self.backlog.error:
            raise self.backlog.error

    def warn(self) -> None:
        """Of all that did not reach the decoder."""
        if lost := self.counts["lost"]:
            warn(f"{lost} samples were lost before they arrived, as the sender's numbers show")
        if breaks := sum(later == earlier for earlier, later in pairwise([0, *(cut.lost for cut in self.tape.cuts)])):
            warn(f"the sender began again or overflowed {breaks} times, so time_s lacks the pauses there")
        if self.backlog and self.backlog.dropped:
            warn(
                f"decoding could not keep up, so {self.backlog.dropped} samples were dropped in "
                f"{self.backlog.stretches} stretches: try receiver=diffuse follow=true, or a lower rate"
            )
        if self.backlog and (odd := self.backlog.odd_messages):
            warn(
                f"{odd} messages did not end with a whole sample of {self.kind.name}, so their last bytes were left out"
            )
