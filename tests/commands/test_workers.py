"""Other processes change no result, and end with their job."""

import json
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch

import otfs_torch as ot
from otfs_torch.errors import MismatchWarning
from otfs_torch.support import workers
from otfs_torch.support.workers import Workers

pytestmark = pytest.mark.slow
JOB = ["simulate", "receiver=lmmse", "snr_db=[0,30]", "frames=200", "batch_size=20", "figures=[]"]
STAGE = """
import os, torch
class Stage(torch.nn.Module):
    def forward(self, state):
        {}
        return state
"""
OWN = "+receiver.finish.own._target_=mine.Stage"


def counts(folder):
    batches = json.loads(Path(folder, "progress.json").read_text())["batches"]
    return {(snr, first): sums | {"seconds": 0} for snr, own in batches.items() for first, sums in own.items()}


@pytest.fixture
def two_cores():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


def test_counts_and_a_resume_are_those_of_one_process(shell):
    shell(*JOB, "target_errors=1000", "workers=1", "out=one")
    shell(*JOB, "target_errors=300", "workers=3", "out=more")
    assert len(counts("more")) < len(counts("one")) < 20
    shell(*JOB, "target_errors=1000", "workers=2", "out=more")
    assert counts("more") == counts("one")


def test_a_dataset_is_that_of_one_process(shell):
    for count in (1, 2):
        shell("dataset", f"{count}.npz", "frames=4200", "precision=single", f"workers={count}")
    one, two = np.load("1.npz"), np.load("2.npz")
    assert all(np.array_equal(one[name], two[name]) for name in one)


@pytest.mark.parametrize(
    "more", [{"receiver": "diffuse", "follow": True}, {"receiver": "isac"}], ids=["follow", "isac"]
)
def test_a_stream_is_that_of_one_process(more, shell):
    shell("transmit", "a.cf32", "scene=street", "scene.array=null", "code=ldpc", "frames=300")
    settings = {"frame": "radar", "sample_rate": 1920e3, "sync": True, "code": "ldpc", **more}
    blocks = np.array_split(np.fromfile("a.cf32", np.complex64), 40)
    one, two = (list(ot.listen(blocks, workers=count, **settings)) for count in (1, 2))
    assert sum(frame["crc_ok"] for frame in one) == 300
    assert [(f["start"], f["info_bits"]) for f in one] == [(f["start"], f["info_bits"]) for f in two]
    assert [f["snr_db"] for f in one] == pytest.approx([f["snr_db"] for f in two], abs=0.011)
    assert not psutil.Process().children(recursive=True)[1:]  # The first may be the tracker of joblib's semaphores.


def process_of(_):
    return os.getpid()


@pytest.mark.usefixtures("two_cores")
@pytest.mark.parametrize(("guess_s", "slurm", "stays"), [(0, "", True), (100, "", False), (100, "1", True)])
def test_only_a_long_job_with_cores_to_spare_starts_any(guess_s, slurm, stays, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    used = {pid for _, pid in Workers(process_of, None).map(range(9), 9, guess_s)}
    assert (used == {os.getpid()}) == stays


@pytest.mark.parametrize("forks", [True, False])
def test_warnings_come_back_from_either_kind_of_process(forks, monkeypatch):
    monkeypatch.setattr(workers, "_FORKS", forks)
    receiver = ot.load_receiver("turbo")
    samples = ot.draw_frames(ot.Frame(), ot.RandomTargets(), 30, 8).samples.chunk(2)
    with pytest.warns(MismatchWarning, match="noise_var is over"):
        found = [bits for _, bits in Workers(lambda rows: receiver(rows, 1.0).bits, 2).map(samples, 2)]
    with warnings.catch_warnings(action="ignore"):
        assert torch.equal(found[1], receiver(samples[1], 1.0).bits)


def test_a_worker_that_dies_ends_the_job_in_one_line(shell):
    Path("mine.py").write_text(STAGE.format(f"os._exit(9) if os.getpid() != {os.getpid()} else None"))
    shell.refuses("a worker process has died", *JOB, OWN, "workers=2")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_no_worker_outlives_its_job(number, tmp_path):
    command = [sys.executable, "-m", "otfs_torch", *JOB, "frames=2000000", "workers=2", f"out={tmp_path}"]
    job = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    while not (tmp_path / "progress.json").exists():
        assert job.poll() is None
        time.sleep(0.05)
    assert len(psutil.Process(job.pid).children()) >= 2
    (os.killpg if number == signal.SIGINT else os.kill)(job.pid, number)
    lines = job.communicate(timeout=60)[1].splitlines()  # The pipe ends only when every worker has.
    assert [line.split(":")[1] for line in lines] == [" interrupted"] * (number == signal.SIGINT)


def test_a_worker_whose_memory_grows_is_not_replaced():
    held = []

    def work(item):
        held.append(np.ones(400_000_000 * (len(held) == 1), np.uint8))
        time.sleep(0.4)
        return os.getpid()

    assert len({pid for _, pid in Workers(work, 2).map(range(12), 12)}) == 2
