"""`otfs-torch receive`: decode a file, and print a summary."""

import math
from collections.abc import Collection
from pathlib import Path

import numpy as np

from otfs_torch.commands.messages import say_if_assumed
from otfs_torch.config import Config
from otfs_torch.pipelines.receive import Reception


def _show(job: Reception) -> None:
    summary = job.summary
    frames, decoded, misfits = summary.statuses.total(), summary.decoded, summary.misfits.count
    counts = ", ".join(f"{count} {status.name.lower()}" for status, count in sorted(summary.statuses.items()))
    print(f"{frames} frames with {job.receiver.name}: {counts}" + f"; {misfits} do not fit" * bool(misfits))
    if job.sync:
        clock = f", clock {summary.clock_ppm / frames:+.1f} ppm" * job.sync.tracking
        print(f"front end: {job.findings}, carrier {summary.carrier_hz / frames:+.0f} Hz{clock}")
    if decoded:
        print(f"{summary.paths / decoded:.2f} paths a frame, mean received SNR {summary.snr_db / decoded:.1f} dB")
        print(f"expected BER {summary.expected_ber / decoded:.2e}")
    if summary.passed is not None:
        print(f"{summary.passed} of {frames} frames pass their CRC")
    if summary.fields:
        print(f"{summary.fields} frames were decoded as a field")
    if summary.disturbed:
        level = 10 * math.log10(summary.interference_share / summary.disturbed)
        handed = ", which went to robust" if job.fallback else ""
        print(f"interference in {summary.disturbed} frames{handed}: {level:+.1f} dB over the signal")
    if walks := summary.walks:
        print(f"phase noise in {walks} frames, with a mean linewidth of {summary.linewidth_hz / walks:.3g} Hz")
    if summary.stepped:
        print(f"the gain steps within {summary.stepped} frames, which are marked as not fitting")
    if (score := summary.score) and score.bits:
        print(f"{score.errors} bit errors in {score.bits} bits: BER {score.errors / score.bits:.2e}")
        if job.frame.transmitters > 1:
            each = np.split(score.by_bit, np.cumsum(job.frame.bits_of_each)[:-1])
            print("of each transmitter:", ", ".join(str(errors.sum()) for errors in each))
        if missed := score.missed(job.config["frames"] is None):
            print(f"{missed} of the sent frames were missed")
    print(f"decoding took {job.pace}")


def run(config: Config, path: Path, typed: Collection[str]) -> None:
    """Decode `path`, print a summary and write the files in `out`."""
    job = Reception(config, path, typed)
    job.run(bar=True)
    if job.summary.statuses:
        _show(job)
        say_if_assumed(job.closing)
    else:
        length = (job.stream.recorded or job.stream.signal).length
        sign = "preamble" if config["preamble"] else "frame's pilot"
        print(f"no frames found in {path}: nothing in its {length} samples looks like this {sign}")
    job.warn()
    for output in job.outputs:
        print("wrote", output)
    job.write_payload()
    if job.payload:
        print(f"wrote {job.payload}: {job.payload.stat().st_size} bytes, whose checksum holds")
