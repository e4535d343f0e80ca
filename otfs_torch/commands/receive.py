"""`otfs-torch receive`: decode a file block by block."""

import dataclasses
from collections import Counter
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path

import torch

from otfs_torch.commands.causes import Misfits
from otfs_torch.commands.decoding import Pace, decoded_blocks, decoder_of, outputs_of
from otfs_torch.commands.slips import SUSPECT_BER, likely_slip
from otfs_torch.commands.source import front_end_of, sent_bits, source_of, stream_of, transmitter_of
from otfs_torch.config import Config
from otfs_torch.errors import warn
from otfs_torch.frontend import FrontEnd
from otfs_torch.receivers import Estimate, Status
from otfs_torch.recordings import Block, Stream
from otfs_torch.recordings.result_file import Record, columns_for, range_doppler_map, records, result_writer, snr_db
from otfs_torch.recordings.scoring import Score
from otfs_torch.waveform import Frame

_FEW_MISFITS = 0.25  # Fading, and the edges of a real channel's pulse, spoil some frames whatever the settings.


@dataclasses.dataclass
class _Summary:
    """Counts over the blocks of one file."""

    score: Score | None
    misfits: Misfits
    statuses: Counter[Status] = dataclasses.field(default_factory=Counter)
    paths: int = 0
    expected_ber: float = 0.0
    walks: int = 0
    linewidth_hz: float = 0.0
    stepped: int = 0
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
        self.stepped += sum(block.stepped or ())
        if self.score:
            self.score.add(estimate.bits.numpy(), decoded.numpy())

    def show(self, receiver: str, front_end: FrontEnd | None, stream: Stream, to_the_end: bool) -> None:
        frames, decoded = self.statuses.total(), sum(n for status, n in self.statuses.items() if status.decoded)
        counts = ", ".join(f"{count} {status.name.lower()}" for status, count in sorted(self.statuses.items()))
        misfits = self.misfits.count
        print(f"{frames} frames with {receiver}: {counts}" + f"; {misfits} do not fit" * bool(misfits))
        if front_end:
            clock = f", clock {self.clock_ppm / frames:+.1f} ppm" * front_end.tracking
            print(f"front end: {front_end.describe()}, carrier {self.carrier_hz / frames:+.0f} Hz{clock}")
        if decoded:
            print(f"{self.paths / decoded:.2f} paths a frame, mean received SNR {self.snr_db / decoded:.1f} dB")
            print(f"expected BER {self.expected_ber / decoded:.2e}")
        if self.walks:
            print(
                f"phase noise in {self.walks} frames, with a mean linewidth of {self.linewidth_hz / self.walks:.3g} Hz"
            )
        if self.stepped:
            print(f"the gain steps within {self.stepped} frames, which are marked as not fitting")
        if (score := self.score) and score.bits:
            print(f"{score.errors} bit errors in {score.bits} bits: BER {score.errors / score.bits:.2e}")
            if missed := score.missed(to_the_end):
                print(f"{missed} of the sent frames were missed")
            if score.strangers:
                warn(
                    f"the bits are for {len(score.sent)} frames, and {score.strangers} more were found that match none"
                )
        if front_end and front_end.found["clipped"]:
            warn(f"{front_end.found['clipped']:.1%} of the samples are clipped: lower the radio's gain")
        for status, count in self.statuses.items():
            if not status.decoded:
                warn(f"{count} of {frames} frames were not decoded: {status.message}")
        if misfits > _FEW_MISFITS * decoded:
            advice = self.misfits.advice(stream, receiver)
            warn(f"the residual shows that the model does not fit {misfits} of {frames} frames: {advice}")


def _offer_map(closing: Record, frame: Frame, block: Block, estimate: Estimate, first: int) -> None:
    """Keep the map of one frame: the first that fits, or until then the first that was decoded."""
    rank = estimate.fits.int() + (estimate.status < Status.NOT_FINITE)
    row, held = int(rank.argmax()), closing.get("map")
    if rank[row] > (1 + held["fits"] if held else 0):
        picture = range_doppler_map(frame, block.samples[row].reshape(-1, frame.cells), estimate.bits[row])
        closing["map"] = {"frame": first + row, "fits": bool(estimate.fits[row])} | picture


def run(config: Config, path: Path, typed: Collection[str]) -> None:
    """Decode `path`, print a summary and write the files in `out`."""
    recording, frame, array = source_of(config, path, typed)
    receiver, transmitter = decoder_of(config, frame, array), transmitter_of(config, array)
    stream, sync = stream_of(config, recording, frame), front_end_of(config)
    closing: Record = {"sample_rate": stream.step * frame.sample_rate}
    closing |= {} if transmitter is None else {"transmitter_m": transmitter.tolist()}
    sent, outputs = (
        sent_bits(config, recording, frame) if frame.num_bits else None,
        outputs_of(config, (".json", ".csv")),
    )
    summary = _Summary(None if sent is None else Score(sent), Misfits(frame))
    extra = columns_for(array, transmitter)
    with ExitStack() as stack, torch.inference_mode():
        writers = [stack.enter_context(result_writer(output, receiver.name, closing, extra)) for output in outputs]
        pace = stack.enter_context(Pace(stream, frame, config["start"]))
        for block, estimate in decoded_blocks(config, stream, receiver, sync):
            if writers:
                for record in records(frame, block, estimate, transmitter):
                    for write in writers:
                        write(record)
                _offer_map(closing, frame, block, estimate, summary.statuses.total())
            summary.add(block, estimate)
            pace.reached(block)
        closing |= {"front_end": sync.found} if sync else {}
    if summary.statuses:
        summary.show(receiver.name, sync or None, stream, config["frames"] is None)
        print(f"decoding took {pace}")
    else:
        length, sign = (stream.recorded or stream.signal).length, "preamble" if config["preamble"] else "frame's pilot"
        print(f"no frames found in {path}: nothing in its {length} samples looks like this {sign}")
    suspect = summary.score and summary.score.errors >= SUSPECT_BER * summary.score.bits and frame.pilot_energy
    if suspect and sent is not None and (slip := likely_slip(config, recording.antennas[0], frame, sent)):
        warn(f"the first frames have a BER of {slip[1]:.2g} with these settings added: {' '.join(slip[0])}")
    for output in outputs:
        print("wrote", output)
