"""Blind estimates from the loudest parts of a capture: DC, IQ imbalance and the carrier."""

import heapq

import numpy as np
import torch
from scipy import fft

from otfs_torch.frontend.signal import Signal
from otfs_torch.waveform import Frame
from otfs_torch.waveform.axes import Axis
from otfs_torch.waveform.pulses import pulse_excess, pulse_power

_SEGMENT = 1 << 14  # The blind estimates look at segments of this many samples.
_SEGMENTS = 16  # They take this many of the loudest.
_BANDS = 64
_NEIGHBOURS = 64  # Bins of a spectrum that set the level to compare one with.
_LINE_REACH = 2.0  # Bins that a line covers to each side, under a Hann window.
_MOST_BANDS = 6  # Signals in one capture that are compared with the frame.
_MOST_PAIRS = 1 << 16  # At most this many pairs of mirrored frequencies are used, which bounds the time.
_STOP_BAND = 1e-4  # Under this share of the mean power lie a pulse's side lobes, which need not be proper.
_LARGEST_IMAGE = 0.2  # Beyond this it is the signal that is not proper.
_FLOOR = 1e-3  # Under this share of a spectrum's peak, a lower level says no more about where the band lies.


def loudest(signal: Signal, first: int, stop: int) -> np.ndarray:
    """[S, n]: the segments with most energy from sample `first` up to `stop`."""
    size = max(1, min(_SEGMENT, stop - first))
    starts = (min(start, stop - size) for start in range(first, max(stop, first + 1), size))
    segments = (np.nan_to_num(signal.read(start, start + size), nan=0, posinf=0, neginf=0) for start in starts)
    return np.stack(heapq.nlargest(_SEGMENTS, segments, key=lambda part: np.vdot(part, part).real))


def highest_spectrum(samples: np.ndarray) -> np.ndarray:
    """The most power [bands] that each part of the band has at any time. It shows cheaply that nothing has changed."""
    samples = np.nan_to_num(samples[: len(samples) // _BANDS**2 * _BANDS**2], nan=0, posinf=0, neginf=0)
    spectra = fft.fft(samples.reshape(-1, _BANDS, _BANDS))
    return np.asarray((spectra.real**2 + spectra.imag**2).mean(1).max(0, initial=0))


def clipped_share(segments: np.ndarray) -> float:
    """The share of I and Q values that sit at the largest one, if far more do than lie just under it; or else 0."""
    sizes = abs(segments.view(float))
    top = sizes.max()
    share = np.mean(sizes >= 0.99 * top)
    under = np.mean((sizes >= 0.9 * top) & (sizes < 0.99 * top))
    return float(share) if top and share > max(under, 8 / sizes.size) else 0.0


def dc_offset(segments: np.ndarray, own: float) -> complex:
    """The mean, if it stands out of the spectrum around it and of the share `own` of the power that is the frame's."""
    mean = segments.mean()
    spectrum = fft.fft(segments, norm="forward")
    around = np.median(abs(np.roll(spectrum, _NEIGHBOURS // 2, 1)[:, :_NEIGHBOURS]) ** 2) / len(segments)
    return complex(mean) if abs(mean) ** 2 > 20 * around + 4 * own * segments.var() else 0j


def resolves_lines(segments: np.ndarray, period: float) -> bool:
    """Whether the spectra have room between the multiples of 1 / (2 period), for a `period` in samples."""
    return bool(segments.shape[1] / (2 * period) > 3 * _LINE_REACH)


def own_image(frame: Frame, pilot: np.ndarray | None) -> float:
    """The largest image that a frame at 0 Hz shows by itself, |E x^2| / (2 E |x|^2), by its data and `pilot` samples.

    A DFT of real symbols is real at two of its points, and proper at the others.
    """
    points = frame.constellation.points(torch.zeros(0, dtype=torch.complex128, device="cpu")).numpy()
    data = abs(np.mean(points**2)) / (frame.M if frame.waveform == "ofdm" else frame.N)
    return float(data if pilot is None else data + abs(np.mean(pilot**2)) / (2 * frame.mean_power))


def iq_image(segments: np.ndarray, period: float) -> tuple[complex, float]:
    """c for which y - c conj(y) is proper, or 0 unless it stands out of chance; and the |c| that chance reaches.

    Mirrored frequencies are compared one by one, leaving out spectral lines: a pilot need not be proper.
    It repeats after `period` samples, so its lines meet their mirrors only at multiples of 1 / (2 period).
    """
    size = segments.shape[1]
    spectrum = fft.fft(segments * np.hanning(size))  # What a bare edge leaks looks like an image.
    count = (size - 1) // 2 // _NEIGHBOURS * _NEIGHBOURS
    if not count:
        return 0j, np.inf
    upper, lower = (side[:, :count].reshape(-1, _NEIGHBOURS) for side in (spectrum[:, 1:], spectrum[:, ::-1]))
    power = abs(upper) ** 2 + abs(lower) ** 2
    usable = (power < 3 * np.median(power, 1, keepdims=True)) & (power > _STOP_BAND * power.mean())
    if resolves_lines(segments, period):
        between = (np.arange(1, count + 1) + _LINE_REACH) % (size / (2 * period)) > 2 * _LINE_REACH
        usable &= np.tile(between, len(segments)).reshape(usable.shape)
    upper = upper[usable][:_MOST_PAIRS]
    lower = lower[usable][:_MOST_PAIRS]
    image = 0j
    if len(upper) < _NEIGHBOURS:
        return 0j, np.inf
    for _ in range(5):
        one, other = upper - image * lower.conj(), lower - image * upper.conj()
        terms = one * other / (abs(one) ** 2 + abs(other) ** 2)
        image += 1.3 * terms.mean()  # The mean is between 2/3 and all of what is left.
    # Three standard errors. The window ties pairs together, and so does a frame's rhythm where the signal is.
    chance = 6 * (1 + np.mean(power[usable] > 0.1 * power.mean())) * terms.std() / np.sqrt(len(terms))
    return (complex(image) if chance < abs(image) < _LARGEST_IMAGE else 0j), float(chance)


def corrected(signal: Signal, dc: complex, image: complex) -> Signal:
    """`signal` without its DC offset and its image."""

    def source(start: int, stop: int) -> np.ndarray:
        samples = signal.read(start, stop) - dc
        return samples - image * samples.conj()

    return signal.through(source) if dc or image else signal


def occupancy(frame: Frame) -> np.ndarray:
    """Which of M frequencies the frame uses, from 0 Hz up. Only OFDM can leave a part of its band empty."""
    if frame.waveform not in ("ofdm", "zp_ofdm"):
        return np.ones(1, bool)
    return np.asarray(
        (frame.data_mask | frame.pilot_mask).any(1)[: frame.M - frame.zero_rows * (frame.waveform != "ofdm")]
    )


def spectrum(segments: np.ndarray, points: int, step: float) -> np.ndarray:
    """The mean power at each frequency, with at least so many `points` in the frame's band if the segments allow."""
    size = min(1 << int(np.ceil(np.log2(points * step))), segments.shape[1])
    pieces = segments[:, : segments.shape[1] // size * size].reshape(-1, size)
    return np.asarray((abs(fft.fft(pieces * np.hanning(size))) ** 2).mean(0))


def band_shape(size: int, axis: Axis, used: np.ndarray, step: float) -> np.ndarray:
    """The power of a frame at 0 Hz, at so many frequencies. `used` is its `occupancy`."""
    cycles = fft.fftfreq(size)
    band = pulse_power(axis.pulse, axis.rolloff, cycles * step - axis.middle * axis.shaped)
    return np.asarray(band * used[np.rint(cycles * step * len(used)).astype(int) % len(used)])


def _best_band(level: np.ndarray, axis: Axis, used: np.ndarray, step: float, hint: float | None) -> float:
    """Where the frame's spectrum best covers the logarithm of the spectrum `level`, in cycles a sample."""
    width = used.mean() / step
    cycles = fft.fftfreq(len(level))
    level = np.log(np.maximum(level, _FLOOR * np.quantile(level, 1 - width / 4)) + 1e-300)
    low, high = np.quantile(level, [0.5 - width / 2, 1 - width / 2])
    template = np.log1p(np.expm1(min(high - low, 20) + 0.1) * band_shape(len(level), axis, used, step))
    score = fft.ifft(fft.fft(level) * fft.fft(template).conj()).real
    if hint is not None:
        score[abs((cycles - hint + 0.5) % 1 - 0.5) > max(0.25 / step, 1 / len(level))] = -np.inf
    return float(cycles[score.argmax()])


def bands(segments: np.ndarray, axis: Axis, used: np.ndarray, step: float, hint: float | None) -> list[float]:
    """Where signals of the pulse's width lie, in cycles a sample, the most prominent first.

    With a `hint`, the one within a quarter of the signal's band from it. `used` is the frame's `occupancy`.
    """
    points = 128 if used.all() else max(128, 2 * len(used))  # The edges then show the very carrier.
    size = len(level := spectrum(segments, points, step))
    if not level.any():
        return [hint or 0.0]
    found = [_best_band(level, axis, used, step, hint)]
    floor = np.quantile(level, 0.1)

    def around(centre: float, reach: float) -> np.ndarray:
        return np.asarray(
            abs((fft.fftfreq(size) - centre - axis.middle * axis.shaped / step + 0.5) % 1 - 0.5) * step < reach
        )

    while hint is None and len(found) < min(_MOST_BANDS, step - 1):
        level = np.where(around(found[-1], 0.5 + pulse_excess(axis.pulse, axis.rolloff)), floor, level)
        other = _best_band(level, axis, used, step, None)
        if np.median(level[around(other, 0.5)]) < 2 * floor:
            break
        found.append(other)
    return found
