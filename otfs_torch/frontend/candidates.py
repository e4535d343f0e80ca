"""The starts and carriers at which a burst may lie, with the evidence for each that takes no decoding.

Most pilots look the same some subcarrier spacings higher, some blocks later, or both. Each peak of the pilot's
ambiguity function is therefore a candidate. Starts are in bins, offsets in Doppler bins, and evidence in nats.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from otfs_torch.frontend import survey
from otfs_torch.frontend.pilots import PilotDetector
from otfs_torch.frontend.signal import Signal

MARGIN = 15.0  # A candidate has to be this much likelier than the next, or the burst is in doubt.
_SPACINGS = 4.5  # Carriers are searched this far to each side of every guess.
_LEAST_PEAK = 0.35  # Of the highest. Fading, data and noise make equal peaks differ by less.


@dataclass(frozen=True)
class Candidate:
    """With the `evidence` of pilot and prefix, that of the `band`, and a `favour` for where a burst is expected."""

    start: float
    offset: float
    evidence: float = 0.0
    band: float = 0.0
    favour: float = 0.0

    @property
    def prior(self) -> float:
        return self.evidence + self.band + self.favour


class Band:
    """How well the frame's band covers the spectrum of a burst's `samples`, by the carrier's offset from `origin`."""

    def __init__(self, samples: np.ndarray, detector: PilotDetector, step: float, origin: float, near: float) -> None:
        frame = detector.frame
        used = survey.occupancy(frame)
        level = survey.spectrum(samples[None], 2 * frame.M, step)
        shape = survey.band_shape(len(level), frame.delay_axis, used, step)
        self.period = step * detector.period
        self.offsets = fft.fftfreq(len(level), 1 / self.period) - origin
        # A neighbour or an interferer counts for no more than the signal itself.
        own = np.quantile(level[np.roll(shape, round((origin + near) / self.period * len(level))) > 0.5], 0.75) + 1e-300
        covered = fft.ifft(fft.fft(np.log(np.clip(level / own, 1e-4, 1))) * fft.fft(shape).conj()).real
        self.evidence = frame.cells * used.mean() * covered / shape.sum()
        self.best = float(
            self.offsets[np.argmax(np.where(abs(self.offsets - near) < detector.period, covered, -np.inf))]
        )

    def at(self, offsets: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(offsets, self.offsets, self.evidence, period=self.period))


def pilot_peaks(stream: Signal, detector: PilotDetector, start: int, centres: list[float]) -> np.ndarray:
    """Start, offset and share of the energy [3, peaks], within half a frame of `start` and near the `centres`.

    Without any centre, the offsets are those of the detector's own span.
    """
    frame, length = detector.frame, detector.air.length
    reach = _SPACINGS * detector.period / frame.M if centres else detector.span / 2
    halves = np.unique(np.rint(2 * np.add.outer(centres or [0], np.arange(-reach, reach, 0.5))).astype(int))
    first = start - length // 2 - frame.M
    # The paths within one window belong to the same candidate.
    delays, dopplers = (int(np.ceil(high - low)) for low, high in frame.window)
    share = detector.ambiguity(stream.read(first, first + 2 * (length + frame.M)), halves)
    highest = ndimage.maximum_filter(
        share, (min(2 * dopplers + 1, 2 * detector.span - 3), min(2 * delays + 1, frame.M))
    )
    rows, columns = np.nonzero((share == highest) & (share > _LEAST_PEAK * share.max()))
    return np.stack([first + columns, halves[rows] / 2, share[rows, columns]])


def is_in_step(start: float, due: float, length: int) -> bool:
    """Whether frames of this `length` could lead from one start to the other."""
    return abs((start - due + length / 2) % length - length / 2) < 3


def begins_a_burst(stream: Signal, detector: PilotDetector, start: int) -> bool:
    """Whether the power steps up at `start`, or a frame before it."""
    length = detector.air.length
    block = max(detector.air.own_length // detector.frame.N, 1)
    power = abs(stream.read(start - length - 2 * block, start + length)) ** 2
    half = power[-length:].mean() / 2
    return any(power[at : at + 2 * block].mean() < half < power[at + 2 * block :][:block].mean() for at in (0, length))


def candidates(
    stream: Signal, detector: PilotDetector, found: Candidate, guesses: list[float], band: Band | None
) -> list[Candidate]:
    """The place that was `found` in a `stream`, and its likeliest rivals. Offsets count from that stream's carrier.

    A start is favoured where the power steps up.
    """
    frame, length = detector.frame, detector.air.length
    at = round(found.start)
    centres = [found.offset, *guesses, band.best] if band else []
    starts, offsets, shares = pilot_peaks(stream, detector, at, centres)
    if not len(starts):
        return [found]
    # The search has moved its own peak towards the first arrival, and to the paths' mean Doppler. The others follow.
    delays, dopplers = (high - low for low, high in frame.window)
    distance = np.maximum(abs(starts - at) / (delays + 1), abs(offsets - found.offset) / (dopplers + 1))
    own = int(distance.argmin())
    if distance[own] < 1:
        starts, offsets = starts - np.clip(starts[own] - at, 0, 1), offsets - offsets[own] + found.offset
    else:
        starts, offsets, shares = np.append(starts, at), np.append(offsets, found.offset), np.append(shares, 0)
        own = -1
    first = int(starts.min())
    coherence = detector.coherence(stream.read(first, first + 3 * length), int(np.ptp(starts)) + 1)
    evidence = -frame.cells * np.log1p(-shares.clip(max=0.99))
    evidence -= detector.air.repeats.sum() * np.log1p(-(coherence[starts.astype(int) - first].clip(max=0.95) ** 2))
    covered = band.at(offsets) if band else 0 * offsets
    favour = {start: 2 * MARGIN * begins_a_burst(stream, detector, int(start)) for start in set(starts)}
    favour[starts[own]] = max(favour[starts[own]], found.favour)
    return [Candidate(*place, favour[place[0]]) for place in zip(starts, offsets, evidence, covered, strict=True)]
