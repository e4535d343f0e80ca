import math

import pytest
import torch

from otfs_torch import Paths, RandomTargets, draw_frames
from otfs_torch.experiments.tally import _ratio, paired
from otfs_torch.metrics import associate, channel_nmse, cramer_rao
from otfs_torch.stages import PathRefinement, State


def paths(*positions):
    delay, doppler = torch.tensor([positions]).unbind(-1)
    return Paths.of(torch.ones_like(delay), delay, doppler)


def test_association_is_optimal_and_gated():
    # Greedy matching would give the first estimate to the first target, and miss the second.
    matches = associate(paths((0, 0), (0.6, 0), (0, 1.5)), paths((0.2, 0), (-0.3, 0), (0, 0.9)))
    assert matches.detected.tolist() == [[True, True, False]]
    assert matches.delay_error[0].tolist() == pytest.approx([-0.3, -0.4, 0])
    assert matches.false_alarms.tolist() == [1]


def test_association_with_no_estimates_or_no_targets():
    none = Paths.none(torch.zeros(1, 4, dtype=torch.complex64))
    assert not associate(paths((0.0, 0.0)), none).detected.any()
    assert associate(none, paths((0.0, 0.0))).false_alarms.tolist() == [1]


def test_maximum_likelihood_attains_all_three_bounds(frame):
    sent = draw_frames(frame, RandomTargets(2, 4), 40, 600)
    state = State.initial(frame, sent.samples, sent.noise_var).replace(symbols=sent.symbols)
    found = PathRefinement()(state.with_paths(sent.paths)).paths
    bounds, matches = cramer_rao(frame, sent.paths, sent.symbols, sent.noise_var), associate(sent.paths, found)
    assert (matches.delay_error**2 / bounds.delay).mean() == pytest.approx(1, abs=0.12)
    assert (matches.doppler_error**2 / bounds.doppler).mean() == pytest.approx(1, abs=0.12)
    bound = bounds.channel.sum() / sent.paths.gain.abs().square().sum()
    assert channel_nmse(frame, sent.paths, found) / bound == pytest.approx(1, abs=0.08)


def sums(errors, bits=100):
    count = len(errors)
    moments = {"e*e": float(errors @ errors), "e*b": float(errors.sum()) * bits, "b*b": count * bits**2}
    return {"e": float(errors.sum()), "b": count * bits, "frames": count} | moments


def test_intervals_cover_when_errors_come_in_bursts(generator):
    bursts = (torch.rand(400, 300, generator=generator) < 0.05) * torch.randint(1, 40, (400, 300), generator=generator)
    intervals = [_ratio(sums(errors.double()), "e", "b", "rate")[1:] for errors in bursts]
    assert 0.92 <= sum(low <= 0.01 <= high for low, high in intervals) / 400 <= 0.99


def test_no_errors_give_an_upper_limit():
    assert _ratio(sums(torch.zeros(1000)), "e", "b", "rate") == pytest.approx((0, 0, 1 - 0.025**0.001))


def test_pairing_removes_what_batches_share():
    base = [{"bit_errors": errors} for errors in (1, 500, 20, 80)]
    value, low, high = paired([{"bit_errors": b["bit_errors"] / 2} for b in base], base, "ber")
    assert value == 0.5
    assert 0.42 < low < value < high < 0.58  # Unpaired, this scatter would reach from 0 to over 1.


def test_a_paired_ratio_from_one_batch_of_errors_has_no_interval():
    first, second = ([{"bit_errors": count}] + [{"bit_errors": 0}] * 9 for count in (1, 3))
    value, low, high = paired(first, second, "ber")
    assert value == 1 / 3
    assert math.isnan(low)
    assert math.isnan(high)
