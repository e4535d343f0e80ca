"""Captures made in plain NumPy from what `transmit` wrote, at 4 samples a bin."""

import json
from pathlib import Path

import numpy as np
import scipy.signal

RRC = ["frame=sdr", "frame.delay_pulse=rrc"]


def sent(shell, *settings, name="t"):
    """The waveform at unit power, and each frame's bits."""
    shell("transmit", f"{name}.npy", *settings)
    waveform = np.load(f"{name}.npy")
    return waveform / waveform.std(), Path(f"{name}.bits.txt").read_text().split()


def turned(samples, cycles):
    return samples * np.exp(2j * np.pi * cycles * np.arange(len(samples)))


def with_echo(samples, late=5.2, cycles=0.002, ppm=0.0):
    """A direct path and an echo `late` samples behind it, on a clock that is `ppm` off."""
    samples = np.pad(samples, 600)
    echo = np.fft.ifft(np.fft.fft(samples) * np.exp(-2j * np.pi * np.fft.fftfreq(len(samples)) * late))
    samples = samples + 0.45 * turned(echo, cycles)
    if not ppm:
        return samples
    fine = scipy.signal.resample(samples, 32 * len(samples))
    return np.interp(32 * np.arange(len(samples)) / (1 + 1e-6 * ppm), np.arange(len(fine)), fine)


def noisy(samples, seed=0, level=0.08):
    return samples + level * np.random.default_rng(seed).normal(size=2 * len(samples)).view(complex)


def received(shell, samples, *settings, rate=960e3):
    """What `receive` prints, and its frames."""
    np.save("rx.npy", samples)
    out = shell("receive", "rx.npy", "sync=true", f"sample_rate={rate}", "out=r.json", *settings)
    return out, frames_in("r.json")


def frames_in(path):
    return json.loads(Path(path).read_text())["frames"]


def assert_exact(frames, bits, delay=1.3):
    """Every frame and no other, without an error, and nine in ten with just the two paths."""
    assert [frame["bits"] for frame in frames] == bits
    gaps = [frame["paths"][1]["delay"] - frame["paths"][0]["delay"] for frame in frames if len(frame["paths"]) == 2]
    assert np.sum(abs(np.subtract(gaps, delay)) < 0.15) >= 0.9 * len(frames)
