"""`neural`, its weights, and adaptation to a radio."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import small_networks
import torch
from calibration import reliability
from safetensors.torch import load_file, save_file

from otfs_torch import Frame, InputError, RandomTargets, draw_frames, load_receiver
from otfs_torch.channel import Amplifier, Hardware
from otfs_torch.metrics import associate, channel_nmse
from otfs_torch.receivers import save_weights
from otfs_torch.waveform import add_prefix
from otfs_torch.waveform.constellation import BITS_PER_SYMBOL

THREE = RandomTargets(3, 2)
TOO_DENSE = [("64qam", "spread"), ("256qam", "spread")]
BRIEF = ["epochs=1", "steps_per_epoch=30", "batch_size=24", "learning_rate=0.05"]


def errors(receiver, sent):
    told = (sent.noise_var, sent.paths) if receiver.told else (None, None)
    return int((receiver(sent.samples, told[0], truth=told[1]).bits != sent.bits).sum())


def decoded(modulation, layout):
    """Each frame's BER at 35 dB, and whether it fits."""
    frame = Frame(modulation=modulation, layout=layout)
    sent = draw_frames(frame, RandomTargets(), 35, 12)
    estimate = load_receiver("neural", frame)(sent.samples)
    return (estimate.bits != sent.bits).double().mean(1), estimate.fits


@pytest.mark.parametrize(
    "case", sorted(set(product(BITS_PER_SYMBOL, ["embedded", "spread"])) - set(TOO_DENSE)), ids="-".join
)
def test_weights_ship_for_every_modulation(case):
    ber, fits = decoded(*case)
    assert ber.mean() < 0.01
    assert fits.sum() >= 10


@pytest.mark.parametrize("case", TOO_DENSE, ids="-".join)
def test_where_dense_data_hide_the_pilot_no_wrong_frame_fits(case):
    ber, fits = decoded(*case)
    assert (ber > 0.03).any()
    assert not (fits & (ber > 0.03)).any()


@pytest.mark.slow
def test_on_the_spread_frame_training_brings_it_near_the_bound():
    frame = Frame(layout="spread")
    sent = draw_frames(frame, THREE, 10.24, 300)
    trained, untrained = (
        errors(load_receiver("neural", frame, weights=weights), sent) for weights in ("shipped", None)
    )
    assert trained < min(untrained, 2 * errors(load_receiver("ep_csi", frame), sent))
    # A few frames hold most errors, so the comparison is paired, and judged by its own standard error.
    ours, theirs = ((load_receiver(name, frame)(sent.samples).bits != sent.bits).sum(1) for name in ("neural", "turbo"))
    excess = (ours - theirs).double()
    assert excess.mean() < 2.5 * excess.std() / len(excess) ** 0.5


def test_five_targets_without_the_noise_level():
    sent = draw_frames(Frame(), RandomTargets(5, 2), 30, 100)
    estimate = load_receiver("neural")(sent.samples)
    assert 10 * channel_nmse(Frame(), sent.paths, estimate.channel).log10() < -44
    assert associate(sent.paths, estimate.paths).detected.double().mean() >= 0.98


@pytest.mark.slow
def test_its_llrs_are_calibrated():
    for _, predicted, observed in reliability("neural", 600)[:4]:
        assert observed == pytest.approx(predicted, rel=0.3)


@pytest.mark.slow
def test_a_path_alone_rebuilds_a_receiver(shell):
    small = [
        "receiver.layers=3",
        "data.batch_size=3",
        "steps_per_epoch=1",
        "validation_batches=2",
        "trainer.max_epochs=1",
    ]
    shell("train", "receiver=neural", *small, "data.modulations=[qpsk,16qam]", "freeze=[*.transmitter.*]", "out=run")
    receiver = load_receiver("run/weights.safetensors", Frame(modulation="16qam"))
    assert (receiver.name, receiver.layers, receiver.layer.modulation.transmitter.idle) == ("neural", 3, True)
    torch.testing.assert_close(dict(receiver.state_dict()), load_file("run/weights.safetensors"))
    run = ["simulate", "frames=2", "figures=[]"]
    assert "neural" in shell(*run, "receiver=run/weights.safetensors")
    shell.refuses("layers=3 (here 10)", *run, "receiver=neural", "receiver.weights=run/weights.safetensors")


@pytest.mark.parametrize(
    "stage", [{"_target_": "pathlib.Path"}, {"steps": [{"_target_": "pathlib.Path"}]}, {"x": "${a}"}]
)
def test_a_weights_file_names_no_other_code(stage, tmp_path):
    header = {"format": 1, "frame": {}, "config": {"name": "x", "layer": {"own": stage}}}
    save_file({}, tmp_path / "w.safetensors", {"otfs_torch": json.dumps(header)})
    with pytest.raises(InputError, match="a part of its own"):
        load_receiver(tmp_path / "w.safetensors")


@pytest.mark.slow
@pytest.mark.parametrize("known_bits", [False, True])
def test_adapting_to_an_amplifier(known_bits, shell):
    hardware = Hardware(amplifier=Amplifier("saleh", 8))
    recorded, fresh = (draw_frames(Frame(), THREE, 28, 150, seed, hardware=hardware) for seed in (1, 0))
    np.save("x.npy", recorded.samples)
    np.savetxt("sent.txt", recorded.bits, "%d")
    assert "15 frames held back" in shell("adapt", "x.npy", *BRIEF, "out=mine", *["bits=sent.txt"] * known_bits)
    assert Path("mine/distortion.png").stat().st_size
    adapted = load_receiver("neural", weights="mine/weights.safetensors")
    assert errors(adapted, fresh) < errors(load_receiver("neural"), fresh) / 5
    with pytest.warns(UserWarning, match="finish.phase"):
        without_phase = load_receiver("mine/weights.safetensors", **{"finish.phase": None})
    assert errors(adapted, fresh) <= 1.2 * errors(without_phase, fresh) + 3  # Distortion is no phase noise.


@pytest.mark.slow
def test_adapting_to_a_clean_burst_changes_nothing(shell):
    frame = Frame(band="centred", prefix=8)
    np.save(
        "x.npy", np.pad(add_prefix(frame, draw_frames(frame, RandomTargets(3, 2, 1, 1), 20, 60).samples).flatten(), 99)
    )
    out = shell("adapt", "x.npy", "frame=sdr", "sync=true", *BRIEF, "steps_per_epoch=5", "out=mine")
    assert "starting weights are kept" in out
    save_weights(load_receiver("neural", frame), "shipped")
    torch.testing.assert_close(load_file("mine/weights.safetensors"), load_file("shipped"))
    shell.refuses("use receiver=neural", "adapt", "x.npy", "receiver=lmmse", "out=other")
    shell.refuses("at least 30 frames", "adapt", "x.npy", "frame=sdr", "start=99", "frames=9", "out=other")


@pytest.mark.parametrize("layout", ["embedded", "spread"])
def test_noise_has_few_paths(layout):
    frame = Frame(layout=layout)
    assert load_receiver("neural", frame)(draw_frames(frame, RandomTargets(0), 0, 100).samples).paths.count.sum() < 15


@pytest.mark.slow
# In this one batch, no path is near the threshold.
@pytest.mark.filterwarnings("ignore:no gradient of the loss reaches finish.search_again")
def test_the_ablation_of_small_networks_runs(capsys):
    small_networks.compare_rules(1, 30)
    assert capsys.readouterr().out.count("bit errors") == 3
