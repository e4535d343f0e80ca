"""Decoding a file or a live source, block by block."""

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, suppress
from itertools import product
from typing import Any, BinaryIO

from otfs_torch.config import Config, thread_count
from otfs_torch.errors import InputError, flag, text, warn
from otfs_torch.pipelines.causes import Misfits
from otfs_torch.pipelines.decoding import Pace, decoded_blocks, decoder_of, outputs_of, writes_lines
from otfs_torch.pipelines.job import Job
from otfs_torch.pipelines.live import Named
from otfs_torch.pipelines.settings import config_for
from otfs_torch.pipelines.slips import SUSPECT_BER, likely_slip
from otfs_torch.pipelines.source import payload_code, sent_bits
from otfs_torch.receivers import Estimate, Status
from otfs_torch.receivers.results.verdict import FEW_MISFITS
from otfs_torch.recordings import Block
from otfs_torch.recordings.payload_files import PayloadFiles
from otfs_torch.recordings.result_file import (
    FORMAT,
    Record,
    as_plain,
    columns_for,
    interference_db,
    range_doppler_map,
    records,
    result_writer,
    snr_db,
    stored_power_map,
    stored_spectrogram,
)
from otfs_torch.recordings.scoring import Score
from otfs_torch.support.threads import using_threads
from otfs_torch.waveform import Frame

_EASY_BER = 0.005  # Any of the codes corrects so many errors.


@dataclasses.dataclass
class Summary:
    """Counts over the blocks of one file."""

    score: Score | None
    misfits: Misfits
    statuses: Counter[Status] = dataclasses.field(default_factory=Counter)
    paths: int = 0
    expected_ber: float = 0.0
    walks: int = 0
    linewidth_hz: float = 0.0
    stepped: int = 0
    fields: int = 0
    capped: int = 0
    disturbed: int = 0
    interference_share: float = 0.0
    passed: int | None = None
    snr_db: float = 0.0
    last_snr_db: float = 0.0
    carrier_hz: float = 0.0
    clock_ppm: float = 0.0

    def add(self, block: Block, estimate: Estimate) -> None:
        decoded = estimate.status < Status.NOT_FINITE
        self.statuses.update(map(Status, estimate.status.tolist()))
        self.misfits.add(block.samples.flatten(1)[:, : self.misfits.frame.cells], estimate)
        self.expected_ber += float(estimate.expected_ber[decoded].sum())
        self.walks += int((estimate.linewidth_hz > 0).sum())
        self.linewidth_hz += float(estimate.linewidth_hz.sum())
        self.paths += int(estimate.paths.count.sum())
        if len(snrs := snr_db(block, estimate)[decoded]):
            self.snr_db = self.snr_db + float(snrs.sum())
            self.last_snr_db = float(snrs.mean())
        self.carrier_hz += sum(block.carrier_offset_hz or ())
        self.clock_ppm += sum(block.clock_offset_ppm or ())
        self.fields += int((estimate.is_field & (estimate.paths.count == 0)).sum())
        self.disturbed += int((estimate.interference_power > 0).sum())
        self.interference_share += float((10 ** (interference_db(block, estimate)[decoded] / 10)).sum())
        if estimate.crc_ok is not None:
            self.passed = (self.passed or 0) + int(estimate.crc_ok.sum())
        self.stepped += sum(block.stepped or ())
        if self.score:
            self.score.add(estimate.bits.numpy(), decoded.numpy())

    @property
    def decoded(self) -> int:
        return sum(count for status, count in self.statuses.items() if status.decoded)


def _offer_map(closing: Record, frame: Frame, block: Block, estimate: Estimate, first: int) -> None:
    """Keep the map of one frame: the first that fits, or until then the first that was decoded."""
    rank = estimate.fits.int() + (estimate.status < Status.NOT_FINITE)
    row = int(rank.argmax())
    held = closing.get("map")
    if frame.transmitters == 1 and rank[row] > (1 + held["fits"] if held else 0):
        picture = range_doppler_map(frame, block.samples[row].reshape(-1, frame.cells), estimate.bits[row])
        closing["map"] = {"frame": first + row, "fits": bool(estimate.fits[row])} | picture


class Reception(Job):
    """One recording on its way to results. `output` takes the payloads of `payload=-`, in place of standard output."""

    def __init__(self, config: Config, source: Named, output: BinaryIO | None = None) -> None:
        super().__init__(config, source)
        config = self.config
        self.receiver = decoder_of(config, self.frame, self.array)
        self.receiver.bits_only = not self.receiver.reports_targets
        self.closing = {"sample_rate": self.stream.step * self.frame.sample_rate} | self.closing
        self.sent = sent_bits(config, self.recording, self.frame) if self.frame.num_bits else None
        self.outputs = outputs_of(config, (".json", ".csv"))
        self.payloads = None
        if code := payload_code(config, self.receiver.coding, self.frame):
            name, overwrite = text("payload", config["payload"]), flag("overwrite", config["overwrite"])
            self.payloads = PayloadFiles(name, code.info_bits, overwrite, output)
            if self.payloads.path in self.outputs:
                raise InputError(f"out and payload both name {name}")
        self.summary = Summary(None if self.sent is None else Score(self.sent), Misfits(self.frame))

    def _add_pictures(self, block: Block, estimate: Estimate) -> None:
        """Each of them shows one frame."""
        frame = self.frame
        closing = self.closing
        first = self.summary.statuses.total()
        _offer_map(closing, frame, block, estimate, first)
        if "power_map" not in closing and estimate.is_field.any():
            closing["power_map"] = stored_power_map(frame, estimate, first)
        if "spectrogram" not in closing and estimate.interference_power.any():
            row = int(estimate.interference_power.argmax())
            closing["spectrogram"] = stored_spectrogram(frame, block, estimate, row, first)

    @using_threads(1)
    def _take(self, block: Block, estimate: Estimate, with_records: bool) -> list[Record]:
        if with_records:
            self._add_pictures(block, estimate)
        self.summary.add(block, estimate)
        self.summary.capped += int(self.receiver.at_the_cap(estimate).sum())
        if self.payloads and estimate.info_bits is not None:
            self.payloads.add(estimate.info_bits[estimate.crc_ok].numpy())
        return list(records(self.frame, block, estimate, self.transmitter)) if with_records else []

    def _is_behind(self) -> bool:
        return bool(self.live and self.live.behind_s > 0.25)

    def blocks(self, with_records: bool = True, bar: bool = False) -> Generator[list[Record], None, None]:
        """Decode it, and give each block's records as they come. The files in `out` are whole when this ends."""
        extra = columns_for(self.array, self.transmitter)
        with ExitStack() as stack:
            files = (result_writer(output, self.receiver.name, self.closing, extra) for output in self.outputs)
            writers = list(map(stack.enter_context, files))
            if self.live:
                stack.enter_context(self.live.running(self.stream, self.frame))
            pace = stack.enter_context(Pace(self.stream, self.frame, self.config["start"], bar))
            results = decoded_blocks(self.config, self.stream, self.receiver, self.sync, self.findings, self._is_behind)
            with suppress(GeneratorExit), contextlib.closing(results):  # A caller who has had enough gets whole files.
                for decoded in results:
                    found = self._take(*decoded, with_records or bool(writers)) if decoded else []
                    if decoded:
                        pace.reached(decoded[0])
                    for record, write in product(found, writers):
                        write(record)
                    yield found
            self.closing |= {"front_end": self.findings.found} if self.sync else {}
            self.closing |= {"stream": self.live.counts} if self.live else {}
        self.pace = str(pace)

    def warn(self) -> None:
        """Of all that casts doubt on the results."""
        summary = self.summary
        score = self.summary.score
        frames = self.summary.statuses.total()
        self.warn_of_the_source(frames)
        if score and score.bits and score.strangers:
            warn(f"the bits are for {len(score.sent)} frames, and {score.strangers} more were found that match none")
        if frames and (clipped := self.findings.found.get("clipped")):
            warn(f"{clipped:.1%} of the samples are clipped: lower the radio's gain")
        for status, count in summary.statuses.items():
            if not status.decoded:
                warn(f"{count} of {frames} frames were not decoded: {status.message}")
        if summary.capped:
            warn(
                f"{summary.capped} of {frames} frames use up receiver.max_paths={self.receiver.max_paths}, "
                "so their paths are not all there is: raise that"
            )
        if summary.passed == 0 and summary.expected_ber < _EASY_BER * summary.decoded:
            warn("the frames are clear, but none passes its CRC: check code.rate, target_rate, crc, scramble, standard")
        elif summary.passed is not None:
            if summary.passed < (1 - FEW_MISFITS) * summary.decoded:
                warn(f"{frames - summary.passed} of {frames} frames fail their CRC: check the SNR, frame and code")
        elif (misfits := summary.misfits.count) > FEW_MISFITS * summary.decoded:
            advice = summary.misfits.advice(self.stream, self.receiver.name)
            warn(f"the residual shows that the model does not fit {misfits} of {frames} frames: {advice}")
        suspect = score and score.errors >= SUSPECT_BER * score.bits and self.frame.pilot_energy and not self.live
        if (
            suspect
            and self.sent is not None
            and (slip := likely_slip(self.config, self.recording.antennas[0], self.frame, self.sent))
        ):
            warn(f"the first frames have a BER of {slip[1]:.2g} with these settings added: {' '.join(slip[0])}")

    def finish(self) -> None:
        """Raise what went wrong on the way, now that all results are saved."""
        if self.payloads:
            self.payloads.finish()
        if self.live:
            self.live.finish()


def _listened(job: Reception) -> Iterator[Record]:
    with contextlib.closing(job.blocks()) as blocks:
        while True:
            with using_threads(thread_count(job.config)):  # Not while the caller works.
                found = next(blocks, None)
            if found is None:
                break
            yield from map(as_plain, found)
    job.warn()
    job.finish()


def _reception(source: Named, settings: Mapping[str, Any]) -> Reception:
    config = config_for("receive", settings)
    if writes_lines(config):
        raise InputError("out=- is for the command: in Python, `listen` gives each frame as it comes")
    return Reception(config, source)


def listen(source: Named, **settings: Any) -> Iterator[Record]:
    """Each frame's result as soon as it is decoded, as under `frames` in the result of `receive`.

    Args:
        source: any iterable of complex blocks [n] or [A, n], or what `otfs-torch receive` takes.
        settings: the command's keys. Dotted ones go in as `**{"frame.M": 32}`.
    """
    return _listened(_reception(source, settings))


def receive(path: Named, **settings: Any) -> Record:
    """What `otfs-torch receive` finds in a recording, as its JSON result holds it. See `listen` for the arguments."""
    frames = list(_listened(job := _reception(path, settings)))
    return {"format": FORMAT, "receiver": job.receiver.name, "frames": frames} | job.closing
