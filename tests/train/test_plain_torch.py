"""Receivers built by hand, learned frames, and what a loss is given."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch import nn

import otfs_torch as ot
from otfs_torch import stages
from otfs_torch.channel import Amplifier, Hardware, PathTable, Transmitter, channel_map
from otfs_torch.experiments.tally import paired
from otfs_torch.metrics import information
from otfs_torch.receivers import Receiver, save_weights
from otfs_torch.support.randomness import seeded, seeded_generator
from otfs_torch.train import Batch, ReceiverModule, SimulatedFrames, fit
from otfs_torch.waveform import LearnedFrame

QUIET = {"enable_progress_bar": False, "max_epochs": 1}
SPREAD = ot.Frame(modulation="16qam", layout="spread")


def by_hand(frame, step):
    layer = nn.Sequential(
        stages.Modulation(),
        stages.ChannelStep(step=step, momentum=stages.Fista(0.5), long=True),
        stages.AnmProx(tolerance=30, max_steps=2),
        stages.BuildChannel(),
        stages.SymbolStep(penalty=0.05, curvature="peak"),
    )
    return Receiver(frame, layer=layer, finish=[stages.Demap()], layers=3, learn=["*.penalty"])


def test_a_parameter_is_the_coefficient_itself(frame):
    sent, step = ot.draw_frames(frame, ot.RandomTargets(), 15, 4), nn.Parameter(torch.tensor([0.5, 0.25]))
    estimate = by_hand(frame, step)(sent.samples, sent.noise_var)
    torch.testing.assert_close(estimate.llr, by_hand(frame, [0.5, 0.25])(sent.samples, sent.noise_var).llr)
    estimate.llr.square().sum().backward()
    assert step.grad.all()
    assert ot.load_receiver("unrolled", frame, **{"layer.channel.step": step}).layer.channel.step.value is step
    assert step.requires_grad
    with pytest.raises(ot.InputError, match="step must be above zero"):
        stages.ChannelStep(step=nn.Parameter(torch.tensor(-1.0)))


@torch.no_grad()
def test_a_receiver_built_by_hand_loads_from_its_file(frame, tmp_path):
    receiver, samples = (
        by_hand(frame, nn.Parameter(torch.tensor(0.5))),
        ot.draw_frames(frame, ot.RandomTargets(), 15, 4).samples,
    )
    for values in receiver.parameters():
        values += 0.1
    save_weights(receiver, tmp_path / "mine.safetensors")
    assert torch.equal(ot.load_receiver(tmp_path / "mine.safetensors")(samples).llr, receiver(samples).llr)


def test_loading_and_running_leave_no_trace_on_a_users_modules(frame):
    class Recurrent(nn.Module):
        def __init__(self):
            super().__init__()
            self.gru = nn.GRU(1, 1)

        def forward(self, state):
            return state.replace(llr=state.llr + self.gru(state.noise_var[:, None])[0])

    mine = Recurrent()
    before = [set(vars(module)) for module in mine.modules()]
    receiver = ot.load_receiver("unrolled", frame, **{"finish.mine": mine})
    assert receiver(ot.draw_frames(frame, ot.RandomTargets(), 15, 2).samples).llr.requires_grad
    assert [set(vars(module)) for module in mine.modules()] == before
    assert not mine.gru._forward_pre_hooks


@pytest.mark.parametrize("hardware", [None, Hardware(amplifier=Amplifier())], ids=["linear", "amplifier"])
def test_the_gradient_of_a_learned_frame_is_that_of_finite_differences(hardware):
    learned = LearnedFrame(SPREAD).double()
    frames = SimulatedFrames(SPREAD, snr_db=(12, 12), targets=None, batch_size=2, hardware=hardware, learned=learned)

    def loss():
        batch = frames.draw(0, seeded_generator(3))
        receiver = ot.load_receiver("ep_csi", batch.frame, **{"layer.detect.rounds": 2})
        llr = receiver(batch.samples, batch.noise_var, truth=batch.truth.paths).llr
        return information(batch.frame, batch.bits, llr).sum()

    for values in learned.parameters():
        direction = torch.randn(values.shape, dtype=torch.float64, generator=seeded_generator(1))
        slope, ends = (torch.autograd.grad(loss(), values)[0] * direction).sum(), []
        with torch.no_grad():
            for step in (1e-5, -2e-5, 1e-5):
                values += step * direction
                ends.append(loss())
        assert float(slope) == pytest.approx(float(ends[0] - ends[1]) / 2e-5, rel=1e-3)


@pytest.mark.slow
def test_train_learns_a_frame_at_its_power_and_resumes(shell):
    words = "train", "receiver=diffuse", "receiver.weights=shipped", "receiver.layers=3", "frame=spread"
    words += "frame.modulation=16qam", "data.snr_db=[10,10]", "data.batch_size=6", "validation_batches=1"
    words += "learn_frame=[pilot,alphabet]", "steps_per_epoch=3", "trainer.enable_progress_bar=false"
    words += "scheduler._target_=torch.optim.lr_scheduler.StepLR", "scheduler.step_size=1"
    assert "frame.layout=" in shell(*words, "trainer.max_epochs=2", "out=straight")
    for epochs in (1, 2):
        shell(*words, f"trainer.max_epochs={epochs}", "out=resumed")
    with np.load("straight/layout.npz") as one, np.load("resumed/layout.npz") as other:
        np.testing.assert_allclose(one["pilot"], other["pilot"], atol=1e-6)
        power = np.mean(abs(one["pilot"]) ** 2) + np.mean(abs(one["alphabet"]) ** 2)
        assert power == pytest.approx(SPREAD.mean_power)
        assert abs(one["pilot"] - SPREAD.pilot_grid).max() > 0.01
    used = "frame.layout=straight/layout.npz", "receiver=straight/weights.safetensors"
    shell("simulate", *used, "snr_db=40", "frames=4", "figures=[]", "out=run")
    (row,) = csv.DictReader(Path("run/results.csv").read_text().splitlines())
    assert 1 < float(row["information"]) <= 4
    shell.refuses("unknown learn_frame", *words, "learn_frame=[guard]")
    shell.refuses("leave data.modulations out", *words, "data.modulations=[qpsk]")


@pytest.mark.slow
def test_the_links_parameters_are_trained_and_saved(frame, tmp_path):
    class Gain(nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = nn.Parameter(torch.ones(()))

        def forward(self, samples):
            return self.gain * samples

    frames = SimulatedFrames(frame, batch_size=6, hardware=Hardware(radio=Transmitter(radio := Gain())))
    fit(
        ReceiverModule(ot.load_receiver("diffuse", layers=2), frames, steps_per_epoch=2, validation_batches=1),
        tmp_path,
        **QUIET,
    )
    assert radio.gain != 1
    assert load_file(tmp_path / "link.safetensors")["radio.module.gain"] == radio.gain


def test_validation_and_each_rank_have_channels_of_their_own(frame, tmp_path):
    rows = "".join(f"{number},1,0,0,{number}\n" for number in range(200))
    (tmp_path / "t.csv").write_text("channel,gain_re,gain_im,delay_s,doppler_hz\n" + rows)
    frames = SimulatedFrames(frame, PathTable(tmp_path / "t.csv"), batch_size=10)

    def channels(*batches):
        return {
            round(v * frame.doppler_resolution) for batch in batches for v in batch.truth.paths.doppler[:, 0].tolist()
        }

    assert channels(*map(frames.validation, range(3))) == set(range(180, 200))
    assert channels(*(frames.training(step, 0) for step in range(150))) == set(range(180))
    assert channels(frames.training(0, 0)) != channels(frames.training(0, 1))


@pytest.mark.slow
def test_a_loss_gets_the_same_batch_everywhere(frame, tmp_path):
    seen = []

    def loss(frame, estimate, batch):
        seen.append(batch)
        return (channel_map(frame, estimate.channel) - batch.true_map).abs().square().mean()

    module = ReceiverModule(
        ot.load_receiver("diffuse", layers=2), SimulatedFrames(frame, batch_size=3), loss, 0.01, 1, 1
    )
    fit(module, tmp_path, **QUIET)
    seen.append(Batch.of(frame, ot.draw_frames(frame, ot.RandomTargets(), 10, 3)))
    assert all(batch.frame == frame and torch.equal(batch.bits, batch.truth.bits) for batch in seen)


def test_the_true_map_is_what_a_noisy_map_shows_without_noise(frame):
    sent = ot.draw_frames(frame, ot.RandomTargets(), 100, 3)
    state = stages.State.initial(frame, sent.samples, sent.noise_var).with_paths(sent.paths)
    torch.testing.assert_close(Batch.of(frame, sent).true_map, state.noisy_map)


def test_a_prox_for_one_transmitter_says_so():
    class Prox(nn.Module):
        def forward(self, state):
            return state.with_map(
                state.noisy_map * nn.functional.conv2d(state.noisy_map.abs()[:, None], torch.ones(1, 1, 1, 1))[:, 0]
            )

    frame = ot.Frame(M=16, transmitters=2)
    with pytest.raises(ot.InputError, match="fails with 2 transmitters"):
        ot.load_receiver("diffuse", frame, **{"layer.prox": Prox()})(
            ot.draw_frames(frame, ot.RandomTargets(), 9, 3).samples
        )


def test_a_paired_interval_has_a_width():
    value, low, high = paired([{"block_errors": 4.0}] * 3, [{"block_errors": 3.0}] * 3, "bler")
    assert low < 1 < value < high


def test_seeding_leaves_every_generator_as_it_was(monkeypatch):
    monkeypatch.setattr(torch.cuda, "default_generators", (device := torch.Generator(),))
    monkeypatch.setattr(torch.cuda, "manual_seed_all", lambda seed: device.manual_seed(seed))
    before, draws = (torch.get_rng_state(), device.get_state()), []
    for _ in range(2):
        with seeded(5):
            draws.append(torch.rand(1) + torch.rand(1, generator=device))
    assert draws[0] == draws[1]
    assert all(map(torch.equal, before, (torch.get_rng_state(), device.get_state())))


@pytest.mark.slow
def test_plot_takes_labels_and_panels(shell):
    shell("simulate", "-m", "receiver=lmmse,two_step", "code=ldpc", "frames=4", "snr_db=[0,5]", "figures=[]", "out=run")
    with pytest.MonkeyPatch.context() as patch:
        drawn = []
        patch.setattr("otfs_torch.plots.curves.save", lambda figure, stem: drawn.append(figure) or stem)
        shell("plot", "run", "panels=[bler,information]", "labels={lmmse:Ours}")
        shell("plot", "run", "figures=[bler]", "x=snr_db", "labels=[a,b]")
    assert [panel.get_ylabel() for panel in drawn[0].axes] == ["Block error rate", "Information (bits a cell)"]
    assert [[text.get_text() for text in one.legends[0].get_texts()][:2] for one in drawn] == [
        ["Ours", "two_step"],
        ["a", "b"],
    ]
    assert drawn[1].axes[0].get_xlabel() == "SNR (dB)"
    shell.refuses("turbo is none of", "plot", "run", "labels.turbo=Ours")
    shell.refuses("unknown panel", "plot", "run", "panels=[speed]")
