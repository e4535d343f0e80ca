"""What the tests of stored files share."""

import csv
from pathlib import Path

import numpy as np

COUNTS = ("snr_db", "frames", "bit_errors", "frame_errors", "detections", "false_alarms")
RUN = ["snr_db=[6,12]", "frames=20", "batch_size=5", "figures=[]"]


def counts(path):
    return [[row[key] for key in COUNTS] for row in csv.DictReader(Path(path).read_text().splitlines())]


def assert_replayed(path, earlier):
    """A replay has the same frames, and a receiver that may have become better."""
    for now, then in zip(counts(path), counts(earlier), strict=True):
        assert now[:2] == then[:2]
        (errors, _, found, _), (earlier_errors, _, earlier_found, _) = (map(int, row[2:]) for row in (now, then))
        assert errors <= 1.05 * earlier_errors + 2
        assert found >= 0.95 * earlier_found


def digest(values):
    """Shape, norm and a weighted sum, as the files `llr.json` hold them."""
    array = values.detach().numpy().astype(complex)
    total = (array.ravel() * np.cos(np.arange(array.size))).sum()
    return [*array.shape, float(np.linalg.norm(array)), total.real, total.imag]
