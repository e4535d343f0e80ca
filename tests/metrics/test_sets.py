"""Figures of merit for sets of targets, against Stone Soup and by hand."""

from datetime import datetime

import pytest
import torch

import otfs_torch as ot
from otfs_torch.experiments.roc import ranks, roc_rows
from otfs_torch.metrics import associate, gospa, is_resolved


def at(*places):
    delay, doppler = torch.tensor([places], dtype=torch.float64).unbind(2)
    return ot.Paths.of(torch.ones_like(delay), delay, doppler)


@pytest.mark.slow
@pytest.mark.parametrize("cutoff", [0.5, 2.0])
def test_gospa_is_stone_soups(cutoff):
    from stonesoup.metricgenerator.ospametric import GOSPAMetric
    from stonesoup.types.state import State

    generator = torch.Generator().manual_seed(0)
    drawn = torch.rand(2, 3, 40, 4, dtype=torch.float64, generator=generator)
    truth, found = (ot.Paths.of((on < 0.7).double(), 1.5 * delay, 1.5 * doppler) for on, delay, doppler in drawn)
    for own, *sides in zip(gospa(truth, found, cutoff), found, truth, strict=True):
        if all(side.count for side in sides):
            points = (torch.stack([side.delay, side.doppler], 1)[side.active].tolist() for side in sides)
            states = ([State(point, timestamp=datetime(2000, 1, 1)) for point in side] for side in points)
            theirs, _ = GOSPAMetric(p=2, c=cutoff).compute_gospa_metric(*states)
            assert float(own) == pytest.approx(theirs.value["distance"], abs=1e-3)


def test_one_estimate_between_two_targets_detects_one_and_resolves_none():
    pair = at((1, 0), (1.3, 0))
    assert associate(pair, at((1.14, 0))).detected.sum() == 1
    assert not is_resolved(pair, at((1.14, 0)))
    assert not is_resolved(pair, at((1.1, 0), (1.12, 0)))
    assert is_resolved(pair, at((0.9, 0), (1.2, 0.1)))


def test_a_wide_gate_takes_gross_errors_in():
    assert [bool(associate(at((0, 0)), at((1, 1)), gate).detected) for gate in (0.5, 2)] == [False, True]


def test_the_roc_follows_scores_of_either_sign():
    found = at((0, 0), (5, 5), (1, 1), (6, 6)).replace(score=torch.tensor([[4.0, 0.1, -0.5, -3.0]]))
    rows = roc_rows(ranks(at((0, 0), (1, 1)), found, 0.5))
    assert [(row["detection_rate"], row["false_alarms_per_frame"]) for row in rows] == [
        (0.5, 0),
        (0.5, 1),
        (1, 1),
        (1, 2),
    ]
    assert [row["threshold"] for row in rows] == pytest.approx([4, 0.1, -0.5, -3], rel=0.13)
