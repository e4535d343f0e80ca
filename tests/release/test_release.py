"""What release 0.1.0 (72be297) stored still opens. That release made every file."""

import csv
import json
import shutil
from pathlib import Path

import pytest
import torch
import yaml
from safetensors.torch import load_file
from stored import RUN, assert_replayed, counts, digest

from otfs_torch import Frame, RandomTargets, __version__, draw_frames, load_receiver
from otfs_torch.receivers import build_receiver

TRAINING = ["receiver.layers=2", "data.batch_size=12", "steps_per_epoch=2", "validation_batches=1", "precision=double"]


@pytest.fixture(autouse=True)
def stored(shell, data):
    shutil.copytree(data / "release_0_1", ".", dirs_exist_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["turbo", "unrolled"])
def test_a_saved_config_runs(name, shell):
    shell("simulate", "--config", f"{name}/config.yaml", "out=merged")
    shell("simulate", "--config-dir", name, "--config-name", "config", "out=alone", "hydra.run.dir=alone")
    assert counts("merged/results.csv") == counts("alone/results.csv")
    assert_replayed("merged/results.csv", f"{name}/finished.csv")


def test_a_saved_receiver_config_builds_the_same_receiver():
    saved, sent = (
        yaml.safe_load(Path("unrolled/config.yaml").read_text()),
        draw_frames(Frame(), RandomTargets(2, 4), 14, 4, seed=3, first=2),
    )
    then, now = build_receiver(saved["receiver"], Frame()), load_receiver("unrolled")
    torch.testing.assert_close(then(sent.samples, 0.04).llr, now(sent.samples, 0.04).llr)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [("turbo", ["frame=sdr", "scenario=three_close"]), ("unrolled", ["known_noise=false"]), ("paper", ["frame.M=9"])],
)
def test_a_half_finished_run_resumes(name, settings, shell):
    before = json.loads(Path(name, "progress.json").read_text())["batches"]["6.0"]
    shell("simulate", f"receiver={name}", *RUN, *settings, f"out={name}")
    after = json.loads(Path(name, "progress.json").read_text())["batches"]["6.0"]
    assert (len(before), len(after)) == (2, 4)
    assert all(after[first] == batch for first, batch in before.items())  # Times included, so none was run again.
    assert counts(f"{name}/results.csv") == counts(f"{name}/finished.csv")
    assert "batches from version 0.1.0" in shell.err


@pytest.mark.slow
def test_a_cache_is_left_as_it_is_and_does_not_serve_another_version(shell):
    (cached,) = Path("cache").iterdir()
    before = cached.read_text()
    shell("simulate", "receiver=unrolled", *RUN, "known_noise=false", "out=run")
    fingerprint = next(csv.DictReader(Path("run/results.csv").read_text().splitlines()))["config"]
    shutil.copy("unrolled/progress.json", f"cache/{fingerprint}-0.json")
    shell("simulate", "receiver=unrolled", *RUN, "known_noise=false", "cache=cache", "out=again")
    then, now = (json.loads(Path(name, "progress.json").read_text()) for name in ("unrolled", "again"))
    assert now["version"] == __version__ != then["version"]
    assert now["batches"]["6.0"]["0"]["seconds"] != then["batches"]["6.0"]["0"]["seconds"]
    assert cached.read_text() == before


@pytest.mark.slow
def test_a_half_finished_training_resumes(shell):
    shell("train", *TRAINING, "trainer.max_epochs=2", "out=training")
    finished = load_file("training/finished.safetensors")
    torch.testing.assert_close(load_file("training/weights.safetensors"), finished, atol=1e-4, rtol=1e-3)


def test_trained_weights_decode_as_they_did():
    sent = draw_frames(Frame(), RandomTargets(2, 4), 14, 4, seed=3, first=2)
    receiver = load_receiver("unrolled", layers=2, weights="training/finished.safetensors")
    expected = json.loads(Path("training/llr.json").read_text())
    assert digest(receiver(sent.samples, sent.noise_var).llr) == pytest.approx(expected, rel=1e-5)
