"""A user's own network, from its first line to a figure."""

import csv
import shutil
from pathlib import Path

import learned_pilot
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import Callback
from safetensors.torch import load_file
from torch import nn
from torch.utils.data import DataLoader

import otfs_torch as ot
from otfs_torch import stages
from otfs_torch.channel import Hardware, Transmitter
from otfs_torch.errors import MismatchWarning
from otfs_torch.experiments.operations import count_operations
from otfs_torch.experiments.results import gather
from otfs_torch.plots.curves import FIGURES
from otfs_torch.receivers import Receiver, load_weights, save_weights
from otfs_torch.receivers.stored.loading import warn_if_untrained
from otfs_torch.train import ReceiverModule, SimulatedDataset, SimulatedFrames, fit

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_receiver"
TRAIN = ["train", "data.batch_size=6", "steps_per_epoch=2", "validation_batches=1", "trainer.enable_progress_bar=false"]
RUN = ["simulate", "frames=4", "snr_db=10", "figures=[]"]
FRAME = ot.Frame()
SENT = ot.draw_frames(FRAME, ot.RandomTargets(), 15, 4)


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


class Odd(nn.Module):
    """Float32 layers of several kinds, a complex parameter, dropout and a frozen layer."""

    def __init__(self):
        super().__init__()
        self.frozen, self.gru = nn.Linear(2, 4).requires_grad_(False), nn.GRU(4, 4, batch_first=True)
        self.norm, self.drop = nn.BatchNorm1d(65), nn.Dropout(0.5)
        self.matrix, self.turn = nn.Parameter(torch.randn(2, 4) / 9), nn.Parameter(torch.tensor(1 + 0j))

    def forward(self, state):
        hidden = self.drop(self.norm(self.gru(self.frozen(torch.view_as_real(state.equalised)))[0]))
        seen = self.turn * state.equalised + torch.view_as_complex(hidden @ self.matrix.T)
        return state.with_detection(seen, state.noise_var[:, None].float() + 0.1)


class Touch(Callback):
    def on_fit_end(self, *_):
        Path("touched").touch()


class Stop(Callback):
    def on_train_epoch_start(self, trainer, _):
        if trainer.current_epoch and Path("stop").exists():
            raise KeyboardInterrupt


@pytest.mark.parametrize("single", [True, False])
def test_an_ordinary_network_trains_saves_and_runs_in_either_precision(single, tmp_path):
    def build():
        odd = Odd()
        return ot.load_receiver("lmmse", **{"start.odd": odd, "finish.again": odd})

    receiver, other = build(), build()
    before = {name: value.clone() for name, value in receiver.start.odd.state_dict().items()}
    module = ReceiverModule(receiver, SimulatedFrames(FRAME, batch_size=6), steps_per_epoch=2, single=single)
    module.validation_batches = 1
    load_weights(other, fit(module, tmp_path, enable_progress_bar=False))
    moved = {name for name, value in other.start.odd.state_dict().items() if not torch.equal(value, before[name])}
    assert {"turn", "matrix", "norm.running_mean"} <= moved
    assert "frozen.weight" not in moved
    double, lower = (other(SENT.samples.to(dtype), SENT.noise_var).llr for dtype in (torch.cdouble, torch.cfloat))
    torch.testing.assert_close(double, lower.double(), atol=1e-2, rtol=1e-3)


def test_a_stage_that_returns_nonsense_is_named():
    class Forgets(nn.Module):
        def forward(self, state):
            return state.replace(llr=state.symbols.real)

    with pytest.raises(ot.InputError, match=r"mine made state.llr \[4, 65\]"):
        ot.load_receiver("lmmse").insert("start.mine", Forgets(), before="lmmse")(SENT.samples, 0.1)


def test_a_receiver_without_a_noise_stage_gets_an_estimate():
    receiver = Receiver(FRAME, start={"read": stages.PilotReadOff(), "detect": stages.Lmmse()})
    assert receiver(SENT.samples).noise_var.mean() == pytest.approx(float(SENT.noise_var[0]), rel=0.3)


@pytest.mark.slow
def test_a_receiver_of_the_channel_alone_says_so_and_is_drawn(shell):
    Path("channel.yaml").write_text("start: {read: {_target_: otfs_torch.stages.PilotReadOff}}")
    shell(*RUN, "-m", "receiver=channel.yaml,two_step", "out=run")
    assert "no stage of channel sets state.llr" in shell.err
    assert [(row["receiver"], bool(row["ber"])) for row in rows("run/summary.csv")] == [("channel", 0), ("two_step", 1)]
    assert [len(panel.containers) for panel in FIGURES["sensing"](gather(Path("run"))).axes] == [1, 1, 2]


def test_presets_and_bundles_in_python():
    assert ot.load_frame("vehicular", modulation="bpsk").guard == (3, 6)
    assert ot.load_frame("vehicular", guard=[5, 5]).guard == (5, 5)
    assert ot.load_scenario("tdl_c", speed=3).profile == "tdl_c"
    assert "dc" not in ot.load_hardware("sdr", dc=None)
    paths = SENT.paths.to("cpu").to(torch.float32)
    assert (len(SENT), len(paths), paths.gain.dtype, bool(paths[:0])) == (4, 4, torch.complex64, True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cnn", "denoiser", "oamp"])
def test_each_example_trains_and_runs_by_what_train_prints(name, shell):
    shell(*RUN, f"receiver={EXAMPLE / name}.yaml")
    assert f"{name} is untrained" in shell.err
    word = shell(*TRAIN, f"receiver={EXAMPLE / name}.yaml", "trainer.max_epochs=1", "out=trained").split()[-1]
    assert name in shell(*RUN, word)
    assert "untrained" not in shell.err
    shell.refuses("a weights file runs no code", *RUN, "receiver=trained/weights.safetensors")


@pytest.mark.slow
def test_names_and_files_mix_in_a_sweep_that_is_drawn_against_depth(shell):
    shutil.copy(EXAMPLE / "networks.py", "here.py")
    Path("conf").mkdir()
    Path("conf/mine.yaml").write_text((EXAMPLE / "cnn.yaml").read_text().replace("networks", "here"))
    shell(*TRAIN, "-m", "receiver=conf/mine.yaml", "receiver.layers=1,2", "trainer.max_epochs=1", "out=t")
    trained = rows("t/summary.csv")
    assert [(row["receiver.layers"], float(row["val_loss"]) > 0) for row in trained] == [("1", True), ("2", True)]
    save_weights(ot.load_receiver("unrolled"), "a b.safetensors")
    shell(*RUN, "-m", f"receiver=lmmse,a b.safetensors,{trained[0]['result']},{trained[1]['result']}", "out=run")
    shell("plot", "run", "x=receiver.layers", "columns=1")
    assert [row["receiver.layers"] for row in rows("run/summary.csv")] == ["", "8", "1", "2"]
    pdf = Path("run/ber_by_layers.pdf").read_bytes()
    assert b"/Type3" not in pdf
    assert b"/MediaBox [ 0 0 252 " in pdf
    shell.refuses("did you mean receiver.layers", "plot", "run", "x=receiver.layer")


@pytest.mark.slow
def test_no_two_curves_look_alike_and_each_swept_key_has_a_column(shell):
    shell(*RUN, "-m", "receiver=lmmse,mp", "hardware=amplifier", "hardware.amplifier.backoff_db=1,2,3,4,5", "out=run")
    assert [row["hardware.amplifier.backoff_db"] for row in rows("run/summary.csv")] == list("12345") * 2
    lines = [bars.lines[0] for bars in FIGURES["ber"](gather(Path("run"))).axes[0].containers]
    assert len({(line.get_color(), line.get_marker(), line.get_linestyle()) for line in lines}) == 10


@pytest.mark.slow
def test_a_seed_gives_the_same_weights_with_dropout_and_across_a_stop(shell):
    Path("odd.yaml").write_text(f"defaults: [lmmse]\nfinish: {{odd: {{_target_: {__name__}.Odd}}}}")
    callbacks = f"+trainer.callbacks=[{{_target_:{__name__}.Touch}},{{_target_:{__name__}.Stop}}]"
    words = [*TRAIN, "receiver=odd.yaml", "trainer.max_epochs=2", callbacks]
    shell(*words, "out=straight")
    assert Path("touched").exists()
    shell(*words, "out=other", "seed=1")
    Path("stop").touch()
    assert shell._run([*words, "out=resumed"])[0] == 130
    Path("stop").unlink()
    shell(*words, "out=resumed")
    straight, resumed, other = (load_file(f"{name}/weights.safetensors") for name in ("straight", "resumed", "other"))
    torch.testing.assert_close(straight, resumed, atol=0, rtol=0)
    assert not torch.equal(straight["finish.odd.frozen.weight"], other["finish.odd.frozen.weight"])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "frames"), [("d.npz", 144), ("d.mat", 1), ("d.h5", 70)])
def test_a_dataset_is_read_with_its_frame_and_labels(name, frames, shell):
    settings = ["frame.M=9", "snr_db=[25,30]", "scenario=three_close", "seed=3"]
    shell("dataset", name, f"frames={frames}", *settings)
    assert f"0 bit errors in {frames * 162} bits" in shell("receive", name, "receiver=neural")
    if frames > 1:
        shell(*TRAIN, f"data.file={name}", "trainer.max_epochs=1", "receiver.layers=1", "out=run")
        assert "val_ber" in rows("run/csv/version_0/metrics.csv")[0]
    if name == "d.npz":
        dataset = SimulatedDataset(ot.Frame(M=9), ot.RandomTargets(3, 2), (25, 30), frames, seed=3)
        for key, values in next(iter(DataLoader(dataset, frames))).items():
            assert np.array_equal(np.load(name)[key], values)
        assert 25 < -10 * np.log10(dataset[-1]["noise_var"].item()) < 30


@pytest.mark.slow
def test_a_dataset_replaces_no_other_file(shell):
    np.savez("mine.npz", x=[1])
    shell.refuses("is no dataset", "dataset", "mine.npz")
    shell.refuses("write an .h5", "dataset", "large.npz", "frames=1000000")


def test_gradients_reach_one_module_through_the_link_and_the_belief():
    radio = learned_pilot.Radio(FRAME)
    layer = {"modulation": stages.Modulation(radio), "detect": stages.ExpectationPropagation(1, solver="dense")}
    receiver, radio.change = Receiver(FRAME, layer=layer, layers=2, told="paths"), nn.Parameter(radio.change.cdouble())
    step = 1e-6 * torch.randn(8, 16, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0))

    def loss():
        sent = ot.draw_frames(FRAME, ot.RandomTargets(), 3, 2, hardware=Hardware(radio=Transmitter(radio)))
        return (receiver(sent.samples, sent.noise_var, truth=sent.paths).symbols - sent.symbols).norm()

    (before := loss()).backward()
    radio.change.data += step
    assert (loss() - before).item() == pytest.approx((radio.change.grad.conj() * step).real.sum().item(), rel=1e-3)


@pytest.mark.slow
def test_the_learned_pilot_example_runs():
    before, after = learned_pilot.main(1, 20)
    assert before.shape == after.shape == (20,)


@pytest.mark.slow
def test_operations_are_counted_by_their_textbook_formulas():
    matrix = torch.eye(16, dtype=torch.cfloat)
    assert count_operations(lambda: torch.fft.fft(matrix @ matrix)) == 8 * 16**3 + 5 * 256 * 4
    receiver = ot.load_receiver("two_step")
    assert count_operations(lambda: receiver(SENT.samples, 0.1)) > 4 * 8 * 128**3  # Its kernel's dense solve.


def test_weights_for_another_network_are_no_silent_success():
    with pytest.warns(MismatchWarning, match="untrained"):
        warn_if_untrained(ot.load_receiver("unrolled", **{"finish.odd": Odd()}))
