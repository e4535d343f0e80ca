"""What 86f5fe4 stored still opens. That release made every file."""

import json
import shutil
from pathlib import Path

import pytest
import torch
import yaml
from safetensors.torch import load_file
from stored import RUN, counts, digest

from otfs_torch import draw_frames, load_frame, load_receiver
from otfs_torch.channel import RandomClusters
from otfs_torch.receivers import build_receiver

TRAINING = "receiver=diffuse receiver.layers=2 data.batch_size=4 steps_per_epoch=2 validation_batches=1"
TRAINING += " precision=double known_noise=false layer_loss=1 trainer.max_epochs=2"
RUNS = {
    "diffuse": "receiver=diffuse scenario=tdl_c frame=rich known_noise=false",
    "coded": "receiver=diffuse scenario=tdl_c frame=rich code=ldpc",
    "two": "receiver=diffuse frame.M=16 frame.transmitters=2 array.elements=2",
    "turbo": "receiver=turbo frame.M=32",
}
FRAME = load_frame("rich", modulation="qpsk")
BIT_ERRORS = 2  # Their place in a row of `counts`.


@pytest.fixture(autouse=True)
def stored(shell, data):
    shutil.copytree(data / "release_0_4", ".", dirs_exist_ok=True)


@pytest.mark.parametrize("folder", ["training", "diffuse"])
def test_a_stored_receiver_decodes_as_it_did(folder):
    if folder == "training":
        receiver = load_receiver("training/finished.safetensors", FRAME)
    else:
        saved = yaml.safe_load(Path("diffuse/config.yaml").read_text())
        receiver = build_receiver(saved["receiver"], FRAME)
    llr = receiver(draw_frames(FRAME, RandomClusters(clusters=4, rays=20), 10, 3, seed=11).samples).llr
    assert digest(llr) == pytest.approx(json.loads(Path(folder, "llr.json").read_text()), rel=1e-4)


@pytest.mark.slow
def test_its_checkpoint_resumes(shell):
    shell("train", *TRAINING.split(), "out=training")
    finished = load_file("training/finished.safetensors")
    torch.testing.assert_close(load_file("training/weights.safetensors"), finished, atol=1e-4, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("saved", [False, True], ids=["typed", "saved"])
@pytest.mark.parametrize("name", RUNS)
def test_a_half_finished_run_resumes(name, saved, shell):
    before = json.loads(Path(name, "progress.json").read_text())["batches"]["6.0"]
    settings = ["--config", f"{name}/config.yaml"] if saved else RUNS[name].split()
    shell("simulate", *settings, *RUN, f"out={name}")
    after = json.loads(Path(name, "progress.json").read_text())["batches"]["6.0"]
    assert (len(before), len(after)) == (2, 4)
    assert all(after[first] == batch for first, batch in before.items())
    now, then = counts(f"{name}/results.csv"), counts(f"{name}/finished.csv")
    if name == "diffuse":
        assert now == then
    for new, old in zip(now, then, strict=True):  # A decoder or a solver may have become better.
        assert int(new[BIT_ERRORS]) <= 1.1 * int(old[BIT_ERRORS])


def test_a_payload_is_received(shell):
    shell("receive", "letter.sigmf-meta", "payload=copy.txt")
    assert Path("copy.txt").read_bytes() == Path("letter.txt").read_bytes()


@pytest.mark.slow
def test_a_coded_dataset_decodes_and_its_result_plots(shell):
    assert "4 of 4 frames pass their CRC" in shell("receive", "coded.npz", "receiver=diffuse", "out=now.json")
    then, now = (json.loads(Path(name).read_text()) for name in ("field.json", "now.json"))
    assert then.keys() <= now.keys()
    for old, new in zip(then["frames"], now["frames"], strict=True):
        assert old.keys() <= new.keys()
        assert old["info_bits"] == new["info_bits"]
    assert "field_power.png" in shell("plot", "field.json")
