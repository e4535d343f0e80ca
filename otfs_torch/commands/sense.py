"""`otfs-torch sense`: the moving targets in a burst, interval by interval."""

import json
from contextlib import nullcontext
from pathlib import Path

from otfs_torch.commands.messages import say, say_if_assumed
from otfs_torch.commands.streaming import Lines, StatusLine, lines_of
from otfs_torch.config import Config
from otfs_torch.errors import text
from otfs_torch.pipelines.sense import Sensing, sensed
from otfs_torch.recordings.result_file import Record
from otfs_torch.recordings.sense_file import truth_path
from otfs_torch.sensing.interval import FEWEST_FRAMES
from otfs_torch.sensing.scoring import SceneScore
from otfs_torch.support.files import read_text, reading
from otfs_torch.waveform import Frame

_SHOWN = 12  # Detections that are printed.


def _score_of(config: Config, path: Path, frame: Frame) -> SceneScore | None:
    """For the config's `truth`, or for that of a scene beside the recording."""
    truth = truth_path(path) if config["truth"] is None else Path(text("truth", config["truth"]))
    if config["truth"] is None and not truth.is_file():
        return None
    with reading(truth, "the truth of a scene"):
        stored = json.loads(read_text(truth))
        return None if config["truth"] is None and "targets" not in stored else SceneScore(frame, stored)


def _line(interval: Record, found: Record) -> str:
    words = "{time_s:9.3f} s {range_m:9.4g} m {range_rate_mps:+9.4g} m/s {snr_db:5.1f} dB".format_map(interval | found)
    words += f" {found['azimuth_deg']:+6.1f} degrees" if "azimuth_deg" in found else ""
    words += f"  {len(found['parts'])} parts" if "parts" in found else ""
    words += "  past the window" if found.get("past_window") else ""
    return words + ("" if found["track"] is None else f"  track {found['track']}")


def run(config: Config, source: Path | str) -> None:
    """Sense a file or a live source, print a summary and write the files in `out`."""
    with lines_of(config) as lines:
        _sense(Sensing(config, source, bar=True), lines)


def _sense(job: Sensing, lines: Lines) -> None:
    path = job.recording.path
    status = StatusLine(job.live)
    score = _score_of(job.config, path, job.frame)
    counts = [0, 0]
    slowest = float("inf")
    linewidth = 0.0
    job.on_progress = lambda: status.show(f"{job.frames} frames, {counts[1]} detections in {counts[0]} intervals")

    def take(interval: Record) -> bool:
        nonlocal slowest, linewidth
        for found in interval["detections"][: None if job.live else max(_SHOWN - counts[1], 0)]:
            say(_line(interval, found))
        counts[:] = counts[0] + 1, counts[1] + len(interval["detections"])
        slowest = min(slowest, interval["slowest_mps"])
        linewidth = linewidth + interval["linewidth_hz"]
        if score:
            score.add(interval)
        return lines.write([interval])

    with job.live.ended_by_signals() if job.live else nullcontext():
        written = sensed(job, take)
    if not counts[0]:
        print(
            f"nothing to sense in {path}: of its {job.frames} frames, no {FEWEST_FRAMES} in one interval were decoded"
        )
    else:
        tracks = f", {len(job.tracker.tracks)} tracks" if job.tracker else ""
        print(f"{counts[1]} detections in {counts[0]} intervals{tracks}; {job.used} of {job.frames} frames were used")
        print(f"the slowest visible target has {slowest:.2g} m/s; the linewidth is {linewidth / counts[0]:.1f} Hz")
        print(*score.lines() if score else (), *[] if job.live else [f"it took {job.pace}"], sep="\n")
    say_if_assumed(job.closing)
    if job.wants_tracks and not job.tracker:
        print("for tracks, install Stone Soup: pip install 'otfs-torch[track]'")
    for output in written:
        print("wrote", output)
