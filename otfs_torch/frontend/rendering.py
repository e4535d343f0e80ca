"""What a receiver in a scene records, sample by sample. It shares no model with the receivers."""

import numpy as np

from otfs_torch.channel.interferers import Interferer
from otfs_torch.channel.scene import Scene
from otfs_torch.errors import warn
from otfs_torch.frontend.filters import SHARP_REACH, interpolate
from otfs_torch.frontend.signal import Signal
from otfs_torch.support.randomness import seeded_generator
from otfs_torch.waveform import Frame

_AT_A_TIME = 1 << 16  # Values in one block of work, which bounds its memory.
_QUIET_BINS = 200  # There are this many bins of noise alone before the burst, and after it.


def _warn_unless_in_window(scene: Scene, frame: Frame, duration_s: float) -> None:
    farthest = frame.delay_window[1] * frame.delay_resolution * frame.wave_speed
    slowest, fastest = (-edge * frame.doppler_resolution * frame.wavelength for edge in frame.doppler_window[::-1])
    for scatterer in scene.scatterers:
        course = scene.course(scatterer, np.array([0, duration_s]))
        rates = course["range_rate_mps"]
        if course["range_m"].max() > farthest or rates.min() < slowest or rates.max() > fastest:
            warn(
                f"the echo from {scatterer.position_m.tolist()} is outside the frame's window of {farthest:.4g} m and "
                f"{slowest:.4g} to {fastest:.4g} m/s: widen frame.delay_window or frame.doppler_window"
            )


def render(
    scene: Scene, frame: Frame, waveform: np.ndarray, oversampling: int, seed: int, interferer: Interferer | None = None
) -> np.ndarray:
    """The samples [A, T] at the antennas, while `waveform` is sent at `oversampling` samples a bin.

    Each path is delayed by its length at each instant, so Doppler and its change come from the motion alone.
    """
    from scipy.signal import resample_poly

    rng = np.random.default_rng(seed)
    rate = oversampling * frame.sample_rate
    sent = Signal.of(waveform)
    places = scene.array.places(frame) if scene.array else np.zeros((1, 2))
    samples = np.zeros((len(places), len(waveform) + 2 * _QUIET_BINS * oversampling), np.complex64)
    _warn_unless_in_window(scene, frame, samples.shape[1] / rate)
    gains = [10 ** (one.level_db / 20) * np.exp(2j * np.pi * rng.random()) for one in scene.scatterers]
    reach = 1 if frame.band == "centred" or oversampling > 3 else SHARP_REACH
    noise = (frame.mean_power * oversampling / 2) ** 0.5 * 10 ** (-scene.snr_db / 20)
    walk = np.zeros(1)
    for first in range(0, samples.shape[1], _AT_A_TIME):
        part = samples[:, first : first + _AT_A_TIME]
        ticks = first + np.arange(part.shape[1])
        time_s = ticks / (rate * (1 + scene.clock_ppm / 1e6))
        for scatterer, gain in zip(scene.scatterers, gains, strict=True):
            where = scatterer.at(time_s if scatterer.velocity_mps.any() else time_s[:1])
            beyond = scene.range_m(where)
            towards = where / np.hypot(*where.T)[:, None].clip(min=1e-9)
            times = (time_s - beyond / frame.wave_speed) * rate - _QUIET_BINS * oversampling
            cycles = places @ towards.T - beyond / frame.wavelength
            part += (
                gain
                * scatterer.swing(time_s if scatterer.swing_db else time_s[:1])
                * interpolate(sent, times, reach, fine=True)
                * np.exp(2j * np.pi * cycles)
            )
        walk = walk[-1] + np.cumsum(rng.normal(size=len(ticks)) * (2 * np.pi * scene.linewidth_hz / rate) ** 0.5)
        part *= np.exp(1j * (walk + 2 * np.pi * scene.carrier_offset_hz / rate * ticks))
        part += noise * rng.normal(size=(len(part), 2 * len(ticks))).view(complex)
    if interferer:  # Its power is over that of the direct path.
        length = -(-samples.shape[1] // oversampling)
        heard = interferer.at_antennas(frame, 1, length, seeded_generator(seed, 0, 0), scene.array)[0].numpy()
        samples += frame.mean_power**0.5 * resample_poly(heard, oversampling, 1, axis=1)[:, : samples.shape[1]]
    return samples
