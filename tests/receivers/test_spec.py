"""A receiver's config says which weights it has, and means the same in Python and on the command line."""

import warnings
from pathlib import Path

import pytest
import torch
import yaml
from safetensors.torch import load_file

import otfs_torch as ot
from otfs_torch.pipelines.settings import config_for
from otfs_torch.receivers import receiver_names
from otfs_torch.receivers.stored.shipped import shipped_file
from otfs_torch.receivers.stored.weights import read_header
from otfs_torch.support.presets import folder_of
from otfs_torch.waveform.frame import stored_frame

FILES = sorted(folder_of("weights").glob("*.safetensors"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_shipped_weights_open_by_their_path(path):
    frame = stored_frame(read_header(path)["frame"])
    receiver = ot.load_receiver(path, frame)
    torch.testing.assert_close(dict(receiver.state_dict()), load_file(path))
    sent = ot.draw_frames(frame, ot.RandomTargets(), 25, 4)
    assert (receiver(sent.samples).bits != sent.bits).double().mean() < 0.01


@pytest.mark.parametrize(
    "overrides",
    [
        {"stop": None, "layer.channel.steps": 4, "layer.detect.damping": 0.3},
        {"layer.noise.converging": False, "layer.detect.warm": False, "layer.prox.updates": 1, "chunk_cells": 16384},
        {"layer.error": None, "start.noise": None},
    ],
)
def test_no_override_changes_the_weights(overrides):
    changed, shipped = ot.load_receiver("diffuse", **overrides), ot.load_receiver("diffuse")
    torch.testing.assert_close(changed.state_dict(), shipped.state_dict(), rtol=0, atol=0)
    assert changed.config["shipped"] == shipped.config["shipped"]


def test_each_kind_of_frame_has_its_weights():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert "spread" in ot.load_receiver("robust", ot.load_frame("spread")).config["shipped"]
        assert ot.load_receiver("unrolled", ot.Frame(modulation="bpsk")).config["shipped"] == "unrolled_bpsk"
    with pytest.raises(ot.InputError, match="no weights ship for turbo"):
        ot.load_receiver("turbo", weights="shipped")
    with pytest.raises(ot.InputError, match=r"unknown receiver\.shipped"):
        ot.load_receiver("diffuse", shipped="../other")


@pytest.mark.parametrize("value", ["${.max_paths}", "${receiver.max_paths}", "${frame.N}"])
def test_an_interpolation_works_everywhere(value, shell):
    Path("mine.yaml").write_text(f"defaults: [turbo, _self_]\nlayers: {value}\nmax_paths: 16")
    assert ot.load_receiver("mine.yaml").layers == 16
    assert ot.load_receiver("tuned", layers=value, max_paths=16).layers == 16
    assert config_for("receive", {"receiver": "mine.yaml"})["receiver"]["layers"] == 16
    with pytest.raises(ot.InputError, match="nothing"):
        ot.load_receiver("tuned", layers="${nothing}")


@pytest.mark.slow
@pytest.mark.parametrize("name", receiver_names())
def test_hydra_composes_what_python_does(name, shell):
    job = yaml.safe_load(shell("simulate", f"receiver={name}", "--cfg", "job"))
    assert job["receiver"] == config_for("receive", {"receiver": name})["receiver"]


def test_the_default_turbo_converges_on_weak_frames(frame):
    sent = ot.draw_frames(frame, ot.load_scenario("three_close"), 4, 60, seed=3)
    default, uncapped = (
        ot.load_receiver("turbo", **options)(sent.samples) for options in ({}, {"layer.detect.capped": False})
    )
    assert default.iterations.sum() < 0.9 * uncapped.iterations.sum()


@pytest.mark.parametrize("frame", ["paper", "spread"])
def test_the_shipped_weights_were_trained_as_the_preset_runs_them(frame):
    spec = ot.load_receiver("diffuse", ot.load_frame(frame)).config
    trained = read_header(shipped_file(spec["shipped"]))["config"]
    assert trained == {key: value for key, value in spec.items() if key not in ("weights", "shipped")}
