"""`otfs-torch receive`: decode a file, and print a summary."""

import math
import sys
from contextlib import closing, nullcontext
from pathlib import Path

import numpy as np

from otfs_torch.commands.messages import say_if_assumed
from otfs_torch.commands.streaming import Lines, StatusLine, lines_of
from otfs_torch.config import Config
from otfs_torch.pipelines.receive import Reception, Summary


def _show(job: Reception) -> None:
    summary = job.summary
    frames = summary.statuses.total()
    decoded = summary.decoded
    misfits = summary.misfits.count
    counts = ", ".join(f"{count} {status.name.lower()}" for status, count in sorted(summary.statuses.items()))
    print(f"{frames} frames with {job.receiver.name}: {counts}" + (f"; {misfits} do not fit" if misfits else ""))
    if job.sync:
        clock = f", clock {summary.clock_ppm / frames:+.1f} ppm" if job.sync.tracking else ""
        print(f"front end: {job.findings}, carrier {summary.carrier_hz / frames:+.0f} Hz{clock}")
    if decoded:
        print(f"{summary.paths / decoded:.2f} paths a frame, mean received SNR {summary.snr_db / decoded:.1f} dB")
        print(f"expected BER {summary.expected_ber / decoded:.2e}")
    if summary.passed is not None:
        print(f"{summary.passed} of {frames} frames pass their CRC")
    if summary.fields:
        reason = ", as several transmitters send them" if job.frame.transmitters > 1 else ""
        print(f"{summary.fields} frames were decoded as a field{reason}, and report no targets")
    if summary.disturbed:
        level = 10 * math.log10(summary.interference_share / summary.disturbed)
        print(f"interference in {summary.disturbed} frames: {level:+.1f} dB over the signal")
    if walks := summary.walks:
        print(f"phase noise in {walks} frames, with a mean linewidth of {summary.linewidth_hz / walks:.3g} Hz")
    if summary.stepped:
        print(f"the gain steps within {summary.stepped} frames, which are marked as not fitting")
    if (score := summary.score) and score.bits:
        print(f"{score.errors} bit errors in {score.bits} bits: BER {score.errors / score.bits:.2e}")
        if job.frame.transmitters > 1:
            each = np.split(score.by_bit, np.cumsum(job.frame.bits_of_each)[:-1])
            print("of each transmitter:", ", ".join(str(errors.sum()) for errors in each))
        if missed := score.missed(not job.config["start"], job.config["frames"] is None):
            print(f"{missed} of the sent frames were missed")
    if not job.live:  # Its time is mostly that of waiting.
        print(f"decoding took {job.pace}")


def _status(summary: Summary) -> str:
    words = [f"{summary.statuses.total()} frames"]
    if summary.passed is not None:
        words.append(f"{summary.passed} pass their CRC")
    if summary.decoded:
        words.append(f"SNR {summary.last_snr_db:.1f} dB")
    return ", ".join(words)


def _decode(job: Reception, lines: Lines) -> None:
    status = StatusLine(job.live)
    signals = job.live.ended_by_signals() if job.live else nullcontext()
    with signals, closing(job.blocks(bool(lines.output), bar=True)) as blocks:
        for records in blocks:
            if not lines.write(records):
                break
            status.show(_status(job.summary))
    status.show(_status(job.summary), now=True)


def run(config: Config, source: Path | str) -> None:
    """Decode a file or a live source, print a summary and write the files in `out`."""
    standard_output = getattr(sys.stdout, "buffer", None)
    with lines_of(config) as lines:
        _decode(job := Reception(config, source, standard_output), lines)
        if job.summary.statuses:
            _show(job)
            say_if_assumed(job.closing)
        else:
            length = job.live.tape.length if job.live else (job.stream.recorded or job.stream.signal).length
            sign = "preamble" if config["preamble"] else "frame's pilot"
            reason = (
                f"nothing in its {length} samples looks like this {sign}"
                if job.sync and length
                else f"it had {length} samples"
            )
            print(f"no frames found in {source}: {reason}")
        job.warn()
        for output in job.outputs:
            print("wrote", output)
        try:
            job.finish()
        finally:
            for path, size in job.payloads.written.values() if job.payloads else ():
                print(f"wrote {path}: {size} bytes, whose checksum holds")
