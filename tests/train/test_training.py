import json
import os
import subprocess
import sys
from pathlib import Path

import custom_stage
import lightning
import pytest
import torch
from safetensors.torch import load_file, save_file

from otfs_torch import Frame, InputError, RandomTargets, draw_frames, load_receiver
from otfs_torch.receivers import save_weights
from otfs_torch.train import Loss, ReceiverModule, SimulatedFrames, fit
from otfs_torch.train.clipping import frames_clipped

SMALL = ["receiver.layers=2", "data.batch_size=12", "steps_per_epoch=2", "validation_batches=1", "trainer.max_epochs=1"]


def module(name="unrolled", loss=Loss(), steps=2, batch=12, **options):  # noqa: B008
    receiver = load_receiver(name, **{"weights": None, "layers": 2} | options)
    return ReceiverModule(receiver, SimulatedFrames(Frame(), batch_size=batch), loss, 0.05, steps, 1)


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_weights(tmp_path):
    class Interrupt(lightning.Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 3:
                raise RuntimeError("power cut")

    whole = load_file(fit(module(), tmp_path / "whole", max_epochs=3))
    with pytest.raises(RuntimeError, match="power cut"):
        fit(module(), tmp_path / "cut", max_epochs=3, callbacks=[Interrupt()])
    partial = load_file(tmp_path / "cut" / "weights.safetensors")
    torch.testing.assert_close(load_file(fit(module(), tmp_path / "cut", max_epochs=3)), whole)
    assert any(not torch.equal(partial[name], whole[name]) for name in whole)


@pytest.mark.slow
@pytest.mark.parametrize(
    "trained",
    [
        lambda: module(steps=12, batch=48, loss=Loss(0, 0, 1)),
        lambda: module("turbo", steps=8, batch=12, **{"layer.detect.damping": 0.9}),
    ],
    ids=["self-supervised", "turbo"],
)
def test_training_lowers_the_supervised_loss(trained, tmp_path):
    trained = trained()
    batch = SimulatedFrames(Frame(), batch_size=96).validation(0)

    @torch.no_grad()
    def loss():
        return Loss()(Frame(), trained.receiver(batch.samples, batch.noise_var), batch)

    before = loss()
    fit(trained, tmp_path)
    assert loss() < before


@pytest.mark.slow
def test_a_users_own_stage_trains(tmp_path):
    torch.manual_seed(0)
    before, after = custom_stage.main(8, tmp_path)
    assert after < before
    assert "layer.symbols.network.0.weight" in load_file(tmp_path / "weights.safetensors")


@pytest.mark.slow
def test_train_command_feeds_simulate(shell):
    assert "run/weights.safetensors" in shell("train", *SMALL, "out=run", "tensorboard=true")
    assert "val_ber" in Path("run/csv/version_0/metrics.csv").read_text()
    assert list(Path("run/tensorboard").rglob("events.*"))
    use = ["simulate", "receiver=unrolled", "receiver.weights=run/weights.safetensors", "frames=4", "figures=[]"]
    shell(*use, "receiver.layers=2")
    shell.refuses("does not fit", *use, "out=other")
    shell.refuses("does not fit", "train", *SMALL, "receiver.layers=3", "out=run")
    shell.refuses("nothing to train", "train", "receiver=tuned")


@pytest.mark.slow
def test_train_command_takes_turbo(shell):
    shell("train", "receiver=turbo", *SMALL[1:], "out=run")
    assert load_file("run/weights.safetensors")["layer.detect.damping.offset"].any()
    shell("simulate", "receiver=turbo", "receiver.weights=run/weights.safetensors", "frames=2", "figures=[]")


@pytest.mark.slow
def test_train_on_a_recording(shell, data):
    options = ["train", *SMALL, f"data.file={data / 'two_targets.npz'}"]
    shell.refuses("no truth", *options, "out=first")
    shell(*options, "loss={bits:0,channel:0,residual:1}", "out=second")
    assert any(value.any() for value in load_file("second/weights.safetensors").values())


@pytest.mark.slow
def test_ddp_ranks_see_different_frames(tmp_path):
    def train(folder, *extra):
        command = [sys.executable, "-m", "otfs_torch", "train", *SMALL, "threads=1", f"out={folder}", *extra]
        loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
        subprocess.run(command, cwd=tmp_path, check=True, env=os.environ | loopback, timeout=240)
        return load_file(tmp_path / folder / "weights.safetensors")

    # Equal frames on both ranks would average to the gradient of one process.
    one, two = train("one"), train("two", "trainer=ddp")
    assert max((one[name] - two[name]).abs().max() for name in one) > 1e-3


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.slow
def test_pickles_are_never_run(shell):
    Path("run").mkdir()
    torch.save({"state_dict": Trap()}, "run/last.ckpt")
    shell.refuses("more than tensors", "train", *SMALL, "out=run")
    shell.refuses("not a weights file", "simulate", "receiver=unrolled", "receiver.weights=run/last.ckpt")
    assert not Path("unpickled").exists()


def test_weights_round_trip_and_carry_a_format(tmp_path):
    shipped = load_receiver("unrolled")
    save_weights(shipped, tmp_path / "w")
    torch.testing.assert_close(load_receiver("unrolled", weights=tmp_path / "w").state_dict(), shipped.state_dict())
    save_file(load_file(tmp_path / "w"), tmp_path / "new", {"otfs_torch": json.dumps({"format": 2, "frame": {}})})
    with pytest.raises(InputError, match="format 2"):
        load_receiver("unrolled", weights=tmp_path / "new")


@pytest.mark.slow
def test_frame_clipping_tames_one_wild_frame():
    frame = Frame()
    receiver = load_receiver("neural", frame, weights=None, **{"finish.final": None}).requires_grad_()
    batch = draw_frames(frame, RandomTargets(), 4, 12)

    def gradient(factor, wildness):
        receiver.zero_grad()
        with frames_clipped(receiver, factor):
            losses = torch.nn.functional.softplus(receiver(batch.samples).llr * (1 - 2.0 * batch.bits)).mean(1)
        (wildness * losses[0] + losses[1:].sum()).backward()
        return torch.cat([p.grad.flatten() for p in receiver.parameters() if p.grad is not None])

    tame, clipped = gradient(None, 1), gradient(4, 1e8)
    assert clipped.norm() < gradient(None, 1e8).norm() / 100
    assert 0.1 < clipped.norm() / tame.norm() < 10
