"""Training and sweeps as they are done for a paper."""

import csv
import shutil
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import otfs_torch as ot
from otfs_torch.experiments.operations import count_operations
from otfs_torch.experiments.results import gather
from otfs_torch.plots.curves import _against_key
from otfs_torch.train import Loss, SimulatedDataset, SimulatedFrames

TINY = ("steps_per_epoch=2", "trainer.max_epochs=1", "validation_batches=1", "data.batch_size=6")
TINY += ("trainer.enable_progress_bar=false",)
STAGE = """
import torch
from helper import SIGN

class Stage(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.factor = torch.nn.Parameter(torch.rand(()) + 0.5)

    def forward(self, state):
        return state.replace(llr=SIGN * self.factor * state.llr)
"""


def project(name, sign=1, more="defaults: [lmmse, _self_]\nfinish:\n  mine: {_target_: stage.Stage}\n"):
    Path(name).mkdir(exist_ok=True)
    for file, text in {"stage.py": STAGE, "helper.py": f"SIGN = {sign:+}", f"{name}.yaml": more}.items():
        Path(name, file).write_text(text)
    return f"receiver={name}/{name}.yaml"


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.slow
def test_modules_of_one_name_in_two_folders_are_told_apart(shell):
    both = project("a") + "," + project("b", -1).removeprefix("receiver=")
    shell("simulate", "-m", both, "snr_db=20", "frames=10", "figures=[]", "out=run")
    assert [round(float(row["ber"])) for row in rows("run/summary.csv")] == [0, 1]


@pytest.mark.slow
def test_edited_code_does_not_get_the_old_results(shell):
    words = "simulate", project("a"), "snr_db=20", "frames=10", "figures=[]", "cache=cache"
    shell(*words, "out=first")
    shell("train", project("a"), *TINY, "out=trained")
    project("a", -1)
    shell.refuses("version of your code", *words, "out=first")
    shell.refuses("version of your code", "train", project("a", -1), *TINY, "out=trained")
    shell(*words, "out=second")
    assert float(rows("second/results.csv")[0]["ber"]) > 0.9


@pytest.mark.parametrize(
    ("make", "by_hand"),
    [
        (lambda: nn.MultiheadAttention(64, 4, batch_first=True), 8 * 128 * 64**2 + 4 * 128**2 * 64),
        (lambda: nn.TransformerEncoderLayer(64, 4, 256, batch_first=True), 24 * 128 * 64**2 + 4 * 128**2 * 64),
        (lambda: nn.LSTM(64, 96, batch_first=True), 128 * 8 * 96 * (64 + 96)),
        (lambda: nn.Conv1d(128, 32, 3, padding=1), 2 * 128 * 32 * 3 * 64),
    ],
    ids=["attention", "transformer", "lstm", "cnn"],
)
def test_operations_are_counted_as_by_hand(make, by_hand):
    network, x = make().eval(), torch.randn(1, 128, 64)
    inputs = (x, x, x) if isinstance(network, nn.MultiheadAttention) else (x,)
    assert count_operations(lambda: network(*inputs)) == pytest.approx(by_hand, rel=0.1)


def test_an_operation_of_unknown_cost_is_named():
    with pytest.warns(UserWarning, match="leaves out.*svd"):
        count_operations(lambda: torch.linalg.svd(torch.ones(4, 4)))


def test_validation_frames_do_not_follow_the_seed(frame):
    one, other = (SimulatedFrames(frame, batch_size=6, seed=seed) for seed in (1, 2))
    assert torch.equal(one.validation(0).samples, other.validation(0).samples)
    assert not torch.equal(one.training(0, 0).samples, other.training(0, 0).samples)


@pytest.mark.slow
def test_a_stage_without_gradients_is_named(shell):
    dead = "start:\n  mine: {_target_: stage.Stage}\n"  # Later stages overwrite its LLRs.
    shell("train", project("a", more="defaults: [unrolled, _self_]\nlayers: 2\n" + dead), *TINY, "out=some")
    assert "no gradient of the loss reaches start.mine" in shell.err
    only = project("b", more="defaults: [tuned, _self_]\n" + dead)
    shell.refuses("reaches start.mine", "train", only, *TINY, "out=none")
    assert not Path("none/weights.safetensors").exists()


class Scale(nn.Module):
    def __init__(self):
        super().__init__()
        self.factor, self.dropout = nn.Parameter(torch.ones(())), nn.Dropout(0.5)

    def forward(self, state):
        return state.replace(symbols=state.symbols * self.dropout(self.factor.expand(len(state), 1)))


@pytest.mark.slow
def test_loading_leaves_a_shared_module_as_it_is(frame):
    mine, samples = Scale(), ot.draw_frames(frame, ot.RandomTargets(), 10, 8).samples
    training = ot.load_receiver("tuned", **{"layer.mine": mine}).thaw().train()
    resting = ot.load_receiver("tuned", **{"layer.mine": mine})
    assert mine.factor.requires_grad
    assert torch.equal(resting(samples).llr, resting(samples).llr)
    assert mine.dropout.training
    assert training(samples).llr.requires_grad
    assert resting(samples).llr.requires_grad
    mine.requires_grad_(False)
    assert not resting(samples).llr.requires_grad


@pytest.mark.slow
def test_the_recipe_is_open(shell):
    Path("mine.py").write_text(
        "def loss(frame, estimate, batch, size):\n    return size + estimate.llr.tanh().mean()\n"
    )
    words = [
        "train",
        *TINY,
        "receiver.layers=2",
        "loss._target_=mine.loss",
        "loss.size=100",
        "layer_loss=0.5",
        "out=run",
    ]
    words += ["optimizer._target_=torch.optim.SGD", "optimizer.momentum=0.9", "learning_rate=0.5"]
    words += ["scheduler={_target_:torch.optim.lr_scheduler.StepLR,step_size:1,gamma:0.1,interval:step}"]
    words += ["trainer.logger._target_=lightning.pytorch.loggers.CSVLogger", "trainer.logger.save_dir=logs"]
    shell(*words, "trainer.log_every_n_steps=1")
    logged = rows(next(Path("logs").rglob("metrics.csv")))
    assert float(logged[0]["train_loss"]) == pytest.approx(150, abs=1)
    assert float(logged[-1]["val_loss"]) == pytest.approx(100, abs=1)
    group = torch.load("run/last.ckpt", weights_only=True)["optimizer_states"][0]["param_groups"][0]
    assert (group["momentum"], group["lr"]) == (0.9, pytest.approx(0.005))
    shell(*words, "trainer.max_epochs=2")
    shell.refuses("momentum", *words, "optimizer.momentum=0.5")
    shell.refuses("optimizer.weight_decay", *words, "weight_decay=0.1")
    shell.refuses("needs a _target_", "train", "optimizer.lr=1")
    shell.refuses("cannot build the optimizer", "train", *TINY, "optimizer={_target_:torch.optim.SGD,colour:3}")


@pytest.mark.parametrize("name", ["unrolled", "turbo"])
def test_every_layer_has_an_output(name, frame):
    sent = ot.draw_frames(frame, ot.RandomTargets(), 15, 10)
    receiver = ot.load_receiver(name)
    estimate = receiver(sent.samples, layers=True)
    losses = [Loss()(frame, layer, sent) for layer in estimate.layers.parts.values()]
    assert len(losses) == receiver.layers
    assert losses[-1] < 0.7 * losses[0]


@pytest.mark.slow
def test_each_layer_can_have_its_own_weights(shell, frame):
    modules, sent = [Scale().eval() for _ in range(3)], ot.draw_frames(frame, ot.RandomTargets(), 10, 4)
    receiver = ot.load_receiver("tuned", layers=3, **{"layer.mine": modules}).thaw()
    Loss()(frame, receiver(sent.samples), sent).backward()
    assert len({float(module.factor.grad) for module in modules}) == 3
    with pytest.raises(ot.InputError, match="3 modules"):
        ot.load_receiver("tuned", **{"layer.mine": modules})
    shell("train", "receiver.layers=3", "receiver.layer.channel._per_layer_=true", *TINY, "out=run")
    loaded = ot.load_receiver("run/weights.safetensors")
    assert len({float(stage.step.offset.sum()) for stage in loaded.layer.channel}) == 3


@pytest.mark.parametrize("name", ["unrolled", "neural"])
def test_replacing_a_stage_drops_the_patterns_that_named_it(name):
    assert not list(ot.load_receiver(name, **{"layer.prox": nn.Identity()}).layer.prox.parameters())
    with pytest.raises(ot.InputError, match="matches none"):
        ot.load_receiver(name, learn=["layer.prox.threshold"], **{"layer.prox": nn.Identity()})


def test_the_loss_takes_a_datasets_batch(frame):
    batch = next(iter(DataLoader(SimulatedDataset(frame, snr_db=10), batch_size=16)))
    good, bad = (ot.load_receiver(name)(batch["samples"]) for name in ("unrolled", "lmmse"))
    assert Loss()(frame, good, batch) < Loss()(frame, bad, batch)


@pytest.mark.parametrize("name", ["unrolled", "turbo"])
def test_torch_func_gives_the_same_gradients(name):
    frame = ot.Frame(rolloff=0.3, delay_pulse="rrc") if name == "turbo" else ot.Frame()
    sent, receiver = ot.draw_frames(frame, ot.RandomTargets(), 8, 3), ot.load_receiver(name, frame).double().thaw()

    def loss(weights):
        return Loss()(frame, torch.func.functional_call(receiver, weights, (sent.samples, sent.noise_var)), sent)

    weights = dict(receiver.named_parameters())
    found = torch.func.grad(loss)({key: value.detach() for key, value in weights.items()})
    expected = torch.autograd.grad(loss(weights), list(weights.values()), materialize_grads=True)
    torch.testing.assert_close(list(found.values()), list(expected), atol=1e-4, rtol=1e-2)


@pytest.mark.slow
def test_seeds_become_a_mean_with_its_interval(shell):
    shell("train", "-m", "seed=1,2,3", "receiver.layers=1,2", *TINY, "learning_rate=0.2", "out=nets")
    assert [row["seeds"] for row in rows("nets/seeds.csv")] == ["3", "3"]
    files = ",".join(f"nets/{job}/weights.safetensors" for job in range(6))
    shell("simulate", "-m", f"receiver={files}", "snr_db=10", "frames=20", "figures=[]", "out=run")
    each = [float(rows(f"run/{job}/results.csv")[0]["ber"]) for job in (0, 2, 4)]
    mean, _ = rows("run/summary.csv")
    assert float(mean["ber"]) == pytest.approx(sum(each) / 3)
    assert float(mean["ber_low"]) < min(each) < max(each) < float(mean["ber_high"])
    (line,) = _against_key(gather(Path("run")), ["ber"], "receiver.layers").axes[0].containers
    assert list(line[0].get_xdata()) == [1, 2]


@pytest.mark.slow
@pytest.mark.parametrize("targets", [0, 2])
def test_roc(targets, shell):
    words = "receiver=turbo", "receiver.layer.search.false_alarm=0.2", f"scenario.targets={targets}", "snr_db=-3"
    shell("simulate", *words, "frames=60", "figures=[roc]", "out=run")
    (total,), curve = rows("run/results.csv"), rows("run/roc.csv")
    alarms = [float(row["false_alarms_per_frame"]) for row in curve]
    assert alarms == sorted(alarms)
    assert 0 < alarms[-1] == pytest.approx(int(total["false_alarms"]) / 60)
    assert curve[-1]["detection_rate"] == total["detection_rate"]
    assert Path("run/roc.png").exists()


@pytest.mark.slow
def test_a_trained_folder_moves_with_its_project(shell, data):
    shell("train", project("a"), *TINY, "out=a/trained")
    shutil.move("a", "elsewhere")
    assert ot.load_receiver("elsewhere/trained/receiver.yaml").finish.mine.factor != 1
    assert not ot.load_receiver(data / "release_0_3/project/training/receiver.yaml").untrained
