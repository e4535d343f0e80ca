"""What f36e87b stored still opens. That release made every file."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from stored import RUN, assert_replayed, counts, digest

from otfs_torch import Frame, RandomTargets, draw_frames, load_receiver
from otfs_torch.channel import Amplifier, Hardware

RUNS = {"turbo": ["frame=sdr", "hardware=sdr", "scenario=vehicular_a"], "omp": []}
TRAINING = """receiver=neural receiver.layers=2 hardware=amplifier data.batch_size=6 steps_per_epoch=2
    validation_batches=1 precision=double"""


@pytest.fixture(autouse=True)
def stored(shell, data):
    shutil.copytree(data / "release_0_2", ".", dirs_exist_ok=True)


@pytest.mark.slow
def test_a_saved_config_replays(shell):
    shell("simulate", "--config", "turbo/config.yaml", "out=again")
    assert_replayed("again/results.csv", "turbo/finished.csv")


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_half_finished_run_resumes(name, shell):
    before = json.loads(Path(name, "progress.json").read_text())["batches"]["6.0"]
    shell("simulate", f"receiver={name}", *RUN, *RUNS[name], f"out={name}")
    after = json.loads(Path(name, "progress.json").read_text())["batches"]["6.0"]
    assert all(after[first] == batch for first, batch in before.items())
    assert counts(f"{name}/results.csv") == counts(f"{name}/finished.csv")


@pytest.mark.slow
@pytest.mark.parametrize("settings", [TRAINING, "--config training/config.yaml"], ids=["typed", "saved"])
def test_a_checkpoint_resumes(settings, shell):
    shell("train", *settings.split(), "trainer.max_epochs=2", "out=training")
    finished = load_file("training/finished.safetensors")
    torch.testing.assert_close(load_file("training/weights.safetensors"), finished, atol=1e-4, rtol=1e-3)


def test_adapted_weights_decode_as_they_did():
    sent = draw_frames(Frame(), RandomTargets(2), 18, 3, seed=5, hardware=Hardware(amplifier=Amplifier()))
    llr = load_receiver("adapted/weights.safetensors")(sent.samples).llr
    assert digest(llr) == pytest.approx(json.loads(Path("adapted/llr.json").read_text()), rel=1e-4)


@pytest.mark.slow
def test_a_burst_and_its_result_open(shell):
    assert "0 bit errors in 390 bits" in shell("receive", "burst.sigmf-meta", "sync=true", "bits=result.json")
    assert "result_link.png" in shell("plot", "result.json")
