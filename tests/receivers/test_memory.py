"""Sequences of frames, and what a receiver hands from one to the next."""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import otfs_torch as ot
from otfs_torch.channel.paths import channel_energy, channel_error, later
from otfs_torch.channel.transmission import send_random_bits
from otfs_torch.receivers import follow
from otfs_torch.stages import Memory
from otfs_torch.support.randomness import seeded_generator

FRAME = ot.Frame(32, 16, prefix=8, band="centred", guard=(5, 3), pilot_region=(4, 2), delay_window=(-0.5, 4.5))


@dataclass(frozen=True, eq=False)
class Count(Memory):
    lasting = True

    frames: torch.Tensor

    @classmethod
    def initial(cls, state):
        return cls(torch.zeros_like(state.noise_var))


@dataclass(frozen=True, eq=False)
class Fleeting(Count):
    lasting = False


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.step = nn.Parameter(torch.ones(()))

    def forward(self, state):
        assert not state.recall(Fleeting).frames.any()
        return state.remember(Count(state.recall(Count).frames + self.step), Fleeting(state.noise_var))


def test_a_sequence_is_one_channel_that_goes_on():
    sent = ot.draw_frames(FRAME, ot.RandomTargets(3, 1), 20, 12, sequence=4)
    first = sent.paths[torch.arange(12) // 4 * 4]
    assert channel_error(FRAME, sent.paths, later(FRAME, first, torch.arange(12)[:, None] % 4)).max() < 1e-12
    assert not torch.equal(sent.paths.delay[3], sent.paths.delay[4])
    part = ot.draw_frames(FRAME, ot.RandomTargets(3, 1), 20, 55, first=6, sequence=4)
    assert torch.equal(part.samples[:6], sent.samples[6:])


def test_paths_drift_at_their_own_rates():
    steady, moving = (ot.draw_frames(FRAME, ot.RandomTargets(3, 1), 20, 8, sequence=8, drift=d) for d in (0, 0.01))
    steps = moving.paths.doppler.diff(dim=0)
    assert 0 < steps.abs().min() <= steps.abs().max() <= 0.01
    torch.testing.assert_close(steps, steps[:1].expand_as(steps))
    assert torch.equal(steady.bits, moving.bits)


def test_taps_of_many_rays_fade():
    sent = ot.draw_frames(FRAME, ot.load_scenario("tdl_c", max_doppler_hz=30.0), 20, 200, sequence=200)
    power = channel_energy(FRAME, sent.paths)
    assert power.max() > 1.5 * power.min()
    assert power.diff().abs().max() < 0.3 * power.mean()


def test_a_file_is_used_along_its_whole_length(tmp_path):
    rate, doppler = FRAME.sample_rate / 20, 0.4
    times = np.arange(6 * 26 + 1) / rate
    gain = (1 + 100 * times) * np.exp(2j * np.pi * doppler * FRAME.doppler_resolution * times)
    np.savez(tmp_path / "a.npz", a=gain[None, None], tau=[[0.0]])
    scenario = ot.load_scenario("cir", path=str(tmp_path / "a.npz"), step_rate_hz=rate)
    paths = ot.draw_frames(FRAME, scenario, 20, 6, sequence=3).paths
    starts = (np.arange(6) * FRAME.length + FRAME.prefix) / FRAME.sample_rate
    expected = (1 + 100 * starts) * np.exp(2j * np.pi * doppler * FRAME.doppler_resolution * starts)
    np.testing.assert_allclose(paths.gain.sum(1), expected, atol=2e-3)
    with pytest.raises(ot.InputError, match="last 6 frames"):
        ot.draw_frames(FRAME, scenario, 20, 7, sequence=7)


@pytest.mark.parametrize("name", ["turbo", "diffuse"])
def test_a_memory_lasts_through_chunks_and_passes_gradients(name, frame):
    stage, samples = Counting(), ot.draw_frames(frame, ot.RandomTargets(), 15, 5).samples
    receiver = ot.load_receiver(name, frame, chunk_cells=256, **{"start.count": stage})
    first = receiver(samples)
    before = first.memory.recall(Count).replace(frames=torch.arange(5.0) * stage.step)
    memory = first.memory.replace(**{f"{__name__}.Count": before})
    frames = receiver(samples, memory=memory).memory.recall(Count).frames
    assert frames.tolist() == [1, 2, 3, 4, 5]
    assert torch.autograd.grad(frames.sum(), stage.step)[0] == 15
    with torch.no_grad():
        assert receiver(samples, memory=first.memory[:1]).memory.recall(Count).frames.tolist() == [2] * 5
        assert follow(receiver, samples, run=1).memory.recall(Count).frames.tolist() == [1, 2, 3, 4, 5]
        with pytest.raises(ot.InputError, match="one row, or a row for each"):
            receiver(samples, memory=first.memory[:2])


@pytest.mark.slow
@pytest.mark.parametrize("motion", ["step", "drift"])
def test_each_followed_frame_has_its_own_dopplers(motion):
    numbers = torch.arange(70.0, dtype=torch.float64)[:, None]
    change = 0.03 * (numbers >= 35) if motion == "step" else 0.007 * numbers
    doppler = torch.tensor([0.1, 0.9]) + change * torch.tensor([0, 1])
    paths = later(FRAME, ot.Paths.of(torch.tensor([1, 0.5j]).cdouble(), torch.tensor([0, 1.2]), doppler), numbers)
    sent = send_random_bits(FRAME, paths, torch.full((70,), 10**-2.5).double(), seeded_generator(1))
    receiver = ot.load_receiver("turbo", FRAME)
    alone, followed = receiver(sent.samples), follow(receiver, sent.samples)
    assert (followed.paths.count != 2).sum() <= 2
    errors = [(one.paths.doppler[:, :2] - doppler).square().mean() for one in (alone, followed)]
    assert errors[1] < 1.2 * errors[0]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "suited"), [("turbo", 0), ("diffuse", 1)])
def test_unrelated_frames_give_what_each_gives_alone(name, suited):
    """A frame whose paths happen to lie within the earlier map is `suited` by it, and keeps it."""
    sent, receiver = ot.draw_frames(FRAME, ot.RandomTargets(3, max_delay=4), 12, 24), ot.load_receiver(name, FRAME)
    followed, alone = follow(receiver, sent.samples), receiver(sent.samples)
    assert (~torch.isclose(followed.llr, alone.llr, rtol=1e-3, atol=1e-3).all(1)).sum() <= suited
    assert torch.equal(followed.bits, alone.bits)


@pytest.mark.slow
def test_a_lasting_map_gives_a_better_channel_and_lets_go_of_a_wrong_one():
    frame = ot.load_frame("spread", M=16, modulation="16qam", delay_window=[-0.5, 4])
    sent = ot.draw_frames(frame, ot.RandomTargets(4, 1, max_delay=3.5), 14, 80, seed=3, sequence=40)
    receiver = ot.load_receiver("diffuse", frame)
    estimates = receiver(sent.samples.cfloat()), follow(receiver, sent.samples.cfloat(), run=8)
    alone, followed = (channel_error(frame, sent.paths, one.channel.to(sent.samples)) for one in estimates)
    assert followed[8:40].mean() < 0.85 * alone[8:40].mean()
    assert followed[40:48].mean() < 1.2 * alone[40:48].mean()


@pytest.mark.slow
def test_the_commands_take_sequences(shell):
    words = "receiver=diffuse", "snr_db=5", "frames=24", "figures=[]"
    shell("simulate", *words, "sequence=6", "follow=true", "out=a")
    shell("simulate", *words, "sequence=24", "out=b")
    few, one = (next(csv.DictReader(Path(out, "results.csv").read_text().splitlines())) for out in "ab")
    assert float(few["ber_low"]) < float(few["ber"]) < float(few["ber_high"])
    assert float(one["ber_high"]) > 0.9  # One channel says nothing of the next.
    shell.refuses("another follow", "simulate", *words, "sequence=6", "out=a")
    shell.refuses("give sequence=", "simulate", *words, "follow=true")
    shell.refuses("give sequence=", "simulate", *words, "drift=0.1")
    shell.refuses("multiple of sequence=6", "simulate", *words, "sequence=6", "batch_size=8")
    shell.refuses("cannot follow", "simulate", "receiver=lmmse", "sequence=2", "follow=true", "frames=2")
    shell("dataset", "d.npz", "frames=12", "sequence=3")
    with np.load("d.npz") as stored:
        assert len(np.unique(stored["doppler"][:, 0])) == 4
    tiny = "steps_per_epoch=1", "trainer.max_epochs=1", "validation_batches=1", "receiver.layers=2"
    tiny += "receiver=diffuse", "sequence=3", "follow=true", "data.batch_size=9"
    assert "weights" in shell("train", *tiny)
    assert "weights" in shell("train", *tiny, "data.file=d.npz")
