"""Steady tones in a capture: finding them among the frames' own spectral lines, and taking them out."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from otfs_torch.frontend.signal import Signal

_MOST_TONES = 8  # At most this many tones are removed.
_MOST_LINES = 400  # At most this many spectral lines are looked at for them.
_FEWEST_SAMPLES = 1024  # In fewer, a tone cannot be told from the pilot's own lines.
_STANDS_OUT = 25.0  # Noise exceeds the median of the spectrum around it by this factor in one bin of ten million.
_FAINTEST = 1e-4  # A tone under this share of the capture's power is left in.
_LOUD = 0.05  # One over this share counts as loud.
_PARTS = 8  # A segment is cut into this many parts, which are added in phase.
_STEADY = 0.8  # A tone keeps at least this share of its power in that sum.
# A pilot's lines come several at a time, whole frame rates apart, with at least this share of each other's power.
_COMPANION = 0.1
_SPAN = 1 << 14  # Samples between the points at which a tone's amplitude is measured.


@dataclass(frozen=True)
class Tone:
    """At `cycles` a sample, with this `share` of the capture's power."""

    cycles: float
    share: float


def _lines(segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and powers of the narrow peaks in the spectrum, strongest first."""
    window = np.hanning(size := segments.shape[1])
    power = (abs(fft.fft(segments * window, 2 * size)) ** 2).mean(0) / window.sum() ** 2 + 1e-300
    around = ndimage.median_filter(power[::4], 33, mode="wrap").repeat(4)[: len(power)]
    peaks = np.flatnonzero((power == ndimage.maximum_filter(power, 13, mode="wrap")) & (power > _STANDS_OUT * around))
    peaks = peaks[np.argsort(-power[peaks])][:_MOST_LINES]
    left, top, right = (np.log(power[(peaks + shift) % len(power)]) for shift in (-1, 0, 1))
    places = peaks + (right - left) / np.maximum(2 * (2 * top - left - right), 1e-12)
    return (places / len(power) + 0.5) % 1 - 0.5, power[peaks]


def _is_steady(segments: np.ndarray, cycles: float) -> bool:
    size = segments.shape[1] // _PARTS * _PARTS
    turned = segments[:, :size] * np.exp(-2j * np.pi * cycles * np.arange(size))
    parts = turned.reshape(len(segments), _PARTS, -1) @ np.hanning(size // _PARTS)
    return bool(np.mean(abs(parts.mean(1)) ** 2) > _STEADY * np.mean(abs(parts) ** 2))


def find_tones(segments: np.ndarray, period: float, own: float) -> list[Tone]:
    """The steady lines in `segments` [S, n] that are no part of frames which repeat after `period` samples.

    Args:
        own: the largest share of a frame's power that one line of its pilot holds.
    """
    if (size := segments.shape[1]) < _FEWEST_SAMPLES or not segments.any():
        return []
    cycles, powers = _lines(segments)
    total = segments.var()
    apart = ((cycles - cycles[:, None] + 0.5) % 1 - 0.5) * period
    alike = powers > _COMPANION * powers[:, None]
    alone = (alike & (abs(apart - np.rint(apart)) < 0.5 * period / size)).sum(1) < 3
    alone &= (alike & alone).sum(1) <= _MOST_TONES  # More such lines are bursts that repeat.
    chosen = (alone | (powers > max(4 * own, _LOUD) * total)) & (powers > _FAINTEST * total) & (abs(cycles) * size > 2)
    lines = zip(cycles[chosen].tolist(), (powers[chosen] / total).tolist(), strict=True)
    return [Tone(here, share) for here, share in lines if _is_steady(segments, here)][:_MOST_TONES]


def _wave(cycles: float, start: int, stop: int) -> np.ndarray:
    return np.exp(2j * np.pi * cycles * np.arange(start, stop))


def without_tone(signal: Signal, tone: Tone) -> Signal:
    """`signal` less the tone, whose amplitude and phase are followed along a line from one span to the next."""

    @functools.lru_cache(maxsize=64)
    def amplitude(knot: int) -> np.ndarray:
        stop = signal.available(max(knot + 1, 2) * _SPAN)
        start = max(stop - 2 * _SPAN, 0)
        turned = np.nan_to_num(signal.read(start, stop), posinf=0, neginf=0) * _wave(-tone.cycles, start, stop)
        window = np.hanning(stop - start + 2)[1:-1]
        times = np.arange(start, stop) - (start + stop - 1) / 2
        slope = turned @ (window * times) / (window @ times**2)
        return np.asarray(turned @ window / window.sum() + slope * (knot * _SPAN - (start + stop - 1) / 2))

    def source(start: int, stop: int) -> np.ndarray:
        knots, shares = np.divmod(np.arange(start, stop) / _SPAN, 1)
        values = np.stack([amplitude(knot) for knot in range(start // _SPAN, (stop - 1) // _SPAN + 2)], -1)
        below = knots.astype(int) - start // _SPAN
        size = values[..., below] * (1 - shares) + values[..., below + 1] * shares
        return np.asarray(signal.read(start, stop) - size * _wave(tone.cycles, start, stop))

    return signal.through(source)


def subtracted(segments: np.ndarray, tones: list[Tone]) -> np.ndarray:
    """`segments` [S, n], each without the tones."""
    for tone in tones:
        wave = _wave(tone.cycles, 0, segments.shape[1])
        segments = segments - (segments @ wave.conj() / len(wave))[:, None] * wave
    return segments
