"""`sense` in scenes that are not tidy."""

import warnings

import numpy as np
import pytest
import torch
import yaml
from random_scenes import random_scene, score

import otfs_torch as ot
from otfs_torch.errors import MismatchWarning
from otfs_torch.sensing import CfarDetector, RangeDopplerMap
from otfs_torch.support.presets import preset

pytestmark = pytest.mark.slow
STREET = preset("scene", "street") | {"array": None, "frames": 32}
LORRY, CAR, BICYCLE = STREET["targets"]


def sensed(shell, changes, *words, name="a.sigmf-meta", **settings):
    scene = STREET | changes
    with open("scene.yaml", "w") as file:  # noqa: PTH123
        yaml.safe_dump(scene, file)
    shell("transmit", name, "scene=scene.yaml", *words)
    with warnings.catch_warnings(action="ignore"):
        (interval,) = ot.sense(name, sync=True, integrate=scene["frames"], track=False, **settings)["intervals"]
    return sorted(interval["detections"], key=lambda one: one["range_m"])


def assert_places(found, *expected, mps=1.0):
    places = [(one["range_m"], one["range_rate_mps"]) for one in found]
    assert len(places) == len(expected), places
    assert (abs(np.subtract(places, expected)) < [50, mps]).all(), places


def test_a_target_past_the_window_is_reported_as_such(shell):
    far = {"position_m": [1050, -450], "velocity_mps": [-6, 14], "level_db": -30}
    found = sensed(shell, {"targets": [LORRY, CAR, far]})
    assert_places(found, (477, -25.5), (718, 24.3), (1489, -25.9))
    assert [one.get("past_window", False) for one in found] == [False, False, True]


@pytest.mark.parametrize(
    "changes",
    [
        {"targets": [LORRY | {"level_db": 4}, CAR]},
        {"targets": [LORRY, CAR], "reflectors": [*STREET["reflectors"], {"position_m": [250, -450], "level_db": 17}]},
        {"targets": [LORRY | {"level_db": -15, "swing_db": 4, "swing_hz": 25}, CAR]},
    ],
    ids=["strong mover", "strong wall", "swelling"],
)
def test_ranges_count_from_the_first_arrival(changes, shell):
    assert_places(sensed(shell, changes), (477, -25.5), (718, 24.3))


def test_a_slow_echo_is_taken_out_though_it_is_not_reported(shell):
    changes = {"targets": [CAR | {"level_db": -46}, BICYCLE | {"level_db": -19}], "frames": 48}
    assert_places(sensed(shell, changes, min_speed_mps=8), (718, 24.3))


def test_an_extended_target_is_one_object(shell):
    lorry, car = sensed(shell, {"targets": [LORRY | {"level_db": -20, "extent_m": 100, "extent_mps": 8}, CAR]})
    assert len(lorry["parts"]) >= 3
    assert 8 < lorry["extent_mps"] < 20
    assert "parts" not in car


def test_rounding_to_16_bits_changes_nothing(shell):
    changes, keys = {"array": {"elements": 4, "spacing": 0.5}}, {"frame": "radar", "frame.carrier_frequency": 2.4e9}
    exact = sensed(shell, changes, "frame.carrier_frequency=2.4e9")
    rounded = sensed(
        shell, changes, "frame.carrier_frequency=2.4e9", name="a.wav", **keys, array={"elements": 4, "spacing": 0.5}
    )
    assert len(exact) >= 2
    assert_places(rounded, *((one["range_m"], one["range_rate_mps"]) for one in exact))


@pytest.mark.parametrize("seed", range(3))
def test_random_scenes(seed):
    counts = score(random_scene(seed), seed)
    assert counts["found"] == counts["targets"]
    assert not counts["false_unwarned"]


def test_a_gain_that_ripples_makes_no_ghosts(shell):
    clean = sensed(
        shell, {"targets": [LORRY, CAR | {"level_db": -40}]}, name="a.cf32", frame="radar", sample_rate=1920e3
    )
    samples = np.fromfile("a.cf32", np.complex64)
    gain = 1 + 0.1 * np.sin(2 * np.pi * 300 / 1920e3 * np.arange(len(samples)))
    (samples * gain).astype(np.complex64).tofile("b.cf32")
    with pytest.warns(MismatchWarning, match="gain ripples at about (29|30)"):
        result = ot.sense("b.cf32", frame="radar", sample_rate=1920e3, sync=True, integrate=32, track=False)
    found = sorted(result["intervals"][0]["detections"], key=lambda one: one["range_m"])
    assert_places(clean, (477, -25.5), (718, 24.3))
    assert_places(found, (477, -25.5), (718, 24.3))


@pytest.mark.parametrize("steps_db", [[0.2], [1], [-2], [6], [0.5, -0.3, 1.5]])
def test_steps_of_the_gain_make_no_ghosts(steps_db, shell):
    clean = sensed(shell, {"frames": 128}, name="a.cf32", frame="radar", sample_rate=1920e3)
    samples = np.fromfile("a.cf32", np.complex64)
    for step, share in zip(steps_db, (0.37, 0.62, 0.8), strict=False):
        samples[int(share * len(samples)) :] *= 10 ** (step / 20)
    samples.tofile("b.cf32")
    with warnings.catch_warnings(action="ignore"):
        result = ot.sense("b.cf32", frame="radar", sample_rate=1920e3, sync=True, integrate=128, track=False)
    found = sorted(result["intervals"][0]["detections"], key=lambda one: one["range_m"])
    assert len(clean) == 3
    assert_places(found, *((one["range_m"], one["range_rate_mps"]) for one in clean))


@pytest.mark.parametrize("swing_hz", [15, 25, 40])
def test_an_echo_that_swells_much_keeps_its_range_rate(swing_hz, shell):
    found = sensed(shell, {"targets": [LORRY | {"level_db": -15, "swing_db": 9, "swing_hz": swing_hz}, CAR]})
    assert_places(found, (477, -25.5), (718, 24.3), mps=0.2)


def test_a_mover_with_a_spread_doppler_does_not_lift_its_own_threshold():
    doppler, delay = torch.arange(-256, 256).double() / 4, torch.arange(21).double() / 4
    noise = torch.empty(21, 512, dtype=torch.float64).exponential_(generator=torch.Generator().manual_seed(0))
    body = 3000 * torch.exp(-((doppler - 5) / 14).square())
    for place, is_found in ((3.0, True), (0.0, False)):  # At the direct path, that is what the radio has left of it.
        power = noise * (1 + body * torch.exp(-2 * (delay[:, None] - place).square()))
        picture = RangeDopplerMap(power, delay, doppler, doppler.abs() > 1, 1)
        assert bool((CfarDetector()(picture) > 3000).any()) == is_found


@pytest.mark.parametrize("seed", [1032, 1077])
def test_a_burst_keeps_its_start_at_a_direct_path_far_under_the_clutter(seed):
    counts = score(random_scene(seed), seed)
    assert (counts["found"], counts["false_unwarned"]) == (1, 0)


def test_a_strong_mover_beyond_the_window_leaves_no_ghosts():
    """In the frame's own window it turns symbols, and those make five false detections of up to 21 dB."""
    counts = score(random_scene(1027), 1027)
    assert (counts["warned"], counts["false_unwarned"]) == (0, 0)
