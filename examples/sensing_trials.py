"""False alarms, detections and errors of `sense` on simulated streets.

python examples/sensing_trials.py [ANTENNAS [INTERVALS]]
"""

import contextlib
import io
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

import otfs_torch as ot
from otfs_torch.cli import main
from otfs_torch.sensing import SceneScore

FRAME, INTEGRATE = ot.load_frame("radar"), 32
GAIN_DB = 10 * np.log10(INTEGRATE * FRAME.length)
SPREAD = ["frame=spread", "frame.M=32", "frame.band=centred", "frame.prefix=8", "frame.delay_pulse=rrc"]
SPREAD += ["frame.carrier_frequency=5.8e9", "frame.delay_window=[-0.5,4.5]"]


def trial(folder, antennas, intervals, snr_db, target_db, linewidth_hz, words=(), **settings):
    """The score, and the mean SNR of the detections. Each target is `target_db` over the integrated noise."""
    level = target_db and target_db - snr_db - GAIN_DB - 10 * np.log10(antennas)
    scene = [f"scene.targets.{n}.level_db={level}" for n in range(3)] if target_db else ["scene.targets=[]"]
    scene += ["scene.array=null" if antennas == 1 else f"scene.array.elements={antennas}", f"scene.snr_db={snr_db}"]
    scene += [
        f"scene.oscillator.linewidth_hz={linewidth_hz}",
        f"frames={intervals * INTEGRATE}",
        f"seed={linewidth_hz + 7}",
    ]
    path = Path(folder, "a.sigmf-meta")
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(["transmit", str(path), "scene=street", *scene, *words]) == 0
    result = ot.sense(path, sync=True, integrate=INTEGRATE, maps=False, track=False, **settings)
    score = SceneScore(FRAME, json.loads(path.with_suffix(".truth.json").read_text()))
    for interval in result["intervals"]:
        score.add(interval)
    return score, np.mean([d["snr_db"] for one in result["intervals"] for d in one["detections"]] or [np.nan])


def report(title, score, snr_db):
    ratios = {name: round((total / score.found) ** 0.5, 2) for name, total in score.normalised.items()}
    found = f"{score.found} of {score.sightings} found at {snr_db:.1f} dB, {score.false} false"
    print(f"{title}: {found}; errors over deviations {ratios}", flush=True)


if __name__ == "__main__":
    antennas, intervals = (int(word) for word in [*sys.argv[1:], *["1", "40"][len(sys.argv) - 1 :]])
    with tempfile.TemporaryDirectory() as folder:
        for linewidth in (0, 10, 100):
            score, _ = trial(folder, antennas, intervals, 24, None, linewidth, false_alarm=0.5)
            print(f"{linewidth} Hz: {score.false} false alarms, and {0.5 * score.intervals:g} are stated", flush=True)
        report("15 dB", *trial(folder, antennas, intervals, 24, 15, 20))
        report("30 dB", *trial(folder, antennas, intervals // 2, 24, 30, 20))
        report("the spread frame", *trial(folder, antennas, intervals // 2, 24, 20, 20, SPREAD))
        noisy = 7.5 - 10 * np.log10(antennas)  # About 1% of the bits are then wrong.
        report("wrong bits", *trial(folder, antennas, intervals // 2, noisy, 20, 20))
        report("known bits", *trial(folder, antennas, intervals // 2, noisy, 20, 20, bits=Path(folder, "a.bits.txt")))
