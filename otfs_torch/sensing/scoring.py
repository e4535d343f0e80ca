"""Holding detections to the truth of a scene."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from otfs_torch.sensing.report import Record
from otfs_torch.waveform import Frame

_QUANTITIES = {"range_m": "range_std_m", "range_rate_mps": "range_rate_std_mps", "azimuth_deg": "azimuth_std_deg"}
_WORDS = {"range_m": "{:.3g} m in range", "range_rate_mps": "{:.3g} m/s", "azimuth_deg": "{:.3g} degrees"}
_WORDS |= {"position_m": "{:.3g} m in position"}


class SceneScore:
    """A detection is of a target if it lies within a resolution cell of it.

    Args:
        truth: `time_s`, and `targets` with `range_m`, `range_rate_mps` and perhaps `azimuth_deg` and `position_m` then.

    Attributes:
        sightings, found, false, intervals: the counts so far.
        squares, normalised: the sums of the squared errors by name, and of those over their variances.
    """

    def __init__(self, frame: Frame, truth: Mapping[str, Any]) -> None:
        self.frame = frame
        self.times = np.array(truth["time_s"], float).reshape(-1)
        self.targets = [
            {name: np.array(target[name], float).reshape(len(self.times), -1) for name in _WORDS if name in target}
            for target in truth["targets"]
        ]
        if not len(self.times) or not all(target.keys() >= {"range_m", "range_rate_mps"} for target in self.targets):
            raise ValueError("each target needs range_m and range_rate_mps at each time_s")
        self.sightings = self.found = self.false = self.intervals = 0
        self.squares: dict[str, float] = defaultdict(float)
        self.normalised: dict[str, float] = defaultdict(float)

    def _at(self, time_s: float) -> list[dict[str, np.ndarray]]:
        return [
            {
                name: np.array([np.interp(time_s, self.times, part) for part in values.T])
                for name, values in target.items()
            }
            for target in self.targets
        ]

    def add(self, interval: Record) -> None:
        """Score one interval of a result."""
        truths = self._at(interval["time_s"])
        detections = interval["detections"]
        cells = {"range_m": self.frame.delay_resolution * self.frame.wave_speed}
        cells["range_rate_mps"] = self.frame.wavelength / interval["duration_s"]
        apart = [
            [max(abs(d[key] - t[key][0]) / size for key, size in cells.items()) for d in detections] for t in truths
        ]
        distance = np.reshape(apart, (len(truths), len(detections))).clip(max=1)
        pairs = [
            (truths[i], detections[j])
            for i, j in zip(*linear_sum_assignment(distance), strict=True)
            if distance[i, j] < 1
        ]
        self.intervals, self.sightings = self.intervals + 1, self.sightings + len(truths)
        self.found, self.false = self.found + len(pairs), self.false + len(detections) - len(pairs)
        for truth, detection in pairs:
            for name in truth.keys() & detection.keys():
                error = detection[name] - truth[name]
                square = float(np.sum(((error + 180) % 360 - 180 if name == "azimuth_deg" else error) ** 2))
                self.squares[name] += square
                if name in _QUANTITIES:
                    self.normalised[name] += square / detection[_QUANTITIES[name]] ** 2

    def lines(self) -> list[str]:
        """The score in words."""
        rate = f" ({self.found / self.sightings:.0%})" if self.sightings else ""
        counts = f"against the truth: {self.found} of {self.sightings} sightings{rate}, {self.false} false alarms"
        errors = [
            words.format((self.squares[k] / self.found) ** 0.5) for k, words in _WORDS.items() if k in self.squares
        ]
        return [counts, f"RMS errors: {', '.join(errors)}"] if errors else [counts]
