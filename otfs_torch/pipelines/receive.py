"""Decoding a file block by block."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

from otfs_torch.config import Config, thread_count
from otfs_torch.errors import InputError, text, warn
from otfs_torch.frontend.chain import Findings
from otfs_torch.pipelines.causes import Misfits
from otfs_torch.pipelines.decoding import Pace, decoded_blocks, decoder_of, fallback_of, outputs_of
from otfs_torch.pipelines.settings import config_for, receiver_in_place
from otfs_torch.pipelines.slips import SUSPECT_BER, likely_slip
from otfs_torch.pipelines.source import (
    assumes_carrier,
    front_end_of,
    payload_code,
    sent_bits,
    source_of,
    stream_of,
    transmitter_of,
)
from otfs_torch.receivers import Estimate, Status
from otfs_torch.receivers.fallback import at_the_cap
from otfs_torch.recordings import Block
from otfs_torch.recordings.payload import Assembly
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
from otfs_torch.support.files import atomic, check_output
from otfs_torch.support.threads import using_threads
from otfs_torch.waveform import Frame

_FEW_MISFITS = 0.25  # Fading, and the edges of a real channel's pulse, spoil some frames whatever the settings.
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
        self.snr_db += float(snr_db(block, estimate)[decoded].sum())
        self.carrier_hz += sum(block.carrier_offset_hz or ())
        self.clock_ppm += sum(block.clock_offset_ppm or ())
        self.fields += int(estimate.is_field.sum())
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
    row, held = int(rank.argmax()), closing.get("map")
    if frame.transmitters == 1 and rank[row] > (1 + held["fits"] if held else 0):
        picture = range_doppler_map(frame, block.samples[row].reshape(-1, frame.cells), estimate.bits[row])
        closing["map"] = {"frame": first + row, "fits": bool(estimate.fits[row])} | picture


class Reception:
    """One recording on its way to results. `typed` are the keys that the user gave."""

    def __init__(self, config: Config, path: Path, typed: Collection[str]) -> None:
        config, self.recording, self.frame, self.array = source_of(config, path, typed)
        if self.frame.transmitters > 1:
            config = {**config, "receiver": receiver_in_place("diffuse", config, typed)}
        self.config = config
        self.receiver, self.transmitter = decoder_of(config, self.frame, self.array), transmitter_of(config, self.array)
        self.fallback = fallback_of(config, self.receiver, typed)
        self.stream, self.sync = stream_of(config, self.recording, self.frame), front_end_of(config)
        self.closing: Record = {"sample_rate": self.stream.step * self.frame.sample_rate}
        self.closing |= (
            {"assumed_carrier_hz": self.frame.carrier_frequency} if assumes_carrier(self.recording, typed) else {}
        )
        self.closing |= {} if self.transmitter is None else {"transmitter_m": self.transmitter.tolist()}
        self.sent = sent_bits(config, self.recording, self.frame) if self.frame.num_bits else None
        self.outputs, self.findings, self.pace = outputs_of(config, (".json", ".csv")), Findings(), ""
        self.payload, self.assembly = None, None
        if code := payload_code(config, self.receiver.coding, self.frame):
            self.payload, self.assembly = check_output(text("payload", config["payload"])), Assembly(code.info_bits)
            if self.payload in self.outputs:
                raise InputError(f"out and payload both name {self.payload}")
        self.summary = Summary(None if self.sent is None else Score(self.sent), Misfits(self.frame))

    def run(self, *takers: Callable[[Record], None], bar: bool = False) -> None:
        """Decode it, hand each frame's record to the `takers`, and write the files in `out`."""
        frame, summary, closing = self.frame, self.summary, self.closing
        extra = columns_for(self.array, self.transmitter)
        with ExitStack() as stack, torch.inference_mode():
            files = (result_writer(output, self.receiver.name, closing, extra) for output in self.outputs)
            writers = [*map(stack.enter_context, files), *takers]
            pace = stack.enter_context(Pace(self.stream, frame, self.config["start"], bar))
            for block, estimate in decoded_blocks(
                self.config, self.stream, self.receiver, self.sync, self.findings, self.fallback
            ):
                if writers:
                    for record in records(frame, block, estimate, self.transmitter):
                        for write in writers:
                            write(record)
                    _offer_map(closing, frame, block, estimate, summary.statuses.total())
                    if "power_map" not in closing and estimate.is_field.any():
                        closing["power_map"] = stored_power_map(frame, estimate, summary.statuses.total())
                    if "spectrogram" not in closing and estimate.interference_power.any():
                        row = int(estimate.interference_power.argmax())
                        closing["spectrogram"] = stored_spectrogram(
                            frame, block, estimate, row, summary.statuses.total()
                        )
                summary.add(block, estimate)
                if self.assembly and estimate.info_bits is not None:
                    self.assembly.add(
                        estimate.info_bits[estimate.fits if estimate.crc_ok is None else estimate.crc_ok].numpy()
                    )
                summary.capped += int(at_the_cap(self.receiver, estimate).sum())
                pace.reached(block)
            closing |= {"front_end": self.findings.found} if self.sync else {}
        self.pace = str(pace)

    def warn(self) -> None:
        """Of all that casts doubt on the results."""
        summary, score, frames = self.summary, self.summary.score, self.summary.statuses.total()
        if score and score.bits and score.strangers:
            warn(f"the bits are for {len(score.sent)} frames, and {score.strangers} more were found that match none")
        if frames and (clipped := self.findings.found.get("clipped")):
            warn(f"{clipped:.1%} of the samples are clipped: lower the radio's gain")
        for status, count in summary.statuses.items():
            if not status.decoded:
                warn(f"{count} of {frames} frames were not decoded: {status.message}")
        if summary.capped:
            outcome = f"{summary.fields} were decoded as a field" if self.fallback else "try receiver=diffuse"
            warn(
                f"{summary.capped} of {frames} frames use up receiver.max_paths={self.receiver.max_paths}, "
                f"so their paths are not all there is: {outcome}"
            )
        if summary.passed == 0 and summary.expected_ber < _EASY_BER * summary.decoded:
            warn(
                "the frames are clear, but none passes its CRC: check code.rate, code.crc, code.scramble and code.standard"
            )
        elif summary.passed is not None:
            if summary.passed < (1 - _FEW_MISFITS) * summary.decoded:
                warn(f"{frames - summary.passed} of {frames} frames fail their CRC: check the SNR, frame and code")
        elif (misfits := summary.misfits.count) > _FEW_MISFITS * summary.decoded:
            advice = summary.misfits.advice(self.stream, self.receiver.name)
            warn(f"the residual shows that the model does not fit {misfits} of {frames} frames: {advice}")
        suspect = score and score.errors >= SUSPECT_BER * score.bits and self.frame.pilot_energy
        if (
            suspect
            and self.sent is not None
            and (slip := likely_slip(self.config, self.recording.antennas[0], self.frame, self.sent))
        ):
            warn(f"the first frames have a BER of {slip[1]:.2g} with these settings added: {' '.join(slip[0])}")

    def write_payload(self) -> None:
        """If one was asked for. It is an error unless it is whole."""
        if self.payload and self.assembly:
            data = self.assembly.whole()
            with atomic(self.payload) as scratch:
                scratch.write_bytes(data)


def receive(path: str | Path, **settings: Any) -> Record:
    """What `otfs-torch receive` finds in a recording, as its JSON result holds it.

    Args:
        settings: the command's keys. Dotted ones go in as `**{"frame.M": 32}`.
    """
    (config, typed), frames = config_for("receive", settings), list[Record]()
    with using_threads(thread_count(config)):
        job = Reception(config, Path(path).expanduser(), typed)
        job.run(lambda record: frames.append(as_plain(record)))
        job.warn()
        job.write_payload()
    return {"format": FORMAT, "receiver": job.receiver.name, "frames": frames} | job.closing
