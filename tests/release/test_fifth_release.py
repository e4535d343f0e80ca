"""What 9d7e6a7 stored still opens. That release made every file."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from stored import RUN, assert_replayed, counts

from otfs_torch import load_receiver

RUNS = {
    "turbo": "receiver=turbo scenario=three_close known_noise=false",
    "robust": "receiver=robust scenario=tdl_c interferer=clicks sequence=5 follow=true",
}
TRAINING = """receiver=diffuse receiver.weights=shipped freeze=[*] receiver.layers=2 receiver.stop=null
    known_noise=false frame=spread frame.modulation=16qam learn_frame=[pilot,alphabet] data.batch_size=4
    steps_per_epoch=2 validation_batches=1 precision=double"""


@pytest.fixture(autouse=True)
def stored(shell, data):
    shutil.copytree(data / "release_0_5", ".", dirs_exist_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize("saved", [False, True], ids=["typed", "saved"])
@pytest.mark.parametrize("name", RUNS)
def test_a_half_finished_run_goes_on_with_its_own_receiver(name, saved, shell):
    before = json.loads(Path(name, "progress.json").read_text())["batches"]["6.0"]
    settings = ["--config", f"{name}/config.yaml"] if saved else RUNS[name].split()
    shell("simulate", *settings, *RUN, "frames=15", f"out={name}")
    shell("simulate", *settings, *RUN, f"out={name}")
    after = json.loads(Path(name, "progress.json").read_text())["batches"]["6.0"]
    assert (len(before), len(after)) == (2, 4)
    assert all(after[first] == batch for first, batch in before.items())
    if name == "robust":  # Which frames are decoded again without their memory follows the verdict, which may improve.
        assert_replayed(f"{name}/results.csv", f"{name}/finished.csv")
    else:
        assert counts(f"{name}/results.csv") == counts(f"{name}/finished.csv")
    assert "goes on with its settings" in shell.err


@pytest.mark.slow
@pytest.mark.parametrize("word", ["receiver.layers=4", "+receiver.layer.detect.capped=true", "receiver=neural"])
def test_what_is_typed_has_to_agree_with_the_run(word, shell):
    shell.refuses("a run with another receiver", "simulate", *RUNS["turbo"].split(), *RUN, word, "out=turbo")


@pytest.mark.slow
def test_a_stored_run_names_no_code(shell):
    progress = json.loads(Path("turbo/progress.json").read_text())
    progress["config"]["receiver"]["finish"]["waves"] = {"_target_": "os.mkdir", "path": "marker"}
    Path("turbo/progress.json").write_text(json.dumps(progress))
    shell.refuses("a run with another receiver", "simulate", *RUNS["turbo"].split(), *RUN, "out=turbo")
    assert not Path("marker").exists()


@pytest.mark.parametrize("name", ["hand_built", "site"])
def test_weights_decode_as_they_did(name):
    with np.load(f"{name}/decoded.npz") as then:
        llr = load_receiver(f"{name}/weights.safetensors")(then["samples"]).llr
        torch.testing.assert_close(llr, torch.from_numpy(then["llr"]), rtol=1e-2, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [TRAINING, "--config frame/config.yaml"], ids=["typed", "saved"])
def test_a_learned_frame_resumes_twice(settings, shell):
    shell("train", *settings.split(), "trainer.max_epochs=2", "out=frame")
    with np.load("frame/layout.npz") as now, np.load("frame/finished.npz") as then:
        for key in ("pilot", "alphabet"):
            np.testing.assert_allclose(now[key], then[key], atol=1e-4)
    shell("train", *settings.split(), "trainer.max_epochs=3", "out=frame")
    assert torch.load("frame/last.ckpt")["epoch"] == 2
