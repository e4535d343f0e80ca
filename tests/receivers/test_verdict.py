"""A wrong answer does not look right, and a receiver leaves its process alone."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from otfs_torch import Frame, RandomTargets, draw_frames, load_receiver
from otfs_torch.errors import MismatchWarning
from otfs_torch.support.threads import own_threads


def share_that_fits(name, frame, targets, snr_db, frames=200):
    sent = draw_frames(frame, RandomTargets(targets, 2), snr_db, frames)
    return float(load_receiver(name)(sent.samples, None if name == "turbo" else sent.noise_var).fits.double().mean())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["turbo", "unrolled"])
@pytest.mark.parametrize("snr_db", [10, 25])
def test_the_right_model_fits(name, snr_db):
    assert share_that_fits(name, Frame(), 3, snr_db) >= 0.97


@pytest.mark.parametrize("name", ["turbo", "neural", "unrolled", "tuned", "two_step", "lmmse"])
def test_noise_does_not_fit(name):
    assert share_that_fits(name, Frame(), 0, 0, 100) <= 0.05


@pytest.mark.parametrize("name", ["turbo", "lmmse"])
def test_16qam_does_not_fit_as_qpsk(name):
    assert share_that_fits(name, Frame(modulation="16qam"), 3, 28, 60) <= 0.15


def test_a_noise_level_far_too_high_is_warned_about():
    with pytest.warns(MismatchWarning, match="noise_var is over"):
        load_receiver("turbo")(draw_frames(Frame(), RandomTargets(), 30, 4).samples, 1.0)


def test_autocast_and_byte_order_change_nothing():
    samples, receiver = draw_frames(Frame(), RandomTargets(), 15, 4).samples.cfloat(), load_receiver("unrolled")
    plain = receiver(samples, 0.03125).llr
    with torch.autocast("cpu"):
        assert torch.equal(receiver(samples, 0.03125).llr, plain)
    assert torch.equal(receiver(samples.numpy().astype(">c8"), np.array(0.03125, ">f8")).llr, plain)


def test_threads_started_during_or_after_a_call_keep_the_default():
    def in_a_new_thread():
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(own_threads).result()

    receiver, seen = load_receiver("lmmse", chunk_cells=256), []
    receiver.start.register_forward_hook(lambda *_: seen.append((torch.get_num_threads(), in_a_new_thread())))
    torch.set_num_threads(2)
    try:
        for frames in (1, 6):
            receiver(draw_frames(Frame(), RandomTargets(), 15, frames).samples, 0.03)
            assert (torch.get_num_threads(), in_a_new_thread()) == (2, 2)
    finally:
        torch.set_num_threads(1)
    assert set(seen) == {(1, 2)}


def test_what_does_not_work_fails_loudly():
    receiver, samples = load_receiver("tuned"), draw_frames(Frame(), RandomTargets(), 15, 2).samples
    with pytest.raises(RuntimeError, match=r"vmap|dynamic|Batching"):
        torch.vmap(lambda frame: receiver(frame, 0.03).llr)(samples)
