"""Receivers as programs."""

import subprocess
import sys

import pytest
import torch

import otfs_torch as ot
from otfs_torch.receivers.stored.exporting import FixedReceiver, NeverWaiting

RUN = """
import sys, torch
sys.modules["otfs_torch"] = None
torch.save(torch.export.load("diffuse.pt2").module()(torch.load("samples.pt")), "llr.pt")
"""


@pytest.mark.slow
def test_an_exported_receiver_runs_without_the_library(frame, tmp_path):
    receiver = ot.load_receiver("diffuse", layers=2, **{"layer.detect.steps": 3})
    samples = ot.draw_frames(frame, ot.RandomTargets(), 10, 4).samples.to(torch.complex64)
    torch.export.save(ot.export(receiver, batch=4), tmp_path / "diffuse.pt2")
    torch.save(samples, tmp_path / "samples.pt")
    subprocess.run([sys.executable, "-P", "-c", RUN], cwd=tmp_path, check=True)
    torch.testing.assert_close(torch.load(tmp_path / "llr.pt"), receiver(samples).llr, atol=1e-2, rtol=1e-2)


@pytest.mark.parametrize(
    "frame", [ot.Frame(), ot.load_frame("ofdm"), ot.load_frame("afdm"), ot.Frame(16, transmitters=2)]
)
def test_diffuse_never_waits_for_the_device(frame):
    receiver, samples = (
        ot.load_receiver("diffuse", frame, layers=3, **{"finish.rivals": None}),
        ot.draw_frames(frame, ot.RandomTargets(), 10, 2).samples,
    )
    expected = receiver(samples).llr
    with NeverWaiting():
        llr = FixedReceiver(receiver)(samples)
    torch.testing.assert_close(llr, expected, atol=1e-3, rtol=1e-3)


def test_a_receiver_whose_work_follows_the_data_is_refused():
    with pytest.raises(ot.InputError, match=r"the work of layer\.\w+ depends on the data"):
        ot.export(ot.load_receiver("unrolled"))


@pytest.mark.slow
def test_compiling_leaves_a_receiver_running(frame):
    receiver, samples = ot.load_receiver("tuned"), ot.draw_frames(frame, ot.RandomTargets(), 10, 2).samples
    assert torch.equal(torch.compile(receiver, backend="eager")(samples, 0.1).llr, receiver(samples, 0.1).llr)


def test_a_frame_that_would_have_left_keeps_its_llrs(frame):
    receiver, samples = (
        ot.load_receiver("diffuse", **{"finish.rivals": None}),
        ot.draw_frames(frame, ot.RandomTargets(), 6, 6).samples,
    )
    estimate = receiver(samples)
    assert len(estimate.iterations.unique()) > 1
    with NeverWaiting():
        llr = FixedReceiver(receiver)(samples)
    torch.testing.assert_close(llr, estimate.llr, atol=1e-6, rtol=1e-6)
