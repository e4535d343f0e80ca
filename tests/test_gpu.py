"""On a GPU, receivers and commands give what they give on a CPU. Without one, these tests are skipped."""

import csv
import json
import warnings
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import otfs_torch as ot
from otfs_torch.receivers import follow, receiver_names

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")

LINKS = {
    "large": {"frame": {"M": 32, "modulation": "16qam"}},
    "spread": {"frame": {"layout": "spread"}},
    "ofdm": {"frame": {"waveform": "ofdm", "M": 16, "block_prefix": 3, "layout": "scattered"}},
    "pulses": {"frame": {"band": "centred", "delay_pulse": "rrc"}},
    "array": {"array": ot.Array(4, 0.5)},
    "code": {"code": "ldpc"},
    "interferer": {"interferer": ot.load_interferer("clicks", power_db=-10)},
}


def assert_alike(
    name, frame, array=None, code=None, interferer=None, decode=lambda receiver, *a, **k: receiver(*a, **k)
):
    sent = ot.draw_frames(frame, ot.RandomTargets(), 22, 8, array=array, code=code, interferer=interferer)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        receiver = ot.load_receiver(name, frame, array, code=code)
    estimates = []
    for device in ("cpu", "cuda"):
        told = {"truth": getattr(sent, receiver.told).to(device)} if receiver.told else {}
        estimates.append(decode(receiver.to(device), sent.samples.to(device), **told))
    on_cpu, on_gpu = estimates
    assert on_gpu.llr.is_cuda
    assert (on_gpu.bits.cpu() != on_cpu.bits).float().mean() < 0.01


@pytest.mark.parametrize("name", sorted(set(receiver_names()) - {"paper_literal"}))
def test_every_receiver_decodes_alike(name):
    assert_alike(name, ot.load_frame("ofdm" if name == "one_tap" else "paper"))


@pytest.mark.parametrize("name", ["turbo", "robust", "isac"])
@pytest.mark.parametrize("link", LINKS)
def test_every_link_decodes_alike(link, name):
    options = dict(LINKS[link])
    assert_alike(name, ot.Frame(**options.pop("frame", {})), **options)


def test_several_transmitters_decode_alike():
    assert_alike("diffuse", ot.Frame(M=16, transmitters=2), ot.Array(4, 0.5))


@pytest.mark.parametrize("name", ["turbo", "diffuse", "isac"])
def test_following_decodes_alike(name):
    assert_alike(name, ot.Frame(), decode=lambda receiver, samples: follow(receiver, samples[:1].repeat(8, 1), run=4))


@pytest.mark.parametrize("name", ["turbo", "diffuse", "isac"])
def test_simulate_counts_alike(name, shell):
    rows = []
    for device in ("cpu", "cuda"):
        shell(
            "simulate", f"receiver={name}", "snr_db=8", "frames=20", "figures=[]", f"device={device}", f"out={device}"
        )
        rows += csv.DictReader(Path(device, "results.csv").read_text().splitlines())
    assert int(rows[1]["bit_errors"]) == pytest.approx(int(rows[0]["bit_errors"]), abs=3)


@pytest.mark.parametrize("name", ["unrolled", "neural", "diffuse"])
def test_a_training_step_moves_the_weights(name, shell):
    settings = "data.batch_size=12 steps_per_epoch=2 validation_batches=1 trainer.max_epochs=1 device=cuda out=run"
    shell("train", f"receiver={name}", "receiver.layers=3", *settings.split())
    weights = load_file("run/weights.safetensors").values()
    assert all(values.isfinite().all() for values in weights)
    assert any(values.any() for values in weights)


def test_a_recording_is_received_and_adapted_to(shell):
    shell("transmit", "burst.sigmf-meta", "frame=sdr", "frame.delay_pulse=rrc", "frames=40", "code=ldpc")
    assert "40 of 40 frames pass" in shell("receive", "burst.sigmf-meta", "sync=true", "device=cuda", "out=r.json")
    shell("adapt", "burst.sigmf-meta", "epochs=1", "steps_per_epoch=1", "device=cuda", "out=radio")
    shell(
        "adapt",
        "burst.sigmf-meta",
        "interference_only=true",
        "epochs=1",
        "steps_per_epoch=2",
        "device=cuda",
        "out=site",
    )
    assert Path("radio/weights.safetensors").exists()


def test_a_scene_is_sensed(shell):
    shell("transmit", "street.sigmf-meta", "scene=street")
    found = []
    for device in ("cpu", "cuda"):
        shell("sense", "street.sigmf-meta", "sync=true", f"device={device}", f"out={device}.json")
        found.append([len(one["detections"]) for one in json.loads(Path(f"{device}.json").read_text())["intervals"]])
    assert found[0] == found[1]
