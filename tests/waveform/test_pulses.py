"""The pulse models against a continuous-time simulation, which has its pulses in time and shares no code with them."""

import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve

from otfs_torch import EffectiveChannel, Frame, Paths, RandomTargets, draw_frames
from otfs_torch.waveform import modulate
from otfs_torch.waveform.noise_colour import as_seen

FINE = 8  # Samples a bin.


def pulse(name, x, rolloff=0.35):
    if name == "gaussian":
        return (2 * 1.584 / np.pi) ** 0.25 * np.exp(-1.584 * x**2)
    if name == "gaussian_sinc":
        return 1.0278 * np.sinc(x) * np.exp(-0.044 * x**2)
    x = x + 1e-7
    top = np.sin(np.pi * x * (1 - rolloff)) + 4 * rolloff * x * np.cos(np.pi * x * (1 + rolloff))
    return top / (np.pi * x * (1 - (4 * rolloff * x) ** 2))


def window(name, frames):
    """The Fourier transform of the Doppler pulse, by quadrature."""
    x = np.arange(-60, 60, 1 / 4)
    return np.cos(2 * np.pi * frames[:, None] * x) @ pulse(name, x) / 4


def through_the_air(name, samples, gains, delays, dopplers):
    """Pulse train, time window, continuous channel, matched filter, window, and folding into one period."""
    size = len(samples)
    ticks, reach = np.arange(-3 * size // 2, 3 * size // 2), np.arange(-40 * FINE, 40 * FINE + 1) / FINE
    train, taper = np.zeros(len(ticks) * FINE, complex), window(name, ticks / size)
    train[::FINE] = samples[ticks % size] * taper
    times = ticks[0] + np.arange(len(train)) / FINE
    received = sum(
        gain * fftconvolve(train, pulse(name, reach - delay), "same") * np.exp(2j * np.pi * doppler * times / size)
        for gain, delay, doppler in zip(gains, delays, dopplers, strict=True)
    )
    folded = np.zeros(size, complex)
    np.add.at(folded, ticks % size, fftconvolve(received, pulse(name, reach), "same")[::FINE] / FINE * taper)
    return folded


def shaped(name, size=(8, 16)):
    return Frame(*size, band="centred", time="centred", delay_pulse=name, doppler_pulse=name)


def misfit_db(name, size):
    frame = shaped(name, size)
    sent = draw_frames(frame, RandomTargets(3, 2), 200, 4)
    truth = zip(modulate(frame.place(sent.symbols)), sent.paths.gain, sent.paths.delay, sent.paths.doppler, strict=True)
    expected = np.stack([through_the_air(name, *(part.numpy() for part in parts)) for parts in truth])
    return 20 * np.log10(np.linalg.norm(sent.samples.numpy() - expected) / np.linalg.norm(expected))


@pytest.mark.parametrize("name", ["rrc", "gaussian", "gaussian_sinc"])
@pytest.mark.parametrize(("size", "most_db"), [((8, 16), -35), ((31, 37), -55)])
def test_the_model_matches_the_waveform(name, size, most_db):
    assert misfit_db(name, size) < most_db


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rrc", "gaussian", "gaussian_sinc"])
def test_noise_has_the_covariance_of_a_unit_path_and_is_whitened(name):
    frame = shaped(name)
    noise = draw_frames(frame, RandomTargets(0), 0, 20000).samples
    unit = EffectiveChannel(frame, Paths.of(torch.ones(1, dtype=torch.complex128), torch.zeros(1), torch.zeros(1)))
    expected = unit.propagate(torch.fft.fft(torch.eye(128, dtype=torch.complex128), norm="ortho"))
    assert (noise.T @ noise.conj() / 20000 - expected.T).abs().max() < 0.08
    white = as_seen(frame.whitened, noise)
    assert (white.T @ white.conj() / 20000 - torch.eye(128)).abs().max() < 0.04
