"""Files that version 1 of each format wrote still open. They are never written again: a new version adds a folder."""

import csv
import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from otfs_torch import load_receiver


@pytest.fixture(autouse=True)
def stored(shell, data):
    shutil.copytree(data / "format_1", ".", dirs_exist_ok=True)


def test_sigmf_brings_its_frame(shell):
    assert "0 bit errors in 520 bits" in shell("receive", "burst.sigmf-meta")


@pytest.mark.slow
def test_result_plots(shell):
    shell("plot", "result.json")
    assert Path("result.png").stat().st_size


@pytest.mark.slow
def test_progress_gives_its_table(shell):
    shell("plot", "run")
    (then,), (now,) = (csv.DictReader(Path("run", n).read_text().splitlines()) for n in ("results.csv", "summary.csv"))
    for column in ("frames", "bit_errors", "ber_high", "detections", "nmse_db", "delay_over_crb"):
        assert float(now[column]) == pytest.approx(float(then[column]))


def test_weights_load():
    receiver = load_receiver("unrolled", layers=2, weights="training/weights.safetensors")
    torch.testing.assert_close(dict(receiver.state_dict()), load_file("training/weights.safetensors"))


@pytest.mark.slow
def test_checkpoint_resumes(shell):
    settings = ["receiver.layers=2", "data.batch_size=12", "steps_per_epoch=2", "validation_batches=1"]
    shell("train", *settings, "trainer.max_epochs=2", "out=training")
    log = csv.DictReader(Path("training/csv/version_0/metrics.csv").read_text().splitlines())
    assert {row["epoch"] for row in log} == {"1"}


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("result.json", "plot result.json"),
        ("run/progress.json", "plot run"),
        ("burst.sigmf-meta", "receive burst.sigmf-meta"),
    ],
)
def test_a_later_version_is_refused(name, command, shell):
    content = json.loads(Path(name).read_text())
    header = content.get("global", content)
    header[next(key for key in header if key.endswith("format"))] = 2
    Path(name).write_text(json.dumps(content))
    shell.refuses("format 2", *command.split())
