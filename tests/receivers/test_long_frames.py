"""The lean `turbo` on frames past 256 cells, and following a burst."""

import numpy as np
import pytest
import torch
from probes import draw_burst, kernels_run

from otfs_torch import Array, Frame, InputError, Paths, RandomTargets, draw_frames, load_receiver
from otfs_torch.channel.paths import channel_error, later
from otfs_torch.channel.transmission import send_random_bits
from otfs_torch.receivers import Status, follow
from otfs_torch.support.randomness import seeded_generator

SETTINGS = {"M": 32, "N": 16, "prefix": 8, "band": "centred", "guard": [5, 3], "pilot_region": [4, 2]}
SETTINGS |= {"delay_window": [-0.5, 4.5]}
FRAME, FOUR = Frame(**SETTINGS), RandomTargets(4, max_delay=4)
EXACT = {"layer.refine.lean": False, "layer.search.lean": False, "layer.detect.lean_steps": None}
EXACT |= {"stop.lean_channel": None}


def errors(sent, estimate):
    return int((estimate.bits != sent.bits).sum()), float(channel_error(FRAME, sent.paths, estimate.paths).mean())


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [4, 35])
def test_the_lean_receiver_is_as_good_as_the_exact_one(snr_db):
    sent = draw_frames(FRAME, FOUR, snr_db, 50, seed=3)
    lean, exact = (errors(sent, load_receiver("turbo", FRAME, **options)(sent.samples)) for options in ({}, EXACT))
    assert lean[0] <= 1.05 * exact[0]
    assert lean[1] <= 1.1 * exact[1]


def test_the_image_gives_the_same_without_kernels(monkeypatch):
    sent, receiver = draw_frames(FRAME, FOUR, 15, 4), load_receiver("turbo", FRAME)
    with kernels_run() as run:
        compiled = receiver(sent.samples)
    assert run["fit"]
    monkeypatch.setenv("OTFS_TORCH_KERNELS", "0")
    torch.testing.assert_close(vars(compiled.paths), vars(receiver(sent.samples).paths), atol=1e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("array", [None, Array(2, 0.5)], ids=["one", "two"])
def test_following_takes_fewer_rounds_for_the_same_result(array):
    sent, receiver = draw_burst(FRAME, FOUR, 8 - 3 * bool(array), 50, 1, array), load_receiver("turbo", FRAME, array)
    alone, followed = receiver(sent.samples), follow(receiver, sent.samples)
    assert followed.iterations.sum() < 0.95 * alone.iterations.sum()
    assert errors(sent, followed)[0] <= 1.05 * errors(sent, alone)[0] + 3
    assert errors(sent, followed)[1] <= 1.1 * errors(sent, alone)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("snr_db", "linewidth_hz", "ppm", "array"), [(4, 30, 20, None), (9, 30, 0, Array(2, 0.5)), (12, 0, -30, None)]
)
def test_a_run_keeps_its_paths_under_phase_noise_and_a_drifting_clock(snr_db, linewidth_hz, ppm, array):
    steady, generator = draw_burst(FRAME, FOUR, snr_db, 64, 0, array), seeded_generator(1)
    slip = (torch.arange(64)[:, None] - 16) * FRAME.length * ppm * 1e-6 / 2
    paths = steady.paths.replace(delay=steady.paths.delay + slip + 0.5)
    sent = send_random_bits(FRAME, paths, steady.noise_var, generator)
    steps = torch.randn(64, FRAME.cells, generator=generator, dtype=torch.float64)
    phase = (steps * (2 * torch.pi * linewidth_hz / FRAME.doppler_resolution / FRAME.cells) ** 0.5).flatten().cumsum(0)
    samples = (sent.samples.view(64, -1, FRAME.cells) * torch.exp(1j * phase).view(64, 1, -1)).view(sent.samples.shape)
    receiver = load_receiver("turbo", FRAME, array)
    alone, followed = receiver(samples), follow(receiver, samples)
    assert errors(sent, followed)[0] <= 1.05 * errors(sent, alone)[0] + 3
    assert (followed.paths.count == 4).float().mean() > 0.95
    assert ((followed.paths.delay[:, None] - paths.delay[..., None]).abs().amin(2) < 0.1).float().mean() > 0.95
    assert followed.iterations.sum() < 0.9 * alone.iterations.sum()


@pytest.mark.slow
def test_a_bad_frame_spoils_no_other_frame_of_its_run():
    sent = draw_burst(FRAME, FOUR, 15, 40)
    sent.samples[7], sent.samples[31], sent.samples[12, 5] = 0, torch.nan, torch.inf
    estimate = follow(load_receiver("turbo", FRAME), sent.samples, sent.noise_var)
    assert (~estimate.fits).nonzero()[:, 0].tolist() == [7, 12, 31]
    assert estimate.status[[7, 12]].tolist() == [Status.NO_SIGNAL, Status.NOT_FINITE]
    assert torch.equal(estimate.bits[estimate.fits], sent.bits[estimate.fits])


@pytest.mark.slow
@pytest.mark.parametrize(("first", "size"), [(5, 0.15), (9, 1.0)])
def test_a_target_that_appears_is_found_at_once_and_dropped_when_it_goes(first, size):
    gains = torch.tensor([1, 0.6j, size]).repeat(32, 1).to(torch.complex128)
    gains[:first, 2] = gains[first + 18 :, 2] = 0
    paths = Paths.of(gains, torch.tensor([0, 1.4, 3.2]), torch.tensor([0.1, -0.8, 1.3]))
    paths = later(FRAME, paths, torch.arange(32)[:, None])
    sent = send_random_bits(FRAME, paths, torch.full((32,), 0.05).double(), seeded_generator(first))
    found = follow(load_receiver("turbo", FRAME), sent.samples).paths
    near = ((found.delay - 3.2).abs() < 0.3) & ((found.doppler - 1.3).abs() < 0.3) & found.active
    assert torch.equal(near.any(1), paths.active[:, 2])


@pytest.mark.slow
def test_frames_that_do_not_follow_each_other_are_still_decoded():
    sent, receiver = draw_frames(FRAME, FOUR, 15, 12), load_receiver("turbo", FRAME)
    sent.samples[4] = torch.nan
    estimate = follow(receiver, sent.samples)
    assert estimate.fits.tolist() == [number != 4 for number in range(12)]
    assert torch.equal(estimate.bits[estimate.fits], sent.bits[estimate.fits])
    with pytest.raises(InputError, match="cannot follow"):
        follow(load_receiver("lmmse", FRAME), sent.samples)


@pytest.mark.slow
def test_receive_follows_and_says_its_pace(shell):
    sent = draw_burst(FRAME, FOUR, 20, 20)
    np.save("burst.npy", sent.samples.numpy())
    np.savetxt("burst.bits.txt", sent.bits, "%d", "")
    words = [f"frame.{key}={value}".replace(" ", "") for key, value in SETTINGS.items()]
    out = shell("receive", "burst.npy", "follow=true", *words)
    assert "\n0 bit errors in 17400" in out
    assert "times as long as the signal" in out
    assert "wrote" in shell(
        "adapt",
        "burst.npy",
        "follow=true",
        "receiver=turbo",
        "paths=4",
        "epochs=1",
        "steps_per_epoch=1",
        "batch_size=4",
        "out=a",
        *words,
    )
