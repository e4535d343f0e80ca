"""Signals of other people's making: fading OFDM with one pilot symbol, plain text, and sounding frames."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import otfs_torch as ot
from otfs_torch.channel import Hardware, PhaseNoise
from otfs_torch.receivers.wrappers.sounding import Sounder
from otfs_torch.waveform import Layout, transmit


def noise(rng, size, level):
    return level * rng.normal(size=2 * size).view(complex) / 2**0.5


def received(samples, **settings):
    samples.astype(np.complex64).tofile("a.cf32")
    with warnings.catch_warnings(action="ignore"):
        result = ot.receive("a.cf32", **settings)
    return result, np.array([list(map(int, one["bits"])) for one in result["frames"]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "first", "offset", "echo"),
    [(0, 0, -0.6, 1), (1, 131, 0.9, 1), (2, 417, 0.2, 1), (3, 0, 0.3, 3), (4, 200, -0.2, 3)],
)
def test_fading_ofdm_uses_the_next_frames_pilot_wherever_it_begins(seed, first, offset, echo, shell):
    rng, pilot, data = np.random.default_rng(seed), np.zeros((24, 8)), np.ones((24, 8))
    pilot[:, 0], data[:, 0] = rng.choice([-1, 1], 24), 0
    np.savez("layout.npz", pilot=pilot, data=data)
    keys = {
        "waveform": "ofdm",
        "layout": "layout.npz",
        "block_prefix": 4,
        "band": "centred",
        "doppler_window": [-0.5, 0.5],
    } | ({} if echo == 1 else {"delay_window": [-0.5, 4]})
    frame = ot.Frame(**keys)
    bits = rng.integers(0, 2, (22, frame.num_bits))
    sent = transmit(frame, torch.from_numpy(bits)).numpy().ravel()
    time = np.arange(len(sent)) / frame.length
    rays = ((0, 0.8, 0.05), (0, 0.4, -0.14), (1, 0.5, 0.12))
    if echo > 1:  # The pilot's peak is the echo's, and the first path comes out of a fade before the window.
        rays = ((0, time / 32, 0.05), (echo, 0.9, 0.12))
    heard = sum(
        g * np.exp(2j * np.pi * ((k + offset) * time + rng.random())) * np.roll(sent, late) for late, g, k in rays
    )
    settings = {f"frame.{key}": value for key, value in keys.items()}
    result, found = received((heard + noise(rng, len(sent), 0.1))[first:], sync=True, **settings)
    lead = -(-first // frame.length)
    assert len(found) >= 21 - lead
    assert (found[: 19 - lead] != bits[lead:19]).mean() < 0.01
    assert np.ptp([one["carrier_offset_hz"] for one in result["frames"]]) < 0.15 * frame.doppler_resolution


@pytest.mark.slow
@pytest.mark.parametrize("text", [b"\0", b"All work and no play. "])
def test_data_that_nobody_scrambled(text, shell):
    keys = {
        "M": 64,
        "N": 4,
        "prefix": 8,
        "band": "centred",
        "guard": [6, "all"],
        "pilot_region": [4, 1],
        "fill": "columns",
    }
    rng, frame = np.random.default_rng(0), ot.Frame(**keys, doppler_window=(-1, 1))
    bits = np.unpackbits(np.frombuffer(text * 1000, np.uint8))[: 2 * frame.num_bits].reshape(2, -1)
    np.save("word.npy", word := np.exp(2j * np.pi * rng.random(96)))
    sent = np.tile(np.concatenate([word, transmit(frame, torch.from_numpy(bits)).numpy().ravel()]), 8)
    settings = {f"frame.{key}": value for key, value in keys.items()} | {"frame.doppler_window": [-1, 1]}
    result, found = received(sent + noise(rng, len(sent), 0.05), sync=True, preamble="word.npy", **settings)
    assert np.array_equal(found, np.tile(bits, (8, 1)))
    assert np.median([one["snr_db"] for one in result["frames"]]) > 23


def layouts():
    pilot = np.zeros((16, 16))
    pilot[8, 8] = 16
    return Layout(pilot, 0 * pilot), Layout(0 * pilot, 1 + 0 * pilot)


@pytest.mark.slow
@pytest.mark.parametrize("hertz", [700, -1500])
@pytest.mark.parametrize("sync", ["false", "true"])
def test_sounding_frames_as_transmit_spaces_them(hertz, sync, shell):
    for name, layout in zip(("pilot", "data"), layouts(), strict=True):
        np.savez(name, pilot=layout.pilot, data=layout.data)
    words = (
        "frame.layout=data.npz",
        "frame.band=centred",
        "frame.time=centred",
        "frame.delay_pulse=rrc",
        "frame.doppler_pulse=rrc",
    )
    shell("transmit", "a.sigmf-meta", *words, "sounding=pilot.npz", "frames=4")
    sent = np.fromfile("a.sigmf-data", np.complex64)
    heard = sent * np.exp(2j * np.pi * hertz / 1.92e6 * np.arange(len(sent))) + noise(
        np.random.default_rng(0), len(sent), 0.01
    )
    heard.astype(np.complex64).tofile("a.sigmf-data")
    meta = Path("a.sigmf-meta")
    meta.write_text("\n".join(line for line in meta.read_text().splitlines() if "sha512" not in line))
    summary = shell("receive", "a.sigmf-meta", "sounding=pilot.npz", f"sync={sync}")
    assert "0 bit errors in 2048" in summary
    assert "do not fit" not in summary


@pytest.mark.slow
@pytest.mark.parametrize(("lead", "linewidth"), [(1.0, 0), (1.0, 60), (1.4, 0)])
def test_a_data_frame_that_may_have_turned_does_not_fit(lead, linewidth):
    sounding, frame = (ot.Frame(layout=layout) for layout in layouts())
    hardware = Hardware(phase=PhaseNoise(linewidth)) if linewidth else None
    sent = ot.draw_frames(frame, ot.RandomTargets(), 20, 30, sounding=sounding, hardware=hardware)
    estimate = Sounder(ot.load_receiver("turbo", frame), sounding, lead).decode(sent.sounding, sent.samples, None)
    wrong = (estimate.bits != sent.bits).double().mean(1) > 0.2
    assert not (wrong & estimate.fits).any()
    assert estimate.fits.sum() > 25 if (lead, linewidth) == (1, 0) else wrong.any()
