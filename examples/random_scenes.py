"""`sense` on random scenes that are not tidy: python random_scenes.py [SCENES] [FIRST_SEED].

The direct path is up to 20 dB under the clutter. Movers are from 45 dB under it to 6 dB over it, inside and outside the
window, steady or swinging. The samples are rounded to 16 bits.
"""

import contextlib
import io
import json
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import otfs_torch as ot
from otfs_torch.cli import main

FRAME, FRAMES, TRANSMITTER = ot.load_frame("radar"), 32, np.array([500.0, 300.0])
METRES, SPEED = FRAME.wave_speed / FRAME.sample_rate, FRAME.wavelength * FRAME.sample_rate / (FRAMES * FRAME.length)


def at_range(rng: np.random.Generator, bins: float) -> tuple[np.ndarray, np.ndarray]:
    """A place whose echo is so many bins late, and the velocity that lengthens its way by 1 m/s."""
    toward = np.array([np.cos(angle := rng.uniform(-1.2, 1.2)), np.sin(angle)])
    way = bins * METRES + np.hypot(*TRANSMITTER)
    place = toward * (way**2 - TRANSMITTER @ TRANSMITTER) / (2 * (way - toward @ TRANSMITTER))
    normal = toward + (place - TRANSMITTER) / np.hypot(*(place - TRANSMITTER))
    return place, normal / (normal @ normal)


def random_scene(seed: int) -> dict:
    rng = np.random.default_rng(seed)
    clutter_db, targets = rng.uniform(-10, 20), []
    levels = clutter_db - np.array([0, *rng.uniform(3, 15, 2)])
    walls = [{"position_m": at_range(rng, rng.uniform(0.8, 4))[0].tolist(), "level_db": level} for level in levels]
    for cells in rng.permutation([-16, -10, -4, 4, 10, 16])[: rng.integers(1, 4)]:
        place, unit = at_range(rng, rng.uniform(0.8, 6))
        target = {"position_m": place.tolist(), "velocity_mps": (unit * (cells + rng.uniform(-1, 1)) * SPEED).tolist()}
        targets.append(target | {"level_db": rng.uniform(-45, 6), "swing_db": 3.0 * (rng.random() < 0.3)})
    scene = {"transmitter_m": TRANSMITTER.tolist(), "snr_db": 24 - max(clutter_db, 0) / 2, "reflectors": walls}
    return scene | {"targets": targets, "oscillator": {"carrier_offset_hz": -2400, "clock_ppm": 5, "linewidth_hz": 20}}


def score(scene: dict, seed: int = 0) -> Counter:
    """Of the targets in the window and 18 dB over the floor, and of the loud false ones that came with no warning."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Path(folder, "scene.yaml").write_text(json.dumps(scene))
        words = f"scene={folder}/scene.yaml", "frame=radar", f"frames={FRAMES}", f"seed={seed}", "datatype=ci16_le"
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            main(["transmit", f"{folder}/a.sigmf-meta", *words])
        result = ot.sense(f"{folder}/a.sigmf-meta", sync=True, integrate=FRAMES, track=False, maps=False)
        truths = json.loads(Path(folder, "a.truth.json").read_text())["targets"]
    found, counts = [one for interval in result["intervals"] for one in interval["detections"]], Counter(scenes=1)
    for truth in truths:
        place, rate = np.mean(truth["range_m"]), np.mean(truth["range_rate_mps"])
        near = [d for d in found if abs(d["range_m"] - place) < METRES and abs(d["range_rate_mps"] - rate) < SPEED]
        found = [one for one in found if one not in near[:1]]
        over_db = truth["level_db"] + scene["snr_db"] + 10 * np.log10(FRAMES * FRAME.cells)
        if over_db >= 18 and place <= FRAME.delay_window[1] * METRES:
            counts.update(targets=1, found=bool(near))
    loud = any(one["snr_db"] > 20 for one in found)
    counts.update(warned=bool(caught), false_unwarned=loud and not caught)
    return counts


if __name__ == "__main__":
    count, first = (int(word) for word in [*sys.argv[1:], *["100", "1000"][len(sys.argv) - 1 :]])
    print(dict(sum((score(random_scene(seed), seed) for seed in range(first, first + count)), Counter())))
