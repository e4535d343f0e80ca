"""Several users are detected together, and no receiver is sure of wrong bits."""

import itertools

import numpy as np
import pytest
import torch
from calibration import on_arrays
from random_links import random_link

import otfs_torch as ot
from otfs_torch.channel.aliases import pilot_periods
from otfs_torch.channel.spans import window_spans
from otfs_torch.solvers.field_posterior import FieldPosterior
from otfs_torch.solvers.joint_posterior import cell_posterior
from otfs_torch.solvers.power_map import prior_covariance
from otfs_torch.waveform import Constellation, Layout


def ber(sent, estimate):
    return (estimate.bits != sent.bits).double().mean(1)


def trusted(estimate):
    return estimate.fits & (estimate.expected_ber < 1e-3)


@pytest.mark.parametrize(("name", "count", "tolerance"), [("16qam", 2, 1e-8), ("16qam", 3, 0.02)], ids=["all", "list"])
def test_a_cells_posterior_is_the_sum_over_all_vectors(name, count, tolerance, generator):
    alphabet, like = Constellation(name), torch.zeros(0, dtype=torch.complex128)
    points = alphabet.points(like)
    response = 5 * torch.randn(1, 30, 4, count, dtype=like.dtype, generator=generator)
    sent = points[torch.randint(len(points), (1, 30, count, 1), generator=generator)]
    received = response @ sent + torch.randn(1, 30, 4, 1, dtype=like.dtype, generator=generator)
    log_prior = 0.3 * torch.randn(1, 30, count, len(points), dtype=torch.float64, generator=generator)
    found = cell_posterior(alphabet, response.mH @ response, (response.mH @ received)[..., 0], log_prior)

    labels = torch.tensor(list(itertools.product(range(len(points)), repeat=count)))
    priors = log_prior[:, :, torch.arange(count), labels].sum(3)
    weights = (priors - (received - response @ points[labels].T).abs().square().sum(2)).softmax(2).to(like)
    mean = weights @ points[labels]
    centred = points[labels] - mean[:, :, None]
    torch.testing.assert_close(found.mean, mean, atol=tolerance, rtol=0)
    torch.testing.assert_close(
        found.covariance, (centred * weights[..., None]).mT @ centred.conj(), atol=tolerance, rtol=0
    )


@pytest.mark.parametrize(("name", "count"), [("qpsk", 2), ("16qam", 2), ("64qam", 4)])
def test_rounding_leaves_no_negative_variance_in_a_cell_that_is_nearly_sure(name, count, generator):
    alphabet = Constellation(name)
    points = alphabet.points(torch.zeros(0, dtype=torch.complex64))
    gains = torch.logspace(0, 2, 2000)[:, None, None]
    response = gains * torch.randn(1, 2000, count, count, dtype=points.dtype, generator=generator)
    sent = points[torch.randint(len(points), (1, 2000, count, 1), generator=generator)]
    precision = response.mH @ response
    found = cell_posterior(alphabet, precision, (precision @ sent)[..., 0], torch.zeros(1, 2000, count, len(points)))
    assert torch.linalg.eigvalsh(found.covariance.cdouble()).min() >= 0


def test_a_fields_posterior_is_the_gaussian_one(frame, generator):
    spans = window_spans(frame)
    power = torch.rand(1, 2, *(len(span.shifts) for span in spans), dtype=torch.float64, generator=generator)
    prior = torch.block_diag(*prior_covariance(spans, power[0])).cdouble()
    seen_by = torch.randn(40, len(prior), dtype=torch.complex128, generator=generator)
    samples = torch.randn(40, dtype=torch.complex128, generator=generator)
    found = FieldPosterior(spans, power, (seen_by.mH @ seen_by)[None], (seen_by.mH @ samples)[None, None])
    gain = prior @ seen_by.mH @ torch.linalg.inv(seen_by @ prior @ seen_by.mH + torch.eye(40))
    torch.testing.assert_close(found.mean().flatten(), gain @ samples)
    size = len(prior) // 2
    torch.testing.assert_close(found.covariance()[0, 1], (prior - gain @ seen_by @ prior)[size:, size:])


def training_and_comb(users):
    """Two training symbols for each user, and then four running pilots that are the same for all."""
    rng, used = np.random.default_rng(0), np.r_[1:14, 19:32]
    pilot, data = np.zeros((users, 32, 24), complex), np.zeros((users, 32, 24), bool)
    for user in range(users):
        pilot[user, used, 2 * user : 2 * user + 2] = rng.choice([-1, 1], (len(used), 1))
    data[:, used, 2 * users :] = True
    pilot[:, [4, 11, 21, 28], 2 * users :], data[:, [4, 11, 21, 28]] = 1, False
    layout = Layout(pilot, data) if users > 1 else Layout(pilot[0], data[0])
    settings = {"waveform": "ofdm", "block_prefix": 8, "band": "centred", "modulation": "16qam"}
    return ot.Frame(layout=layout, transmitters=users, delay_window=(-0.5, 5), doppler_window=(-1.5, 1.5), **settings)


@pytest.mark.parametrize(("users", "name"), [(1, "diffuse"), (2, "diffuse"), (2, "one_tap")])
def test_users_behind_training_symbols_may_differ_in_carrier_timing_and_power(users, name, generator):
    frame, antennas = training_and_comb(users), 4
    gains = torch.randn(2, antennas, users, 1, 3, dtype=torch.complex128, generator=generator)
    gains = (gains * torch.diag(torch.tensor([0.6, 0.3])[:users])[..., None]).flatten(3).flatten(1, 2)
    delay = torch.tensor([0.3, 1.0, 2.2, 1.9, 3.1, 4.0]).double()[: 3 * users].expand(2, -1)
    doppler = torch.tensor([0.7, -0.4]).double()[:users].repeat_interleave(3).expand(2, -1)
    channel = ot.EffectiveChannel(frame, ot.Paths.of(gains[:, 0], delay, doppler).with_gains(gains))
    bits = torch.randint(2, (2, frame.num_bits), generator=generator)
    samples = channel.send(frame.constellation.map(bits)).unflatten(1, (antennas, -1))
    samples = samples + 0.03 * torch.randn(samples.shape, dtype=samples.dtype, generator=generator)
    estimate = ot.load_receiver(name, frame, ot.Array(antennas))(samples, 1e-3 if name == "one_tap" else None)
    assert (estimate.bits != bits).sum() <= 2


def test_empty_carriers_stand_in_for_the_noise_level():
    frame = training_and_comb(1)
    sent = ot.draw_frames(frame, ot.RandomTargets(3), 8, 12)
    receiver = ot.load_receiver("diffuse", frame)
    assert ber(sent, receiver(sent.samples)).mean() < 1.05 * ber(sent, receiver(sent.samples, sent.noise_var)).mean()


@pytest.mark.slow
@pytest.mark.parametrize("waveform", ["otfs", "ofdm"])
@pytest.mark.parametrize("channel", ["independent", "cdl_c"])
def test_llrs_of_several_transmitters_predict_their_errors(waveform, channel):
    for expected, observed in on_arrays(waveform, channel, transmitters=2, frames=24).values():
        assert observed > 100
        assert 0.5 < observed / expected < 2


@pytest.mark.slow
def test_two_by_two_ofdm_has_no_floor():
    frame, array = ot.load_frame("ofdm", M=16, transmitters=2), ot.Array(2)
    sent = ot.draw_frames(frame, ot.load_scenario("tdl_c"), 30, 20, array=array)
    assert ber(sent, ot.load_receiver("diffuse", frame, array)(sent.samples)).mean() < 3e-3


@pytest.mark.parametrize(("delay", "inside"), [(0.0, True), (1.9, True), (2.5, False), (3.0, False), (3.3, False)])
def test_a_path_that_the_pilots_cannot_tell_from_another_does_not_fit(delay, inside):
    frame, one = ot.load_frame("ofdm"), torch.ones(50, 1, dtype=torch.float64)
    assert pilot_periods(frame) == pytest.approx((4, 16 / 3))
    paths = ot.Paths.of(one.cdouble(), delay * one, torch.linspace(-1, 1, 10).repeat(5)[:, None] * one)
    samples = ot.draw_frames(frame, lambda *_: paths, 25, 12).samples
    for name in ("turbo", "diffuse", "isac"):
        assert trusted(ot.load_receiver(name, frame)(samples)).tolist() == [inside] * 12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::otfs_torch.errors.MismatchWarning")
def test_few_frames_that_look_right_are_wrong():
    looks_right = wrong = 0
    for seed in range(60):
        frame, array, sent = random_link(seed, 8)
        for name in ("isac" if seed % 3 else "diffuse", "turbo")[: 1 if frame.transmitters > 1 or seed % 2 else 2]:
            estimate = ot.load_receiver(name, frame, array)(sent.samples)
            looks_right += int(trusted(estimate).sum())
            wrong += int((trusted(estimate) & (ber(sent, estimate) > 0.02)).sum())
    assert looks_right > 250
    assert wrong <= looks_right / 100


def test_a_key_of_the_receiver_does_not_switch_receivers(shell):
    link = "frame.M=16", "frame.transmitters=2", "array.elements=2"
    shell("dataset", "a.npz", *link, "frames=2", "snr_db=25")
    assert "with isac: 2 max_iterations" in shell("receive", "a.npz", "receiver.layers=1")
