"""The moving targets in a burst, interval by interval."""

import time
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from otfs_torch.config import Config, tensor_type, thread_count
from otfs_torch.errors import InputError, MismatchWarning, flag, number, warn, whole
from otfs_torch.frontend.air import Air
from otfs_torch.pipelines.decoding import Pace, decoded_blocks, decoder_of, outputs_of, writes_lines
from otfs_torch.pipelines.job import Job
from otfs_torch.pipelines.live import Named
from otfs_torch.pipelines.settings import config_for
from otfs_torch.pipelines.source import sent_bits
from otfs_torch.receivers import Receiver
from otfs_torch.receivers.loop.registry import instantiate
from otfs_torch.receivers.results.verdict import CLEARLY_LESS, FEW_MISFITS, NEGLIGIBLE, SURE_BER
from otfs_torch.recordings.result_file import FORMAT, Record, columns_for
from otfs_torch.recordings.scoring import Score
from otfs_torch.recordings.sense_file import sense_writer
from otfs_torch.sensing import CfarDetector, Correlator, Interval, Scan, Sensor
from otfs_torch.sensing.bursts import Decoded, believed_symbols, content_with_bits, in_intervals
from otfs_torch.sensing.interval import FEWEST_FRAMES
from otfs_torch.sensing.reference import check_size
from otfs_torch.sensing.report import interval_record, stored_map
from otfs_torch.sensing.resampling import Resampler, stored_interval
from otfs_torch.sensing.tracks import Tracker, can_track
from otfs_torch.support.threads import using_threads

_NOT_STATIC = 4.0  # An interval that leaves so many times what each frame leaves by itself has no common clutter.
_MOST_DIRECT_STD = 0.1  # A direct path whose delay has a larger deviation, in bins, gets a warning.


class Sensing(Job):
    """One recording on its way to intervals, with the counts for a summary."""

    def __init__(self, config: Config, source: Named, bar: bool = False, **parts: nn.Module | None) -> None:
        super().__init__(config, source)
        config = self.config
        self.frame.check_one_transmitter("sensing")
        if config["device"] != "cpu" and tensor_type(config).device.type != "cpu":
            warn(f"device={config['device']} decodes the frames: the sensing steps run on the CPU")
        self.receiver = content_with_bits(decoder_of(config, self.frame, self.array))
        if not self.receiver.reports_targets:
            raise InputError(f"sensing starts from paths, and {self.receiver.name} reports none: use receiver=isac")
        self.wider: Receiver | None = None  # For a wider window, once a target past the frame's own needs it.
        self.bar = bar
        self.integrate = whole("integrate", config["integrate"], FEWEST_FRAMES)
        self.maps = flag("maps", config["maps"])
        length = Air(self.frame).length if self.stream.continuous else self.frame.length
        self.period_s = length / self.frame.sample_rate
        check_size(len(self.stream.antennas), self.integrate * length)
        sent = None if config["bits"] is None else sent_bits(config, self.recording, self.frame)
        self.known = None if sent is None else Score(sent)
        own = {key: _own_part(config, key) if parts.get(key) is None else parts[key] for key in ("clutter", "detector")}
        if own["detector"] is not None and "false_alarm" in config["given"]:
            raise InputError("false_alarm is a setting of the shipped detector: leave it out with one of your own")
        detector = CfarDetector(config["false_alarm"]) if own["detector"] is None else own["detector"]
        correlator = Correlator(config["min_speed_mps"], config["max_speed_mps"])
        self.sensor = Sensor(self.array, own["clutter"], detector, correlator, max_targets=config["max_targets"])
        acceleration = number("acceleration_mps2", config["acceleration_mps2"], 1e-6, 1e6)
        self.wants_tracks = flag("track", config["track"])
        self.tracker = (
            Tracker(self.integrate * self.period_s, acceleration) if self.wants_tracks and can_track() else None
        )
        self.closing = {"tracks": self.tracker.tracks if self.tracker else []} | self.closing
        self.unsure_direct = self.frames = self.used = self.misfits = self.uncancelled = self.full = 0
        self.sensing_s = 0.0
        self.ripple_hz: float | None = None
        self.on_progress: Callable[[], None] = lambda: None

    def _decoded(self, pace: Pace) -> Iterator[Decoded | None]:
        for decoded in decoded_blocks(self.config, self.stream, self.receiver, self.sync, self.findings):
            self.on_progress()
            if decoded is None:
                yield None
                continue
            block, estimate = decoded
            self.misfits += int((~estimate.fits & (estimate.expected_ber > SURE_BER)).sum())
            yield Decoded.of(self.frame, block, estimate, self.known)
            pace.reached(block)

    def _interval(self, frames: Decoded) -> Interval:
        if not self.stream.continuous:
            return stored_interval(self.frame, frames)
        if self.sync:
            return Resampler(self.frame, self.findings.signals, self.stream.step, self.sync.matched_filter)(frames)
        return Resampler(self.frame, [one.recorded or one.signal for one in self.stream.antennas], self.stream.step)(
            frames
        )

    def _scan(self, frames: Decoded) -> Scan:
        """An echo past the window that exceeds the noise in each sample turns symbols, whose errors become ghosts."""
        scan = self.sensor(self._interval(frames))
        is_past = scan.targets.motion[:, 0] > self.frame.delay_window[1]
        if self.known or not self.frame.pilot_energy or not (scan.targets.snr[is_past] > frames.samples.numel()).any():
            return scan
        if self.wider is None:
            with warnings.catch_warnings(action="ignore", category=MismatchWarning):  # No user chose this frame.
                frame = replace(self.frame, delay_window=scan.interval.delay_window)
                self.wider = content_with_bits(decoder_of(self.config, frame, self.array))
        estimate = self.wider(frames.samples.to(tensor_type(self.config))).to(frames.samples)
        is_better = estimate.fits & (estimate.residual_var < CLEARLY_LESS * frames.residual_var)
        symbols = torch.where(is_better[:, None], believed_symbols(self.frame, estimate), frames.symbols)
        return self.sensor(self._interval(frames.replace(symbols=symbols))) if is_better.any() else scan

    def _scans(self) -> Iterator[Record]:
        reading = self.live.running(self.stream, self.frame, self.integrate) if self.live else nullcontext()
        with reading, Pace(self.stream, self.frame, self.config["start"], self.bar) as pace:
            for frames in in_intervals(self._decoded(pace), self.period_s, self.integrate):
                self.frames += len(frames)
                if len(frames := frames[frames.usable]) < FEWEST_FRAMES:
                    continue
                began = time.perf_counter()
                with using_threads(1):
                    scan = self._scan(frames)
                    record = interval_record(scan, self.array, self.transmitter)
                    record |= {"map": stored_map(scan)} if self.maps else {}
                self.used, self.sensing_s = self.used + record["frames"], self.sensing_s + time.perf_counter() - began
                usual = max(frames.residual_var.median(), NEGLIGIBLE * frames.samples.abs().square().mean())
                self.uncancelled += scan.residual_var > _NOT_STATIC * float(usual)
                self.unsure_direct += (
                    any(found["range_m"] < -scan.interval.metres_a_bin / 2 for found in record["detections"])
                    or scan.interval.direct_std > _MOST_DIRECT_STD
                )
                self.full += scan.full
                self.ripple_hz = scan.ripple_hz or self.ripple_hz
                yield record
        self.pace = f"{pace}, of which sensing was {self.sensing_s / (time.perf_counter() - pace.began):.0%}"

    def intervals(self) -> Generator[Record, None, None]:
        """The result's intervals, and then the warnings."""
        yield from self.tracker(self._scans(), at_once=bool(self.live)) if self.tracker else self._scans()
        self.warn_of_the_source(self.frames)
        if self.live:
            self.closing["stream"] = self.live.counts
        if self.misfits > FEW_MISFITS * self.frames:
            warn(f"the model does not fit {self.misfits} of {self.frames} frames: `receive` looks for the cause")
        if self.uncancelled:
            warn(
                f"the clutter did not cancel in {self.uncancelled} intervals, so their detections are not to be "
                "trusted: the frames must follow each other through one scene"
            )
        if self.unsure_direct:
            warn(
                f"the direct path is in doubt in {self.unsure_direct} intervals, so ranges and speeds may count from "
                "something else: it is taken to be the first arrival, and has to stand out of the noise"
            )
        if self.ripple_hz:
            warn(
                f"the receiver's gain ripples at about {self.ripple_hz:.0f} Hz: that was taken out, but check the radio"
            )
        if self.full:
            warn(f"{self.full} intervals have as many detections as max_targets allows, and may hold more")
        if self.known and not self.known.errors < self.known.bits / 4:
            warn(f"the frames do not match the bits of {self.config['bits']}, so the decoded ones were used")


def _own_part(config: Config, key: str) -> nn.Module | None:
    """A user's module, which the config names by its `_target_`."""
    if config[key] is None:
        return None
    if not isinstance(config[key], dict) or not isinstance(part := instantiate(config[key], key), nn.Module):
        raise InputError(f"{key} must name an nn.Module, as in {key}={{_target_:my_file.MyModule}}")
    return part.eval()


def sensed(job: Sensing, take: Callable[[Record], bool | None]) -> list[Path]:
    """Hand each interval to `take`, until that returns False, and write the files in `out`."""
    outputs = outputs_of(job.config, (".json", ".csv", ".png"))
    shown = list[Record]()
    pictures = [output for output in outputs if output.suffix.lower() == ".png"]
    if pictures and not job.maps:
        raise InputError(f"{pictures[0]} shows a map: leave maps=false out")
    with ExitStack() as stack, torch.no_grad():
        extra = columns_for(job.array, job.transmitter)
        writers = [stack.enter_context(sense_writer(out, job.closing, extra)) for out in outputs if out not in pictures]
        for interval in stack.enter_context(closing(job.intervals())):
            for write in writers:
                write(interval)
            if pictures:
                shown.append({key: value for key, value in interval.items() if key != "map" or not shown})
            if take(interval) is False:
                break
    if shown:
        from otfs_torch.plots.canvas import save_as
        from otfs_torch.plots.sensing import overview_figure

        for picture in pictures:
            save_as(overview_figure(job.closing | {"intervals": shown}), picture, checked=True)
    if job.live:
        job.live.finish()
    return [output for output in outputs if shown or output not in pictures]


def sense(path: Named, clutter: nn.Module | None = None, detector: nn.Module | None = None, **settings: Any) -> Record:
    """What `otfs-torch sense` finds in a recording, as its JSON result holds it.

    Args:
        clutter, detector: modules of your own, in place of `ClutterFilter` and `CfarDetector`.
        settings: the command's keys. Dotted ones go in as `**{"frame.M": 32}`.
    """
    config = config_for("sense", settings)
    intervals = list[Record]()
    with using_threads(thread_count(config)):
        job = Sensing(config, path, clutter=clutter, detector=detector)
        if writes_lines(config):
            raise InputError("out=- is for the command: leave it out")
        if config["truth"] is not None:
            raise InputError("truth is for the command's summary: leave it out")
        sensed(job, intervals.append)
    return {"format": FORMAT, "intervals": intervals} | job.closing
