"""A Wi-Fi-like link at the waveform level, in plain NumPy."""

import numpy as np

from otfs_torch import Frame
from otfs_torch.waveform import Layout

USED, PILOTS = np.r_[1:27, 38:64], [7, 21, 43, 57]
SETTINGS = {"waveform": "ofdm", "block_prefix": 16, "band": "centred", "fill": "columns", "modulation": "16qam"}
SETTINGS |= {"subcarrier_spacing": 312.5e3, "delay_window": [-1, 9], "doppler_window": [-1, 1]}
WORDS = ["frame.layout=wifi.npz", *(f"frame.{key}={value}".replace(" ", "") for key, value in SETTINGS.items())]


def wifi_layout(symbols=8):
    """A training symbol, then data around four pilots."""
    pilot, data = np.zeros((64, symbols), complex), np.zeros((64, symbols), bool)
    pilot[USED, 0], data[USED, 1:] = np.random.default_rng(0).choice([-1, 1], len(USED)), True
    pilot[PILOTS, 1:], data[PILOTS] = 1, False
    return {"pilot": pilot, "data": data}


def wifi_frame(symbols=8):
    return Frame(layout=Layout(**wifi_layout(symbols)), **SETTINGS)


def packets(frame, count, snr_db, seed, echo=0.0, droop_db=0.0, doppler=0.1, linewidth_hz=200.0):
    """Samples with their prefixes, and bits: through an echo, filters that droop, an oscillator and noise."""
    rng, points = np.random.default_rng(seed), frame.constellation._points()
    labels = rng.integers(len(points), size=(count, frame.num_symbols))
    grid = np.tile(frame.pilot_grid.T, (count, 1, 1))
    grid[:, frame.data_mask.T] = points[labels]
    blocks = np.fft.ifft(grid, norm="ortho")
    sent = np.pad(np.concatenate([blocks[..., -16:], blocks], -1).reshape(count, -1), ((0, 0), (0, 64)))
    f, delay = np.fft.fftfreq(sent.shape[1]), rng.uniform(2, 3, (count, 1))
    channel = np.exp(-2j * np.pi * f * delay) * (1 + echo * np.exp(2j * np.pi * (rng.random((count, 1)) - 2.3 * f)))
    filters = 10 ** (-droop_db / 20 * (f / 0.4) ** 4) * np.exp(1j * droop_db * f**3)
    samples = np.fft.ifft(np.fft.fft(sent) * channel * filters)[:, :-64]
    steps = rng.normal(size=samples.shape) * (2 * np.pi * linewidth_hz / frame.sample_rate) ** 0.5
    samples = samples * np.exp(1j * (steps + 2 * np.pi * doppler / frame.length).cumsum(1))
    noise = rng.normal(size=(count, 2 * frame.length)).view(complex) * 10 ** (-snr_db / 20) / 2**0.5
    bits = labels[..., None] >> np.arange(frame.constellation.bits_per_symbol)[::-1] & 1
    return samples + noise, bits.reshape(count, -1)


def textbook(frame, samples):
    """One tap from the training symbol, and each symbol's phase from its pilots."""
    grid, pilot = np.fft.fft(samples.reshape(len(samples), -1, 80)[..., 16:], norm="ortho"), frame.pilot_grid.T
    taps = grid[:, :1] * pilot[0]
    taps = taps * np.exp(1j * np.angle((grid * (taps * pilot).conj()).sum(2, keepdims=True)))
    seen = grid[:, frame.data_mask.T] / taps[:, frame.data_mask.T]
    labels = abs(seen[..., None] - frame.constellation._points()).argmin(-1)
    return (labels[..., None] >> np.arange(frame.constellation.bits_per_symbol)[::-1] & 1).reshape(len(samples), -1)
