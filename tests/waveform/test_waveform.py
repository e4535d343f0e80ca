import math

import pytest
import torch

from otfs_torch import Frame, InputError
from otfs_torch.support.tensors import complex_normal
from otfs_torch.waveform import Constellation, demodulate, modulate, remove_prefix, transmit
from otfs_torch.waveform.constellation import BITS_PER_SYMBOL
from otfs_torch.waveform.domains import from_spectrum, to_spectrum

LIKE = torch.zeros(0, dtype=torch.complex128)


@pytest.mark.parametrize("size", [(8, 16), (7, 11), (9, 10)])
def test_transforms_are_unitary_and_consistent(size, generator):
    frame, grid = Frame(*size), complex_normal((2, 3, *size), generator)
    samples = modulate(grid)
    torch.testing.assert_close(samples.norm(), grid.norm())
    torch.testing.assert_close(demodulate(frame, samples), grid)
    torch.testing.assert_close(to_spectrum(frame, grid), torch.fft.fft(samples, norm="ortho"))
    torch.testing.assert_close(from_spectrum(frame, to_spectrum(frame, grid)), grid)


def test_frame_has_unit_power_and_a_cyclic_prefix(generator):
    frame = Frame(9, 13, prefix=5)
    waveform = transmit(frame, torch.randint(2, (frame.num_bits,), generator=generator))
    assert remove_prefix(frame, waveform).abs().square().mean() == pytest.approx(1)
    assert torch.equal(waveform[:5], waveform[-5:])


def test_units(frame):
    assert (frame.num_symbols, frame.sample_rate, frame.doppler_resolution) == (65, 240e3, 1875)


def test_a_fitted_frame_covers_the_channel():
    frame = Frame(32, 48, subcarrier_spacing=15e3).fitted_to(2.51e-6, 815)
    assert frame.guard[0] > frame.pilot_region[0] >= frame.delay_window[1] > 2.51e-6 * 480e3
    assert frame.guard[1] > frame.pilot_region[1] >= frame.doppler_window[1] > 815 / 312.5


@pytest.mark.parametrize("name", BITS_PER_SYMBOL)
def test_alphabets_are_gray_coded_at_unit_power(name):
    alphabet = Constellation(name)
    points, labels = alphabet.points(LIKE), alphabet.labels(LIKE)
    assert points.abs().square().mean() == pytest.approx(1)
    assert torch.equal(alphabet.decide(alphabet.map(labels.flatten())), labels.flatten().byte())
    distance = (points[:, None] - points).abs() + 9 * torch.eye(len(points))
    neighbours = distance < distance.min() + 1e-9
    assert ((labels[:, None] != labels).sum(-1)[neighbours] == 1).all()


def test_qam_follows_ts_38_211():
    s = 1 - 2 * Constellation("64qam").labels(LIKE).T.double()
    expected = torch.complex(s[0] * (4 - s[2] * (2 - s[4])), s[1] * (4 - s[3] * (2 - s[5]))) / math.sqrt(42)
    torch.testing.assert_close(Constellation("64qam").points(LIKE), expected)
    s = 1 - 2 * Constellation("16qam").labels(LIKE).T.double()
    expected = torch.complex(s[0] * (2 - s[2]), s[1] * (2 - s[3])) / math.sqrt(10)
    torch.testing.assert_close(Constellation("16qam").points(LIKE), expected)


@pytest.mark.parametrize("name", BITS_PER_SYMBOL)
def test_llrs_follow_bayes_rule(name, generator):
    alphabet, observed = Constellation(name), complex_normal((50,), generator)
    likelihood = torch.exp(-(observed[:, None] - alphabet.points(LIKE)).abs().square() / 0.4)
    labels = alphabet.labels(LIKE).double()
    expected = (likelihood @ labels / (likelihood @ (1 - labels))).log().flatten()
    torch.testing.assert_close(alphabet.llr(observed, torch.tensor(0.4, dtype=torch.float64)), expected)


@pytest.mark.parametrize("name", BITS_PER_SYMBOL)
def test_projection_is_the_nearest_point_of_the_hull(name, generator):
    alphabet, values = Constellation(name), 1.5 * complex_normal((500,), generator)
    points, projected = alphabet.points(LIKE), alphabet.project(values)
    assert (((values - projected).conj()[:, None] * (points - projected[:, None])).real < 1e-12).all()
    directions = complex_normal((200, 1), generator).conj()
    assert ((directions * projected).real.amax(1) <= (directions * points).real.amax(1) + 1e-12).all()
    torch.testing.assert_close(alphabet.project(values, torch.tensor([1e-9])), projected)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"guard": (4, 8)}, "does not fit"),
        ({"M": 7, "N": 9}, "no data cell"),
        ({"pilot_region": (3, 5)}, "reaches past"),
        ({"M": 8.5}, "whole number"),
        ({"M": 10**5, "N": 10**5}, "limit"),
        ({"modulation": "qam"}, "unknown modulation"),
        ({"delay_window": (2, 1)}, "low to high"),
        ({"doppler_window": (-500, 500)}, "at most"),
        ({"guard": 3}, "pair"),
        ({"subcarrier_spacing": math.nan}, "finite"),
    ],
)
def test_bad_frames_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        Frame(**settings)
