"""What every real radio has: symbols that see different channels, phase noise, filters and a pulse's tails."""

import json
from pathlib import Path

import numpy as np
import pytest
import radios
import torch

from otfs_torch import Frame, Paths, RandomTargets, draw_frames, load_receiver
from otfs_torch.channel import Hardware, PhaseNoise
from otfs_torch.errors import MismatchWarning
from otfs_torch.metrics import associate
from otfs_torch.waveform import remove_prefix

WIFI, QAM = radios.wifi_frame(), Frame(modulation="16qam")


def decoded(name, samples):
    return load_receiver(name, WIFI)(remove_prefix(WIFI, torch.from_numpy(samples)))


@pytest.mark.slow
def test_on_packets_turbo_beats_the_textbook_and_one_tap_matches_it():
    samples, bits = radios.packets(WIFI, 8, 15, 1, echo=0.5, droop_db=6)
    textbook = (radios.textbook(WIFI, samples) != bits).sum()
    assert (decoded("turbo", samples).bits.numpy() != bits).sum() < 0.8 * textbook
    assert (decoded("one_tap", samples).bits.numpy() != bits).sum() < textbook


@pytest.mark.slow
def test_good_packets_fit_despite_a_spur():
    samples, bits = radios.packets(WIFI, 4, 34, 2, echo=0.3, droop_db=6)
    estimate = decoded("turbo", samples + 0.015)
    assert (estimate.bits.numpy() == bits).all()
    assert estimate.fits.all()


@pytest.mark.slow
@pytest.mark.parametrize(("late", "doppler"), [(0, 2.6), (-17, 0), (30, 0)])
def test_a_wrong_frame_does_not_pass_for_a_good_one(late, doppler):
    samples, bits = radios.packets(WIFI, 3, 30, 3, doppler=doppler)
    estimate = decoded("turbo", np.roll(samples, late, 1))
    wrong = torch.from_numpy((estimate.bits.numpy() != bits).mean(1) > 0.1)
    assert wrong.any()
    assert not (wrong & estimate.fits & (estimate.expected_ber < 0.03)).any()


@pytest.mark.slow
def test_each_symbol_has_its_own_variance_without_dense_algebra():
    frame = Frame(32, 14, "16qam", waveform="ofdm", block_prefix=3, layout="scattered", pilot_spacing=(4, 3))
    sent, errors = draw_frames(frame, RandomTargets(), 14, 16), {}
    for solver in ("auto", "dense"):
        estimate = load_receiver("turbo", frame, **{"layer.detect.solver": solver})(sent.samples)
        errors[solver] = int((estimate.bits != sent.bits).sum())
        assert float(estimate.expected_ber.sum()) * frame.num_bits == pytest.approx(errors[solver], rel=0.33)
    assert errors["auto"] < 1.1 * errors["dense"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["turbo", "neural"])
def test_phase_noise_makes_no_ghosts(name):
    sent = draw_frames(QAM, RandomTargets(), 30, 100, hardware=Hardware(oscillator=PhaseNoise(100)))
    estimate = load_receiver(name, QAM)(sent.samples)
    matches = associate(sent.paths, estimate.paths)
    assert matches.false_alarms.sum() <= 15
    assert matches.detected.double().mean() >= 0.97
    assert float(estimate.linewidth_hz.median()) == pytest.approx(100, rel=0.4)
    covered = matches.doppler_error.abs() <= 1.96 * estimate.paths.doppler_std.gather(1, matches.slot)
    assert covered[matches.detected].double().mean() >= 0.92
    assert load_receiver(name, QAM, **{"finish.phase": None})(sent.samples[:10]).paths.count.sum() > 35


@pytest.mark.slow
def test_an_echo_at_the_direct_delay_is_no_phase_noise():
    def scene(frame, numbers, generator):
        turn = torch.rand(len(numbers), 2, generator=generator, dtype=torch.float64)
        gain = torch.tensor([1, 0.1]) * torch.exp(2j * torch.pi * turn)
        return Paths.of(gain, torch.tensor([0.3, 0.3]), torch.tensor([0.0, 1.0]))

    sent = draw_frames(QAM, scene, 30, 100)
    estimate = load_receiver("turbo", QAM)(sent.samples)
    assert associate(sent.paths, estimate.paths).detected[:, 1].sum() >= 98
    assert (estimate.linewidth_hz > 0).sum() <= 2


@pytest.mark.slow
def test_the_phase_stage_is_the_same_in_torch_and_passes_gradients(monkeypatch):
    sent = draw_frames(QAM, RandomTargets(), 30, 3, hardware=Hardware(oscillator=PhaseNoise(100)))
    compiled = load_receiver("turbo", QAM)(sent.samples)
    monkeypatch.setenv("OTFS_TORCH_KERNELS", "0")
    plain = load_receiver("turbo", QAM)(sent.samples.requires_grad_())
    assert compiled.linewidth_hz.all()
    torch.testing.assert_close(compiled.paths.doppler, plain.paths.doppler, atol=1e-4, rtol=0)
    (gradient,) = torch.autograd.grad(plain.paths.delay.sum(), sent.samples)
    assert gradient.isfinite().all()
    assert gradient.any()


@pytest.mark.slow
def test_a_cable_is_one_path_once_the_response_is_learned(shell):
    def echoes_db(*words):
        assert "\n0 bit errors" in shell("receive", "b.npy", *radios.WORDS, "out=r.json", *words)
        frames = json.loads(Path("r.json").read_text())["frames"]
        assert all(frame["expected_ber"] < 1e-4 for frame in frames)
        gains = ([np.hypot(*path["gain"]) for path in frame["paths"]] + [1e-9] for frame in frames)
        return np.array([20 * np.log10(gain[1] / gain[0]) for gain in gains])

    np.savez("wifi.npz", **radios.wifi_layout())
    for seed, name in enumerate("ab"):
        samples, bits = radios.packets(WIFI, 6, 38, seed, droop_db=9)
        np.save(f"{name}.npy", samples)
        np.savetxt(f"{name}.bits.txt", bits, "%d")
    assert (echoes_db("receiver=turbo") > -20).all()
    shell("adapt", "a.npy", *radios.WORDS, "receiver=turbo", "paths=1", "out=radio")
    assert Path("radio/response.png").stat().st_size
    assert (echoes_db("receiver=radio/weights.safetensors") < -30).all()
    assert not shell.err
    load_receiver("radio/weights.safetensors", radios.wifi_frame(20))
    with pytest.warns(MismatchWarning, match="in another band"):
        load_receiver("radio/weights.safetensors", Frame())


@pytest.mark.slow
def test_the_warning_names_the_cause(shell):
    np.savez("wifi.npz", **radios.wifi_layout())
    np.save("far.npy", radios.packets(WIFI, 3, 30, 3, doppler=2.6)[0])
    shell("receive", "far.npy", *radios.WORDS)
    assert "edge of frame.doppler_window" in shell.err
    assert "turbo" not in shell.err
    clipped = draw_frames(QAM, RandomTargets(1, max_doppler=1), 35, 1).samples.repeat(6, 1).numpy().view(float)
    np.save("loud.npy", clipped.clip(-1.2 * clipped.std(), 1.2 * clipped.std()).view(complex))
    shell("receive", "loud.npy", "frame.modulation=16qam")
    assert "clipped" in shell.err
    np.save("band.npy", draw_frames(Frame(modulation="64qam", band="centred"), RandomTargets(3, 2), 35, 8).samples)
    shell("receive", "band.npy", "frame.modulation=64qam")
    assert "frame.band=centred" in shell.err
