"""What e606725 stored still opens. That release made every file."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from stored import RUN, counts, digest

from otfs_torch import Frame, draw_frames, load_receiver, load_scenario

TRAINING = "data.batch_size=6 steps_per_epoch=2 validation_batches=1 precision=double trainer.max_epochs=2"


@pytest.fixture(autouse=True)
def stored(shell, data):
    shutil.copytree(data / "release_0_3", ".", dirs_exist_ok=True)


def test_a_users_trained_receiver_decodes_as_it_did(monkeypatch):
    monkeypatch.chdir("project")
    sent, then = (
        draw_frames(Frame(), load_scenario("targets", targets=2), 18, 3, seed=7),
        json.loads(Path("training/llr.json").read_text()),
    )
    llr = load_receiver("training/receiver.yaml")(sent.samples, sent.noise_var).llr
    assert digest(llr) == pytest.approx(then, rel=1e-4)


@pytest.mark.slow
def test_its_checkpoint_resumes(shell, monkeypatch):
    monkeypatch.chdir("project")
    shell("train", "receiver=mine.yaml", *TRAINING.split(), "out=training")
    finished = load_file("training/finished.safetensors")
    torch.testing.assert_close(load_file("training/weights.safetensors"), finished, atol=1e-4, rtol=1e-3)


def test_a_learned_response_finds_the_cable_as_it_did(shell):
    settings = "frame=sdr", "frame.modulation=16qam", "receiver=adapted/weights.safetensors", "out=now.json"
    assert "\n0 bit errors in 3120 bits" in shell("receive", "cable.npz", *settings)
    then, now = (json.loads(Path(name).read_text())["frames"] for name in ("adapted/result.json", "now.json"))
    for old, new in zip(then, now, strict=True):
        assert old.keys() <= new.keys()
        assert [p["delay"] for p in new["paths"]] == pytest.approx([p["delay"] for p in old["paths"]], abs=1e-3)


@pytest.mark.slow
def test_a_dataset_of_an_array_decodes_and_trains(shell):
    assert "\n0 bit errors in 520 bits" in shell("receive", "array.npz")
    shell("train", "receiver=turbo", "receiver.layers=2", "data.file=array.npz", *TRAINING.split(), "out=trained")
    assert any(values.any() for values in load_file("trained/weights.safetensors").values())


@pytest.mark.slow
def test_a_result_of_sense_plots(shell):
    assert "sensed_plan.png" in shell("plot", "sensed.json")


@pytest.mark.slow
@pytest.mark.parametrize("settings", ["receiver=turbo array=line", "--config array/config.yaml"])
def test_a_half_finished_run_with_an_array_resumes(settings, shell):
    before = json.loads(Path("array/progress.json").read_text())["batches"]["6.0"]
    shell("simulate", *settings.split(), *RUN, "out=array")
    after = json.loads(Path("array/progress.json").read_text())["batches"]["6.0"]
    assert (len(before), len(after)) == (2, 4)
    assert all(after[first] == batch for first, batch in before.items())
    assert counts("array/results.csv") == counts("array/finished.csv")
