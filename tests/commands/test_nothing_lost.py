"""No command loses or misrecords work."""

import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import lightning
import pytest
import torch

from otfs_torch.experiments.progress import Progress
from otfs_torch.support.files import claimed

RUN = ["simulate", "receiver=lmmse", "snr_db=10", "frames=4", "figures=[]"]
TRAIN = ["train", "receiver.layers=2", "data.batch_size=6", "steps_per_epoch=2", "validation_batches=1"]
ONCE = [*TRAIN, "trainer.max_epochs=1", "trainer.enable_progress_bar=false", "out=run"]


@pytest.mark.slow
def test_jobs_of_the_same_second_get_their_own_folders(shell):
    names = {shell(*RUN, "--cfg", "job", "--resolve").split("out: ")[1].split()[0] for _ in range(4)}
    assert len(names) == 4


@pytest.mark.slow
def test_a_live_job_keeps_its_folder_and_a_dead_one_does_not(shell):
    code = "from otfs_torch.support.files import *\nwith claimed(Path('run'), '0'): print(flush=True); input()"
    Path("run").mkdir()
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        shell.refuses("another running job", *RUN, "out=run")
        shell.refuses("another running job", *ONCE)
        assert not Path("run/.hydra").exists()
        shell(*RUN, "out=run", "batch_size=2", "shards=2", "shard=1")
        holder.kill()
    shell(*RUN, "out=run", "batch_size=2", "shards=2", "shard=0")
    assert len(Progress.load(Path("run/progress.json")).counted(10.0)) == 2


def test_two_decoders_do_not_share_an_output(shell, data):
    with claimed(Path("r.json")):
        shell.refuses("another running job", "receive", data / "two_targets.npz", "out=r.json")


@pytest.mark.parametrize("theirs", ["t.sigmf-data", "t.sigmf-meta", "t.bits.txt"])
def test_transmit_replaces_only_its_own_files(theirs, shell):
    shell("transmit", "t.sigmf-meta", "frames=1")
    shell("transmit", "t.sigmf-meta", "frames=2")
    Path(theirs).write_text("a day's work")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    shell.refuses("overwrite=true", "transmit", "t.sigmf-meta", "frames=3")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    shell("transmit", "t.sigmf-meta", "frames=3", "overwrite=true")
    assert "0 bit errors in 390" in shell("receive", "t.sigmf-meta")


@pytest.mark.slow
def test_no_output_lands_on_an_input(shell):
    Path("t.bits.txt").write_text("0 1 " * 65)
    shell("transmit", "t.npy", "bits=t.bits.txt")
    assert Path("t.bits.txt").read_text() == "0 1 " * 65
    Path("bits.dat").write_text("01" * 65)
    shell.refuses("is an input", "transmit", "bits.dat", "bits=bits.dat", "overwrite=true")
    shell("receive", "t.npy", "out=r.json")
    shell.refuses("is an input", "receive", "t.npy", "bits=r.json", "out=r.json")
    Path("results.csv").write_text("gain_re,gain_im,delay_s,doppler_hz\n1,0,0,0\n")
    shell.refuses("no earlier output", *RUN, "scenario=table", "scenario.path=results.csv", "out=.")
    shell(*ONCE)
    shell.refuses("is an input", *ONCE, "receiver.weights=run/weights.safetensors")


@pytest.mark.slow
def test_training_resumes_only_with_its_own_settings(shell):
    shell(*ONCE)
    record = Path("run/.hydra/config.yaml").read_text()
    changes = ("weight_decay=0.1", "seed=3", "loss.bits=2", "data.snr_db=[0,9]", "scenario.separation=1")
    for setting in (*changes, "receiver.layer.channel.step=0.4", "trainer.gradient_clip_val=1", "frame.prefix=2"):
        shell.refuses(setting.split("=")[0], *ONCE, setting)
    assert Path("run/.hydra/config.yaml").read_text() == record
    shell(*ONCE, "trainer.max_epochs=2", "threads=1")
    assert "max_epochs: 2" in Path("run/.hydra/config.yaml").read_text()

    content = bytearray(Path("run/last.ckpt").read_bytes())
    tensor = next(iter(torch.load("run/last.ckpt")["state_dict"].values()))
    content[content.index(tensor.numpy().tobytes())] ^= 1
    Path("run/last.ckpt").write_bytes(content)
    shell.refuses("damaged", *ONCE, "trainer.max_epochs=3")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_training_says_how_to_resume(number, shell, monkeypatch):
    def stop(module, *_):
        if module.global_step == 2:
            os.kill(os.getpid(), number)
            time.sleep(0.05)

    handlers = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
    monkeypatch.setattr(lightning.LightningModule, "on_train_batch_start", stop)
    assert shell._run([*ONCE, "trainer.max_epochs=3"])[0] == 128 + number
    assert "last whole epoch is saved" in shell.err
    assert "out=" in shell.err
    assert (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)) == handlers


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
@pytest.mark.parametrize("command", [[*RUN, "out=run"], ONCE, ["transmit", "t.npy"]])
def test_a_disk_that_takes_nothing_gets_one_line(command, code, shell, monkeypatch):
    def fail(_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fail)
    shell.refuses(os.strerror(code), *command)
    assert not list(Path().rglob(".partial*"))


@pytest.mark.slow
def test_saving_progress_writes_in_proportion_to_the_job(shell, monkeypatch):
    sizes, save = [], Progress.save
    monkeypatch.setattr(Progress, "save", lambda self, path: (save(self, path), sizes.append(path.stat().st_size)))
    shell(*RUN, "frames=100", "batch_size=1", "out=run")
    assert sum(sizes) < 4 * sizes[-1]
    assert len(json.loads(Path("run/progress.json").read_text())["batches"]["10.0"]) == 100


@pytest.mark.slow
def test_a_huge_plan_is_not_built(shell):
    assert "BER" in shell(*RUN, "frames=2000000000", "batch_size=1", "target_errors=1", "snr_db=0")


@pytest.mark.slow
def test_a_journal_with_a_torn_line_is_read(shell):
    shell(*RUN, "out=run", "batch_size=4")
    sums = Progress.load(Path("run/progress.json")).counted(10.0)[0]
    Path("run/progress.journal").write_text('["10.0", "8", {"fra\n' + json.dumps(["10.0", "4", sums]))
    shell(*RUN, "out=run", "batch_size=4", "frames=8")
    assert Progress.load(Path("run/progress.json")).counted(10.0) == [sums, sums]
