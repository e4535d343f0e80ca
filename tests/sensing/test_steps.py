"""The steps of sensing on intervals that are made here, from paths whose truth is known."""

import math

import numpy as np
import pytest
import torch

from otfs_torch import Array, EffectiveChannel, Frame, InputError, Paths
from otfs_torch.channel.paths import later
from otfs_torch.sensing import CfarDetector, ClutterFilter, Correlator, Interval, Sensor
from otfs_torch.sensing.tracks import Tracker

FRAME, FRAMES = Frame(prefix=8, band="centred"), 48
CELLS = FRAMES * FRAME.length / FRAME.cells  # Doppler cells in a bin.


def interval_of(seed, targets=(), linewidth_hz=0.0, antennas=1, snr_db=25, numbers=None):
    """Two fixed paths, and `targets` of (delay, Doppler in cells, SNR in dB over the integrated noise)."""
    rng, numbers = np.random.default_rng(seed), torch.arange(FRAMES) if numbers is None else numbers
    noise = 10 ** (-snr_db / 10)
    size = [1, 0.4] + [(noise * 10 ** (db / 10) / len(numbers) / FRAME.cells / antennas) ** 0.5 for *_, db in targets]
    gains = torch.tensor(size * np.exp(2j * np.pi * rng.random((antennas, len(size)))))
    delay, doppler = torch.tensor([(0, 0), (0.8, 0), *(target[:2] for target in targets)]).double().T
    paths = Paths.of(gains.expand(len(numbers), -1, -1), delay, doppler / CELLS)
    symbols = FRAME.constellation.map(torch.from_numpy(rng.integers(2, size=(len(numbers), FRAME.num_bits))))
    channel = EffectiveChannel(FRAME, later(FRAME, paths, numbers[:, None, None]))
    samples = channel.send(symbols[:, None].expand(-1, antennas, -1)).numpy()
    steps = rng.normal(size=FRAMES * FRAME.length) * (2 * np.pi * linewidth_hz / FRAME.sample_rate) ** 0.5
    samples = samples * np.exp(1j * steps.cumsum()).reshape(FRAMES, 1, -1)[numbers, :, FRAME.prefix :]
    samples += rng.normal(size=(*samples.shape[:2], 2 * FRAME.cells)).view(complex) * (noise / 2) ** 0.5
    return Interval.of_frames(FRAME, torch.from_numpy(samples), symbols, numbers)


def test_the_clutter_filter_is_an_orthogonal_projection_that_leaves_the_noise():
    interval = interval_of(0, snr_db=70)
    moving = ClutterFilter()(interval, interval.samples)
    assert float(moving.abs().square() @ interval.weight / interval.weight.sum()) == pytest.approx(1e-7, rel=0.05)
    delayed = interval.delayed(torch.tensor([-0.3, 0.55, 1.9]).double())
    assert (torch.cat([delayed, delayed * interval.times]) @ (moving * interval.weight).mH).abs().max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("linewidth_hz", "antennas"), [(0, 1), (10, 3), (100, 1)])
def test_false_alarms_come_at_the_stated_rate_and_the_linewidth_is_found(linewidth_hz, antennas):
    scans = [Sensor(detector=CfarDetector(0.5))(interval_of(seed, (), linewidth_hz, antennas)) for seed in range(50)]
    assert 25 / 2.5 <= sum(len(scan.targets) for scan in scans) <= 25 * 2
    assert np.mean([scan.linewidth_hz for scan in scans]) == pytest.approx(linewidth_hz, rel=0.15, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("antennas", [1, 4])
def test_a_target_at_15_db_is_found_within_its_deviations(antennas):
    rng, errors = np.random.default_rng(antennas), []
    for seed in range(50):
        truth = rng.uniform(0.8, 1.7), rng.uniform(3, 80) * rng.choice([-1, 1])
        targets = Sensor()(interval_of(seed, [(*truth, 15)], 10, antennas)).targets
        error = targets.motion[:, :2] - torch.tensor(truth)
        errors += (error / targets.motion_std[:, :2])[error.abs().amax(1) < 1].tolist()
    assert len(errors) >= 45
    assert (np.std(errors, 0) < 1.3).all()
    assert (np.std(errors, 0) > 0.7).all()


@pytest.mark.parametrize("gaps", [False, True])
def test_a_strong_target_leaves_no_sidelobe_and_no_mirror_beside_a_weak_one(gaps):
    numbers = torch.tensor([n for n in range(FRAMES) if not (gaps and (9 <= n < 17 or n % 11 == 0 < n))])
    targets = Sensor()(interval_of(3, [(0.45, 6.3, 45), (0.6, 10.1, 20)], 30, numbers=numbers)).targets
    torch.testing.assert_close(
        targets.motion[:, :2], torch.tensor([[0.45, 6.3], [0.6, 10.1]]).double(), atol=0.2, rtol=0
    )


def test_frames_with_wrong_symbols_get_no_weight():
    interval = interval_of(5, [(1.3, -20.5, 20)])
    interval.samples[:, 10 * FRAME.length : 13 * FRAME.length] = interval.samples[:, : 3 * FRAME.length]
    scan = Sensor()(interval)
    assert (scan.interval.by_frame(scan.interval.weight).sum(1) == 0).nonzero().flatten().tolist() == [10, 11, 12]
    assert scan.targets.motion[:, 1].tolist() == pytest.approx([-20.5], abs=0.2)


def test_a_floor_that_is_raised_in_one_place_makes_no_detections():
    interval = interval_of(1)
    picture = Correlator()(interval)(ClutterFilter()(interval, interval.samples) * 10 ** (25 / 20))
    picture.power[:, picture.doppler.abs() < 30] *= 30
    assert not CfarDetector()(picture)[:, picture.doppler.abs() < 20].any()


def test_the_slowest_visible_target_is_as_stated():
    scan = Sensor()(interval_of(2, [(1.4, 1.2, 30)]))
    assert scan.slowest_mps / scan.interval.speed_per_cell == pytest.approx(1, abs=0.25)
    assert scan.targets.motion[:, 1].tolist() == pytest.approx([1.2], abs=0.1)
    assert not len(Sensor(correlator=Correlator(min_speed_mps=3 * scan.slowest_mps))(scan.interval).targets)


def test_a_network_takes_the_place_of_a_part():
    class Learned(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Conv2d(1, 1, 1)
            self.layer.weight.data.fill_(1), self.layer.bias.data.fill_(-math.log(200))

        def forward(self, picture):
            return self.layer(picture.power.log()[None])[0]

    interval = interval_of(4, [(1.2, 9, 30), (1.5, -30, 18)], antennas=2)
    assert len(Sensor(Array(2))(interval).targets) == 2
    assert Sensor(detector=Learned())(interval).targets.motion[:, 1].tolist() == pytest.approx([9], abs=0.1)
    with pytest.raises(InputError, match="the detector must return a real tensor"):
        Sensor(detector=torch.nn.Identity())(interval)


def test_tracks_hold_through_a_miss_and_a_crossing_and_leave_a_false_alarm_out():
    def seen(range_m, rate, time_s):
        return {
            "range_m": range_m + rate * time_s,
            "range_rate_mps": rate,
            "range_std_m": 3,
            "range_rate_std_mps": 0.05,
        }

    intervals = []
    for number in range(40):
        found = [seen(500, 20, number / 10), seen(580, -20, number / 10), seen(900, 55, 0)]
        found = found[: {7: 1, 20: 3}.get(number, 2)]
        intervals.append({"time_s": number / 10, "detections": [one | {"track": None} for one in found]})
    tracker = Tracker(0.1)
    pairs = {(d["range_rate_mps"], d["track"]) for one in tracker(intervals) for d in one["detections"]}
    assert pairs == {(20, 0), (-20, 1), (55, None)}
    assert [track["detections"] for track in tracker.tracks] == [40, 39]
