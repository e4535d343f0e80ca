"""Interferers, and the receiver that cancels them."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import otfs_torch as ot
from otfs_torch.channel import Interferer
from otfs_torch.metrics import associate
from otfs_torch.solvers.wiener import WINDOWS, wiener_denoised
from otfs_torch.stages import CancelInterference, InterferenceNetwork
from otfs_torch.stages.interference.cancel import least_risk
from otfs_torch.support.tensors import abs2, complex_normal

KINDS = ["clicks", "sweeps", "gfsk", "patch"]
FRAME = ot.Frame(16, 16, band="centred", guard=(3, 3), pilot_region=(2, 2))
SETTINGS = ["frame.M=16", "frame.band=centred", "frame.guard=[3,3]", "frame.pilot_region=[2,2]"]
TARGETS = ot.RandomTargets(3, 1)


def disturbed(kind, frames=16, snr_db=18, power_db=0, **more):
    interferer = ot.load_interferer(kind, power_db=power_db)
    return ot.draw_frames(FRAME, TARGETS, snr_db, frames, seed=4, interferer=interferer, **more)


def errors(receiver, sent):
    return int((receiver(sent.samples.cfloat()).bits != sent.bits).sum())


@pytest.mark.parametrize("kind", KINDS)
def test_an_interferer_has_its_power_and_changes_nothing_else(kind):
    quiet, loud = ot.draw_frames(FRAME, TARGETS, 100, 16, seed=4), disturbed(kind, snr_db=100, power_db=-3)
    assert torch.equal(quiet.bits, loud.bits)
    ratio = abs2(loud.samples - quiet.samples).mean(1) / abs2(quiet.samples).mean(1)
    torch.testing.assert_close(ratio, torch.full_like(ratio, 10**-0.3), rtol=1e-3, atol=0)


def test_an_interferer_of_ones_own_has_a_direction():
    @dataclass(frozen=True, kw_only=True)
    class Carrier(Interferer):
        def waveform(self, frame, count, length, generator):
            return torch.ones(count, length, dtype=torch.complex128)

    array = ot.Array(3, 0.5)
    quiet, loud = (
        ot.draw_frames(FRAME, TARGETS, 20, 2, array=array, interferer=i) for i in (None, Carrier(azimuth_deg=30))
    )
    heard = (loud.samples - quiet.samples)[0, :, 0]
    torch.testing.assert_close(heard[1:] / heard[:-1], torch.full((2,), 1j, dtype=heard.dtype))
    with pytest.raises(ot.InputError, match="needs an array with a geometry"):
        ot.draw_frames(FRAME, TARGETS, 20, 2, interferer=Carrier(azimuth_deg=30))


@pytest.mark.parametrize("window", WINDOWS)
def test_the_fixed_rule_keeps_all_of_a_loud_signal(window, generator):
    loud = 1e4 * complex_normal((2, 250), generator)
    torch.testing.assert_close(wiener_denoised(loud, window), loud, rtol=1e-4, atol=1)


def test_the_choice_is_by_the_true_risk(generator):
    noise = complex_normal((2, 4096), generator)
    samples = noise + torch.tensor([[0.0], [3.0]]) * complex_normal((2, 4096), generator)
    found, _ = least_risk([lambda z, gain=gain: gain * z for gain in (0.3, 0.9, 1.2)], samples)
    torch.testing.assert_close(found, samples * torch.tensor([[0.0], [0.9]]).double())


def test_the_network_commutes_with_a_turn_of_the_phase(generator):
    network, samples = InterferenceNetwork(pretrained=True), 5 * complex_normal((2, 101), generator)
    torch.testing.assert_close(network(1j**0.3 * samples), 1j**0.3 * network(samples), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_robust_cancels_each_kind(kind):
    sent, receiver = disturbed(kind, power_db=3), ot.load_receiver("robust", FRAME)
    estimate = receiver(sent.samples.cfloat())
    assert (estimate.bits != sent.bits).sum() < 0.25 * errors(ot.load_receiver("diffuse", FRAME), sent)
    truth = abs2(sent.samples - disturbed(kind, power_db=-100).samples).mean(1)
    assert (estimate.interference_power / truth).median() == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_the_network_beats_the_fixed_rule_on_a_waveform_and_its_llrs_are_calibrated():
    frame = ot.Frame(16, 16, "16qam", band="centred", guard=(3, 3), pilot_region=(2, 2))
    sent = ot.draw_frames(frame, TARGETS, 20, 40, seed=4, interferer=ot.load_interferer("sweeps"))
    estimate = ot.load_receiver("robust", frame)(sent.samples.cfloat())
    wrong = (estimate.bits != sent.bits).double().mean()
    assert wrong * sent.bits.numel() < 0.7 * errors(ot.load_receiver("robust", frame, weights=None), sent)
    assert 0.5 < wrong / estimate.expected_ber.mean() < 2


@pytest.mark.slow
def test_quiet_frames_end_as_if_nothing_had_been_looked_for():
    sent = ot.draw_frames(FRAME, ot.load_scenario("tdl_c"), 8, 30)
    estimate = ot.load_receiver("robust", FRAME)(sent.samples.cfloat())
    assert not estimate.interference_power.any()
    assert (estimate.bits != sent.bits).sum() < 1.1 * errors(ot.load_receiver("diffuse", FRAME), sent)


@pytest.mark.slow
def test_an_array_nulls_an_interferer_that_has_no_structure():
    array, white = ot.Array(4, 0.5), ot.load_interferer("patch", area=[1, 1], power_db=10)
    sent = ot.draw_frames(FRAME, TARGETS, 15, 8, array=array, interferer=white, code="ldpc")
    passed = [ot.load_receiver(n, FRAME, array, code="ldpc")(sent.samples).crc_ok.sum() for n in ("diffuse", "robust")]
    assert passed[0] <= 4
    assert passed[1] >= 7


@pytest.mark.slow
@pytest.mark.parametrize("name", ["turbo", "neural"])
def test_targets_are_found_under_interference(name, frame):
    sent = ot.draw_frames(frame, ot.RandomTargets(), 20, 20, interferer=ot.load_interferer("clicks", power_db=3))
    plain = ot.load_receiver(name, frame)
    cancelling = ot.load_receiver(name, frame).insert("layer.cancel", CancelInterference(), after="modulation")
    found = [associate(sent.paths, one(sent.samples).paths).detected.sum() for one in (plain, cancelling)]
    assert found[1] >= max(found[0] + 3, 34)


@pytest.mark.slow
def test_a_denoiser_of_ones_own_is_used_and_trained():
    class Blanking(nn.Module):
        def __init__(self):
            super().__init__()
            self.threshold = nn.Parameter(torch.tensor(3.0))

        def forward(self, samples):
            return samples * (abs2(samples) - self.threshold).sigmoid()

    mine, sent = Blanking(), disturbed("clicks", 30, 10, 3)
    own = {"layer.cancel.denoiser": mine, "layer.cancel.network": None, "layer.cancel.fixed_rule": False}
    estimate = ot.load_receiver("robust", FRAME, layers=6, **own)(sent.samples.cfloat())
    assert estimate.interference_power.count_nonzero() >= 25
    estimate.expected_ber.sum().backward()
    assert mine.threshold.grad


@pytest.mark.slow
def test_receive_notices_interference_and_plot_draws_it(shell):
    sent = disturbed("clicks", 6, power_db=5)
    sent.samples[3:] = disturbed("clicks", 6, power_db=-100).samples[3:]
    np.save("x.npy", sent.samples.numpy())
    assert "interference in 3 frames: +5" in shell("receive", "x.npy", *SETTINGS, "out=r.json")
    levels = [frame["interference_db"] for frame in json.loads(Path("r.json").read_text())["frames"]]
    assert levels == [pytest.approx(5, abs=1)] * 3 + [None] * 3
    assert "r_interference.png" in shell("plot", "r.json")


@pytest.mark.slow
def test_adapt_learns_a_site_and_keeps_nothing_from_noise(shell, generator):
    # Three carriers that no synthetic kind has together.
    ticks = torch.arange(20_000)
    site = sum(torch.polar(torch.ones(()), 2 * torch.pi * cycles * ticks) for cycles in (-0.31, 0.07, 0.4))
    np.save("site.npy", site.numpy())
    np.save("noise.npy", complex_normal((20_000,), generator).numpy())
    quick = "interference_only=true", "epochs=1"
    assert "nothing was gained" not in shell("adapt", "site.npy", *quick, "steps_per_epoch=100", "out=a")
    assert ot.load_receiver("a/weights.safetensors", FRAME).layer.cancel.denoiser is not None
    assert "nothing was gained" in shell("adapt", "noise.npy", *quick, "steps_per_epoch=2", "out=b")
    shell.refuses("sync is for a recording of our frames", "adapt", "site.npy", *quick, "sync=true", "out=c")
    shell.refuses("no stage that cancels", "adapt", "site.npy", *quick, "receiver=turbo", "out=c")

    heard = "interferer=recording", "interferer.path=site.npy", "frames=4"
    shell("simulate", *heard, "receiver=a/weights.safetensors", "snr_db=20", "figures=[]", "out=run")
    shell("dataset", "d.npz", *heard)
    np.save("site.npy", 1j * site.numpy())
    shell.refuses("holds a run with another", "simulate", *heard, "receiver=a/weights.safetensors", "out=run")


def test_a_scene_has_an_interferer(shell):
    for name, more in (("a", ()), ("b", ("interferer=gfsk", "interferer.power_db=-10"))):
        shell("transmit", f"{name}.npy", "scene=street", "frames=4", "scene.snr_db=60", *more)
    assert abs(np.load("b.npy")[:, :300]).mean() > 30 * abs(np.load("a.npy")[:, :300]).mean()
    shell.refuses("needs a scene", "transmit", "c.npy", "interferer=gfsk")
    shell.refuses("needs a kind of interferer", "simulate", "interferer.power_db=3")
