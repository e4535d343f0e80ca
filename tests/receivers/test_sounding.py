"""Zero padding, and a frame with the pilot alone before each frame of data, against a time-domain channel."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from captures import frames_in, noisy

from otfs_torch import Frame, InputError, RandomTargets, draw_frames, load_receiver

PADDED = ["frame.block_padding=4", "frame.delay_window=[-0.5,3.5]"]
SETTINGS = ["sounding=first.npz", "frame.layout=second.npz", *PADDED]
ECHOES = [(1.0, 0, 0.0), (0.6j, 3, -1.3)]  # Gain, samples, and cycles in 240 samples.


@pytest.fixture
def layouts(shell):
    pilot = np.zeros((16, 12), complex)
    pilot[0, 6] = 14
    np.savez("first.npz", pilot=pilot, data=np.zeros(pilot.shape))
    np.savez("second.npz", pilot=0 * pilot, data=np.ones(pilot.shape))


def through_echoes(name):
    samples = np.load(name)
    turns = 2j * np.pi * np.arange(len(samples)) / 240
    np.save("rx.npy", noisy(sum(g * np.roll(samples, late) * np.exp(turns * k) for g, late, k in ECHOES), level=0.03))
    return samples


@pytest.mark.slow
@pytest.mark.parametrize("receiver", ["turbo", "neural", "omp_ep"])
def test_data_frames_decode_from_the_frame_before(receiver, layouts, shell):
    shell("transmit", "t.npy", *SETTINGS, "frames=3")
    assert not through_echoes("t.npy").reshape(6, 12, 20)[..., 16:].any()
    assert "\n0 bit errors in 1152" in shell(
        "receive", "rx.npy", *SETTINGS, f"receiver={receiver}", "bits=t.bits.txt", "out=r.json"
    )
    frames = frames_in("r.json")
    assert [frame["start"] for frame in frames] == [240, 720, 1200]
    assert frames[1]["paths"][1]["doppler_hz"] == pytest.approx(-1.3 * 480e3 / 240, rel=0.03)
    shell.refuses("give sounding=", "receive", "rx.npy", *SETTINGS[1:])


@pytest.mark.slow
def test_a_pilot_alone_gives_its_paths(layouts, shell):
    shell("transmit", "t.npy", *SETTINGS, "frames=1")
    through_echoes("t.npy")
    shell("receive", "rx.npy", "frame.layout=first.npz", *PADDED, "frames=1", "out=r.json")
    (frame,) = frames_in("r.json")
    assert (frame["bits"], frame["fits"]) == ("", True)
    assert np.array([(p["delay"], p["doppler"]) for p in frame["paths"]]) == pytest.approx(
        np.array([(0, 0), (3, -1.3)]), abs=0.03
    )


@pytest.mark.slow
def test_simulate_charges_the_sounding_frame(layouts, shell):
    shell("simulate", "-m", *SETTINGS, "receiver=turbo,lmmse", "snr_db=25", "frames=6", "figures=[]", "out=run")
    turbo, lmmse = csv.DictReader(Path("run/summary.csv").read_text().splitlines())
    assert int(turbo["bit_errors"]) == 0 < int(lmmse["bit_errors"])
    assert float(turbo["ebn0_db"]) == pytest.approx(25 + 10 * math.log10((192 + 196) / 384))


@pytest.mark.slow
@pytest.mark.parametrize("key", ["padding", "block_padding"])
def test_padding_takes_the_place_of_a_prefix(key, shell):
    settings = ["frame.M=16", "frame.band=centred", f"frame.{key}=4", "frame.delay_window=[-0.5,3.5]"]
    shell("transmit", "t.npy", *settings, "frames=4")
    assert len(through_echoes("t.npy")) == 4 * (256 + 4 * (16 if key == "block_padding" else 1))
    assert "\n0 bit errors" in shell("receive", "rx.npy", *settings, "bits=t.bits.txt")
    np.save("late.npy", noisy(np.pad(np.load("rx.npy"), 333), 1, 0.03))
    assert "\n0 bit errors in 1544" in shell("receive", "late.npy", *settings, "sync=true", "bits=t.bits.txt")
    with pytest.raises(InputError, match="same job"):
        Frame(prefix=4, **{key: 4})


def test_a_receiver_starts_from_given_paths():
    frame = Frame(modulation="256qam")
    sent, receiver = draw_frames(frame, RandomTargets(3, 2), 45, 6), load_receiver("lmmse", frame)
    told = load_receiver("lmmse_csi", frame)(sent.samples, sent.noise_var, truth=sent.paths)
    assert torch.equal(receiver(sent.samples, sent.noise_var, start=sent.paths).llr, told.llr)
    assert (told.bits != sent.bits).double().mean() < 0.01
