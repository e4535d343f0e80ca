"""Joining detections into tracks, with Stone Soup."""

from collections import deque
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from importlib.util import find_spec
from typing import Any

import numpy as np

from otfs_torch.errors import positive
from otfs_torch.sensing.report import Record

_EPOCH = datetime(2000, 1, 1)
_GATE = 4.0  # A detection joins a track if it is within this many deviations of the prediction.
_MISSES = 3  # A track ends when it has not been seen for so many intervals' time.
_MODEL_ERROR = 1.5  # A factor on the deviations, for targets that are no points.


def can_track() -> bool:
    """Whether Stone Soup is installed."""
    return find_spec("stonesoup") is not None


class Tracker:
    """A Kalman filter on range and range rate for each track, and the nearest detections by a global assignment.

    A track gets its number at its second detection.

    Args:
        period_s: the length of an interval.
        acceleration_mps2: by how much a bistatic range rate typically changes in a second.

    Attributes:
        tracks: a summary of each track that has a number.
    """

    def __init__(self, period_s: float, acceleration_mps2: float = 5.0) -> None:
        from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
        from stonesoup.hypothesiser.distance import DistanceHypothesiser
        from stonesoup.measures import Mahalanobis
        from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
        from stonesoup.predictor.kalman import KalmanPredictor
        from stonesoup.updater.kalman import KalmanUpdater

        noise = positive("acceleration_mps2", acceleration_mps2) ** 2 * period_s
        predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(noise)]))
        self._updater = KalmanUpdater(None)
        self._patience = (_MISSES + 0.5) * period_s
        self._associator = GNNWith2DAssignment(DistanceHypothesiser(predictor, self._updater, Mahalanobis(), _GATE))
        self._live: dict[Any, tuple[float, Record]] = {}  # Each track's last detection, with its time.
        self.tracks: list[Record] = []

    def _update(self, interval: Record) -> None:
        from stonesoup.models.measurement.linear import LinearGaussian
        from stonesoup.types.detection import Detection
        from stonesoup.types.state import GaussianState
        from stonesoup.types.track import Track

        now = interval["time_s"]
        seen = {}
        stamp = _EPOCH + timedelta(seconds=now)
        for found in interval["detections"]:
            covariance = np.diag((_MODEL_ERROR * np.array([found["range_std_m"], found["range_rate_std_mps"]])) ** 2)
            model = LinearGaussian(2, (0, 1), covariance)
            seen[Detection([found["range_m"], found["range_rate_mps"]], stamp, model)] = found
        self._live = {track: last for track, last in self._live.items() if 0 < now - last[0] < self._patience}
        pairs = self._associator.associate(set(self._live), set(seen), stamp) if self._live and seen else {}
        for track in [track for track in self._live if pairs.get(track)]:
            track.states[:] = [self._updater.update(pairs[track])]  # No history, so that memory stays flat.
            self._extend(track, now, seen.pop(pairs[track].measurement))
        for detection, found in seen.items():
            state = GaussianState(detection.state_vector, detection.measurement_model.covar(), stamp)
            self._live[Track([state])] = now, found

    def _extend(self, track: Any, now: float, found: Record) -> None:
        then, last = self._live[track]
        if last["track"] is None:
            last["track"] = len(self.tracks)
            self.tracks.append({"id": last["track"], "first_s": then, "last_s": then, "detections": 1})
        found["track"] = last["track"]
        summary = self.tracks[last["track"]]
        summary |= {"last_s": now, "detections": summary["detections"] + 1}
        self._live[track] = now, found

    def __call__(self, intervals: Iterable[Record], at_once: bool = False) -> Iterator[Record]:
        """The `intervals` with each detection's `track`. Each is held back until that can no longer change.

        `at_once` holds none back, so the first detection of a track has no number yet.
        """
        held: deque[Record] = deque()
        for interval in intervals:
            self._update(interval)
            held.append(interval)
            while held and (at_once or abs(interval["time_s"] - held[0]["time_s"]) >= self._patience):
                yield held.popleft()
        yield from held
