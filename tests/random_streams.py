"""Streams drawn at random: layouts, senders with carriers, levels and echoes of their own, gaps and interferers."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from captures import turned

import otfs_torch as ot
from otfs_torch.waveform import Modulator, remove_prefix

STEP, ROLLOFF = 4, 0.35
LARGER = {"M": 32, "prefix": 8, "guard": [5, 3], "pilot_region": [4, 2], "delay_window": [-0.5, 4.5]}
LAYOUTS = [
    ("sdr", {}),
    ("sdr", {}),
    ("sdr", {"modulation": "bpsk"}),
    ("sdr", {"modulation": "16qam"}),
    ("sdr", LARGER),
    ("sdr", {"M": 16, "layout": "spread"}),
    ("sdr", {"M": 16, "prefix": 0, "block_prefix": 4, "guard": [3, "all"]}),
    ("sdr", {"M": 16, "waveform": "afdm", "guard": [1, "all"]}),
    ("ofdm", {"M": 16, "block_prefix": 4, "band": "centred"}),
]


@dataclass(frozen=True)
class Stream:
    """For each frame: its `start` in the samples, its `carrier` in cycles a sample, and its `bits`."""

    name: str
    settings: dict
    frame: ot.Frame
    samples: np.ndarray
    start: np.ndarray
    carrier: np.ndarray
    bits: np.ndarray


def through_pulse(samples, late=0.0):
    """A root raised cosine of unit gain, and a delay in samples."""
    cycles = np.fft.fftfreq(len(samples))
    edge = np.clip((abs(cycles) * STEP - (1 - ROLLOFF) / 2) / ROLLOFF, 0, 1)
    return np.fft.ifft(np.fft.fft(samples) * np.cos(np.pi / 2 * edge) * np.exp(-2j * np.pi * cycles * late))


def interference(rng, length, span):
    """None, or a remote control within the band that keys on for a few frames of `span` samples at a time."""
    if rng.random() < 0.75:
        return 0
    keyed = np.repeat(rng.random(length // span + 1) < 0.3, span)[:length]
    return 10 ** rng.uniform(-0.3, 0.3) * turned(np.roll(keyed, rng.integers(span)), rng.uniform(-0.4, 0.4) / STEP)


def random_stream(seed):
    rng = np.random.default_rng(seed)
    name, settings = LAYOUTS[rng.integers(len(LAYOUTS))]
    settings = settings | {"delay_pulse": "rrc", "rolloff": ROLLOFF}
    frame = ot.load_frame(name, **settings)
    span, spacing = STEP * frame.length, 1 / (STEP * frame.M)
    reach = rng.choice([0.1, 1.5, 3.5]) * spacing
    senders = [
        (rng.uniform(-reach, reach), 10 ** rng.uniform(0, 0.3), rng.uniform(0, 0.8) * np.exp(6.3j * rng.random()), late)
        for late in rng.uniform(0.5, 1.5, rng.integers(1, 4)) * STEP
    ]
    centre, pieces, truth, at = rng.uniform(-2, 2) * spacing, [], [], 0
    for _ in range(rng.integers(3, 6)):
        carrier, level, echo, late = senders[rng.integers(len(senders))]
        count, gap = rng.choice([1, 1, 2, 3, 6]), int(span * rng.uniform(0.3, 4))
        bits = rng.integers(2, size=(count, frame.num_bits))
        sent = Modulator(frame)(frame.constellation.map(torch.from_numpy(bits), torch.complex128)).numpy().ravel()
        pulses = np.zeros(gap + count * span + 16 * STEP, complex)
        pulses[gap : gap + count * span : STEP] = STEP * sent / sent.std()
        heard = through_pulse(pulses) + echo * turned(through_pulse(pulses, late), rng.uniform(-0.8, 0.8) / span)
        pieces.append(level * turned(heard, centre + carrier))
        truth += [(at + gap + number * span, centre + carrier, one) for number, one in enumerate(bits)]
        at += len(pulses)
    samples = np.concatenate([*pieces, np.zeros(2 * span)])
    snr_db = rng.uniform(9, 24) + 3 * frame.constellation.bits_per_symbol - 3
    noise = rng.normal(size=2 * len(samples)).view(complex) * np.sqrt(STEP / 2 / 10 ** (snr_db / 10))
    samples = samples + noise + interference(rng, len(samples), 2 * span)
    return Stream(name, settings, frame, samples, *map(np.array, zip(*truth, strict=True)))


def decodes_when_told(stream):
    """Whether each frame decodes, with its start and its carrier given."""
    frame = stream.frame
    rows = [
        through_pulse(turned(stream.samples, -carrier))[start::STEP][: frame.length]
        for start, carrier in zip(stream.start, stream.carrier, strict=True)
    ]
    estimate = ot.load_receiver("isac", frame)(remove_prefix(frame, torch.from_numpy(np.stack(rows))))
    return (estimate.bits.numpy() != stream.bits).mean(1) <= 0.02


def outcome(stream, path):
    """Whether each frame decodes with `sync=true`, and how many results look right and are not."""
    np.save(path, stream.samples)
    keys = {f"frame.{key}": value for key, value in stream.settings.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = ot.receive(path, frame=stream.name, sync=True, sample_rate=STEP * stream.frame.sample_rate, **keys)
    decoded, misleading = np.zeros(len(stream.bits), bool), 0
    for one in found["frames"]:
        right = (np.array(list(one["bits"] or "2"), int) != stream.bits).mean(1) <= 0.02
        decoded |= right
        misleading += one["fits"] and one["expected_ber"] < 1e-3 and not right.any()
    return decoded, misleading
