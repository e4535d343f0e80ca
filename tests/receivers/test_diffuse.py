"""The channel as a field."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import otfs_torch as ot
from otfs_torch.channel import DelayProfile
from otfs_torch.channel.paths import channel_energy
from otfs_torch.metrics import associate, channel_nmse
from otfs_torch.stages import ChannelStep, FieldStep, State

RICH = {"M": 16, "modulation": "16qam", "band": "centred", "guard": [5, 4], "pilot_region": [4, 3]}
RICH |= {"delay_window": [-0.5, 4], "doppler_window": [-2, 2]}
FRAME = ot.Frame(**RICH)
FAST, SLOW = (DelayProfile("tdl_c", max_doppler_hz=hz, delay_spread_s=800e-9, rays=20) for hz in (2800, 400))


def errors(sent, estimate):
    return int((estimate.bits != sent.bits).sum())


@pytest.mark.parametrize(
    "frame",
    [FRAME, ot.Frame(9, 15, band="centred", delay_pulse="rrc", doppler_pulse="gaussian"), ot.load_frame("ofdm")],
    ids=["plain", "pulses", "ofdm"],
)
def test_many_rays_are_the_sum_of_their_parts(frame, generator):
    paths, symbols = FAST(frame, range(2), generator), torch.randn(2, frame.num_symbols, dtype=torch.complex128)
    parts = [ot.EffectiveChannel(frame, paths.map(lambda v, at=at: v[:, at : at + 60])) for at in range(0, 480, 60)]
    whole = ot.EffectiveChannel(frame, paths)
    torch.testing.assert_close(whole.send(symbols), sum(part.send(symbols) for part in parts), atol=1e-5, rtol=0)
    matrix = sum(part.matrix() for part in parts)
    torch.testing.assert_close(
        channel_energy(frame, paths), matrix.abs().square().sum((1, 2)) / frame.cells, rtol=0.02, atol=0
    )


def test_a_tap_of_the_presets_fades(generator):
    paths = ot.load_scenario("tdl_c")(FRAME, range(1), generator)
    tap = paths.delay[0] == 0
    turns = torch.linspace(0, 3, 200)[:, None] * paths.doppler[0, tap] / paths.doppler.abs().max()
    power = (paths.gain[0, tap] * torch.exp(2j * torch.pi * turns)).sum(1).abs().square()
    assert power.max() > 10 * power.min()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:neural.* was trained on another frame")
def test_a_field_beats_points_on_a_rich_channel_and_knows_its_errors():
    sent = ot.draw_frames(FRAME, FAST, 19, 40, seed=1)
    field, points = (ot.load_receiver(name, FRAME)(sent.samples) for name in ("diffuse", "neural"))
    assert errors(sent, field) < 0.5 * errors(sent, points)
    assert float(field.expected_ber.sum()) * FRAME.num_bits == pytest.approx(errors(sent, field), rel=0.5)
    assert float((field.noise_var / sent.noise_var).median()) == pytest.approx(1, abs=0.2)
    assert field.fits.double().mean() > 0.85
    assert not field.paths.count.any()
    left = sent.samples - ot.EffectiveChannel(FRAME, field.channel).send(field.symbols)
    torch.testing.assert_close(left.abs().square().mean(1), field.residual_var, rtol=1e-3, atol=0)


@pytest.mark.parametrize(("transmitters", "antennas"), [(1, 1), (2, 4)])
def test_a_frame_leaves_early_only_with_a_channel_as_exact_as_the_noise_allows(transmitters, antennas):
    frame = ot.Frame(32, transmitters=transmitters)
    array = ot.Array(antennas)
    sent = ot.draw_frames(frame, ot.RandomTargets(), 40, 16, array=array)
    early = ot.load_receiver("diffuse", frame, array)(sent.samples)
    full = ot.load_receiver("diffuse", frame, array, stop=None)(sent.samples)
    assert early.iterations.max() < 9
    assert channel_nmse(frame, sent.paths, early.channel) < 2.5 * channel_nmse(frame, sent.paths, full.channel)
    assert (early.noise_var < 1.5 * sent.noise_var).all()


def test_a_given_noise_level_leaves_no_floor_at_high_snr():
    frame = ot.load_frame("spread_rich")
    sent = ot.draw_frames(frame, ot.RandomTargets(targets=3), 48, 12, seed=11)
    estimate = ot.load_receiver("diffuse", frame)(sent.samples, sent.noise_var)
    assert errors(sent, estimate) == 0
    assert torch.equal(estimate.noise_var, sent.noise_var)


def test_the_noise_is_found_on_subcarriers_that_fade():
    frame = ot.load_frame("ofdm", M=16, modulation="16qam")
    sent = ot.draw_frames(frame, ot.load_scenario("tdl_c"), 20, 8)
    estimate = ot.load_receiver("diffuse", frame)(sent.samples)
    assert float((estimate.noise_var / sent.noise_var).median()) == pytest.approx(1, abs=0.2)


def test_scattered_pilots_in_strong_noise_need_no_noise_level():
    frame = ot.load_frame("ofdm", M=16)
    sent = ot.draw_frames(frame, ot.load_scenario("tdl_c"), 5, 24)
    receiver = ot.load_receiver("diffuse", frame)
    assert errors(sent, receiver(sent.samples)) < 1.1 * errors(sent, receiver(sent.samples, sent.noise_var))


@pytest.mark.slow
def test_learning_beats_the_fixed_rule():
    sent = ot.draw_frames(FRAME, SLOW, 19, 30, seed=1)
    receivers = ot.load_receiver("diffuse", FRAME), ot.load_receiver("diffuse", FRAME, weights=None)
    learned, fixed = (channel_nmse(FRAME, sent.paths, receiver(sent.samples).channel) for receiver in receivers)
    assert learned < 0.75 * fixed


@pytest.mark.slow
def test_noise_and_a_wrong_frame_do_not_fit(generator):
    receiver = ot.load_receiver("diffuse", FRAME)
    assert not receiver(torch.randn(10, FRAME.cells, dtype=torch.complex64, generator=generator)).fits.any()
    outside = ot.draw_frames(FRAME, DelayProfile("tdl_c", max_doppler_hz=9000, rays=20), 25, 10)
    assert not receiver(outside.samples).fits.any()


def test_a_window_past_the_limit_is_refused():
    with pytest.raises(ot.InputError, match="past the limit of 1024"):
        ot.load_receiver("diffuse", ot.Frame(64, 64, delay_window=(0, 30), doppler_window=(-8, 8)))


@pytest.mark.parametrize("step", [FieldStep(12), ChannelStep(long=True)], ids=["field", "paper"])
@pytest.mark.parametrize(("rows", "ratio", "within"), [(128, 1, 0.15), (32, 1.1, 0.2)])
def test_a_map_shows_a_path_at_its_gain_in_the_stated_noise(step, rows, ratio, within):
    """Least squares for K unknowns in Q samples raises the noise by Q / (Q - K), which shows on the smaller frame."""
    frame, one = ot.Frame(rows, 16, layout="spread"), torch.ones(200, 1)
    sent = ot.draw_frames(frame, ot.RandomTargets(0), 10, 200)
    clean = ot.EffectiveChannel(frame, ot.Paths.of(0.7 * one.double(), one, -0.5 * one)).send(sent.symbols)
    states = (State.initial(frame, x, sent.noise_var).replace(symbols=sent.symbols) for x in (clean, sent.samples))
    signal, noise = map(step, states)
    assert signal.noisy_map.shape == (200, 6, 9)
    assert signal.noisy_map.abs().mean(0).argmax() == 3 * 9 + 3
    assert float(signal.noisy_map[:, 3, 3].abs().mean()) == pytest.approx(0.7, rel=0.1)
    assert float(noise.noisy_map.abs().square().mean() / noise.map_noise.mean()) == pytest.approx(ratio, abs=within)


class Same(nn.Module):
    takes_array = True

    def forward(self, state):
        return state.with_map(state.noisy_map * 1)


class Garrote(nn.Module):
    takes_array = True

    def __init__(self):
        super().__init__()
        self.level = nn.Parameter(torch.tensor(4.0))

    def forward(self, state):
        power = state.noisy_map.abs().square()
        return state.with_map(state.noisy_map * power / (power + self.level * state.map_noise[:, None, None]))


@pytest.mark.parametrize("name", ["unrolled", "neural"])
@pytest.mark.parametrize("place", [{"before": "prox"}, {"after": "prox"}, {}], ids=["before", "after", "last"])
def test_the_same_map_changes_nothing(name, place, frame):
    sent = ot.draw_frames(frame, ot.RandomTargets(), 12, 10)
    same = ot.load_receiver(name).insert("layer.same", Same(), **place)
    torch.testing.assert_close(same(sent.samples).llr, ot.load_receiver(name)(sent.samples).llr, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("name", ["diffuse", "unrolled", "neural"])
def test_any_image_network_is_a_prox(name, frame):
    sent, prox = ot.draw_frames(frame, ot.RandomTargets(), 20, 20), Garrote()
    estimate = ot.load_receiver(name, **{"layer.prox": prox}).thaw()(sent.samples)
    wrong = (estimate.bits != sent.bits).any(1)  # It is untrained, and may lose a frame. That must then not fit.
    assert wrong.sum() <= 1
    assert not (wrong & estimate.fits).any()
    assert name == "diffuse" or associate(sent.paths, estimate.paths).detected.double().mean() > 0.85
    channel_nmse(frame, sent.paths, estimate.channel).backward()
    assert 0 < prox.level.grad.abs() < torch.inf


def test_gradients_agree_with_finite_differences(frame):
    sent = ot.draw_frames(frame, ot.RandomTargets(), 5, 2)
    receiver = ot.load_receiver("diffuse", layers=2, weights=None).double()
    direction = torch.randn(2, frame.cells, dtype=torch.complex128, generator=torch.Generator().manual_seed(1))

    def loss(step):
        return receiver(sent.samples + step * direction).symbols.real.sum()

    (slope,) = torch.autograd.grad(loss(step := torch.zeros((), dtype=torch.float64, requires_grad=True)), step)
    assert float(slope) == pytest.approx(float(loss(1e-6) - loss(-1e-6)) / 2e-6, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("cap", [4, 16])
def test_receive_keeps_a_field_where_turbo_names_its_cap(cap, shell):
    """A low cap on the paths, and the default one on a channel that 64QAM needs to know closely."""
    settings = RICH | ({"modulation": "64qam", "M": 32} if cap == 16 else {})
    scenario = DelayProfile("tdl_c", max_doppler_hz=2800, delay_spread_s=450e-9, rays=20) if cap == 16 else FAST
    sent = ot.draw_frames(ot.Frame(**settings), scenario, 36 if cap == 16 else 30, 8 if cap == 16 else 4, seed=1)
    np.savez("a.npz", samples=sent.samples.numpy())
    words = [f"frame.{key}={value}".replace(" ", "") for key, value in settings.items()]
    words += ["receiver.max_paths=4"] if cap == 4 else []
    wrong = {}
    for name, more in {"named": ["receiver=turbo"], "default": []}.items():
        shell("receive", "a.npz", *words, *more, f"out={name}.json")
        assert (f"max_paths={cap}" in shell.err) == (name == "named")
        frames = json.loads(Path(f"{name}.json").read_text())["frames"]
        wrong[name] = (np.array([list(map(int, one["bits"])) for one in frames]) != sent.bits.numpy()).sum()
    assert wrong["default"] < 0.2 * wrong["named"]
    assert all(one["field"] for one in frames)
    assert "default_power.png" in shell("plot", "default.json")


@pytest.mark.slow
def test_a_scattered_channel_has_no_detection_rate(shell):
    table = shell(
        "simulate", "scenario=tdl_c", "scenario.speed=10", "receiver=turbo", "frames=4", "snr_db=9", "figures=[]"
    )
    assert "NMSE" in table
    assert "detected" not in table


@pytest.mark.parametrize(("layout", "modulation", "snr_db"), [("embedded", "16qam", 28), ("spread", "qpsk", 18)])
def test_the_network_keeps_the_power_at_the_windows_edges(layout, modulation, snr_db):
    frame = ot.Frame(layout=layout, modulation=modulation)
    sent = ot.draw_frames(frame, ot.channel.RandomClusters(edges=1), snr_db, 150, seed=12)
    network, rule = (ot.load_receiver("diffuse", frame, weights=w)(sent.samples.cfloat()) for w in ("shipped", None))
    assert (network.noise_var / rule.noise_var).log().mean().exp() < 1.15
    assert (network.bits != sent.bits).sum() < 1.5 * (rule.bits != sent.bits).sum() + 10
