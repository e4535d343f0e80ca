"""Behind a notch, and with more transmitters than antennas, the LLRs still predict the errors."""

import pytest
import torch

import otfs_torch as ot

pytestmark = pytest.mark.slow


def two_equal_rays(delay_gap, doppler_gap):
    def scenario(_, numbers, generator):
        drawn = torch.rand(len(numbers), 4, dtype=torch.float64, generator=generator)
        delay, doppler = (
            drawn[:, 2:3] + torch.tensor([0, delay_gap]),
            drawn[:, 3:] - 0.5 + torch.tensor([0, doppler_gap]),
        )
        return ot.Paths.of(torch.exp(2j * torch.pi * drawn[:, :2]) / 2**0.5, delay, doppler)

    return scenario


def errors(name, frame, sent, array=None, **overrides):
    """Those that are made, and those that are expected."""
    receiver = ot.load_receiver(name, frame, array, **overrides)
    estimate = receiver(sent.samples, **{"noise_var": sent.noise_var, "truth": sent} if receiver.told else {})
    return int((estimate.bits != sent.bits).sum()), float(estimate.expected_ber.sum()) * frame.num_bits


@pytest.mark.parametrize("name", ["ep_csi", "diffuse", "isac"])
@pytest.mark.parametrize(("gaps", "snr_db"), [((0.5, 0), 14), ((0, 0.5), 14), ((0.5, 0), 18)])
def test_two_equal_rays_give_the_errors_that_are_expected(name, gaps, snr_db, frame):
    sent = ot.draw_frames(frame, two_equal_rays(*gaps), snr_db, 400, seed=7)
    made, expected = errors(name, frame, sent)
    assert made <= 3 * expected + 10  # One wrong run has up to ten.
    if snr_db == 14:
        assert made < 0.7 * errors(name, frame, sent, **{"finish.rivals": None})[0]


def test_more_transmitters_than_antennas_make_fewer_confident_errors():
    frame, array = ot.Frame(M=24, transmitters=3), ot.Array(2)
    sent = ot.draw_frames(frame, ot.RandomTargets(), 25, 60, array=array)
    estimate = ot.load_receiver("diffuse", frame, array)(sent.samples)
    wrong = (estimate.bits != sent.bits).double().mean(1)
    assert not (estimate.fits & (estimate.expected_ber < 1e-3) & (wrong > 0.02)).any()
    assert wrong.sum() * frame.num_bits < 0.6 * errors("diffuse", frame, sent, array, **{"finish.rivals": None})[0]


def test_a_bound_refuses_the_wrong_part_of_the_truth(frame):
    sent = ot.draw_frames(frame, ot.RandomTargets(), 20, 2)
    with pytest.raises(ot.InputError, match="needs the true paths"):
        ot.load_receiver("ep_csi")(sent.samples, truth=sent.symbols)


def test_frames_that_expect_their_errors_fit():
    frame = ot.load_frame("rich")
    sent = ot.draw_frames(frame, ot.load_scenario("tdl_c_rich"), 16, 60)
    assert ot.load_receiver("diffuse", frame)(sent.samples, sent.noise_var).fits.double().mean() > 0.96
