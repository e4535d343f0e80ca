"""Seeded Monte Carlo checks, on fewer frames than the documented figures and with room for that."""

import pytest
import torch
from calibration import reliability

from otfs_torch import Frame, RandomTargets, draw_frames, load_receiver
from otfs_torch.experiments.monte_carlo import run_receiver
from otfs_torch.experiments.tally import summarise, tally
from otfs_torch.stages import ExpectationPropagation, Lmmse, PilotReadOff, State

DOUBLE = torch.zeros(0, dtype=torch.complex128)

MATRIX_FREE = {"layer.detect.solver": "matrix_free", "layer.interference.solver": "matrix_free"}
# Without the cap, rounding decides where a weak frame ends.
DENSE = {"layer.detect.solver": "dense", "layer.interference.solver": "dense", "layer.detect.capped": True}


def measure(name, targets, separation, snr_db, frames, known=True, frame=None, **options):
    frame = frame or Frame()
    sent = draw_frames(frame, RandomTargets(targets, separation), snr_db, frames, seed=7)
    return summarise(tally(frame, sent, *run_receiver(load_receiver(name, frame, **options), sent, DOUBLE, known)))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "nmse_db", "iterations"), [("paper", -17.5, 300), ("tuned", -23.5, 17)])
def test_two_targets_at_10_db(name, nmse_db, iterations):
    row, bound = (measure(receiver, 2, 4, 10, 150) for receiver in (name, "lmmse_csi"))
    assert row["ber"] <= bound["ber"] < measure("lmmse", 2, 4, 10, 150)["ber"]
    assert row["detection_rate"] >= 0.97
    assert row["false_alarm_rate"] <= 0.02
    assert row["nmse_db"] <= nmse_db
    assert row["iterations_per_frame"] <= iterations


@pytest.mark.slow
@pytest.mark.parametrize("modulation", ["qpsk", "bpsk"])
def test_shipped_weights_beat_their_untrained_start(modulation):
    frame = Frame(modulation=modulation)
    trained, start = (measure("unrolled", 3, 2, 6, 600, frame=frame, weights=w) for w in ("shipped", None))
    assert trained["ber"] < start["ber"]
    assert trained["nmse_db"] < start["nmse_db"] - 0.5
    assert trained["false_alarm_rate"] <= 0.03


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [20, 40])
def test_turbo_is_at_the_bound_without_the_noise_level(snr_db):
    row = measure("turbo", 3, 2, snr_db, 200, known=False)
    assert max(row["delay_over_crb"], row["doppler_over_crb"]) <= 1.15
    assert row["detection_rate"] >= 0.99
    assert row["false_alarm_rate"] <= 0.01
    assert row["nmse_db"] <= -17 - snr_db
    assert 0.92 <= row["delay_coverage"] <= 0.98
    assert 0.92 <= row["doppler_coverage"] <= 0.98


@pytest.mark.slow
@pytest.mark.parametrize(("modulation", "snr_db"), [("16qam", 18), ("64qam", 24)])
def test_turbo_decodes_qam(modulation, snr_db):
    turbo, bound = (measure(n, 2, 4, snr_db, 100, frame=Frame(modulation=modulation)) for n in ("turbo", "ep_csi"))
    assert 0 < turbo["ber"] <= 1.5 * bound["ber"]


@pytest.mark.slow
@pytest.mark.parametrize("known", [True, False])
def test_noise_alone_rarely_gives_a_path(known):
    assert measure("turbo", 0, 0, 0, 500, known)["estimates"] <= 5


@pytest.mark.slow
def test_two_step_lies_between_read_off_and_turbo():
    read_off, two_step, turbo = (measure(name, 2, 4, 12, 100)["ber"] for name in ("lmmse", "two_step", "turbo"))
    assert read_off > two_step > turbo


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unrolled", "turbo"])
def test_llrs_are_calibrated(name):
    for _, predicted, observed in reliability(name, 300)[:3]:
        assert observed == pytest.approx(predicted, rel=0.25)


@pytest.mark.slow
def test_matrix_free_stages_match_the_dense_ones():
    frame = Frame(16, 20)
    sent = draw_frames(frame, RandomTargets(), 6, 20)
    state = State.initial(frame, sent.samples, sent.noise_var)
    free, dense = (Lmmse(solver, 1e-10, 500)(PilotReadOff()(state)) for solver in ("matrix_free", "dense"))
    torch.testing.assert_close(free.symbols, dense.symbols)
    detectors = (ExpectationPropagation(6, solver=solver) for solver in ("matrix_free", "dense"))
    free, dense = (int(((ep(state.with_paths(sent.paths)).llr > 0) != sent.bits).sum()) for ep in detectors)
    assert free == pytest.approx(dense, rel=0.1)
    free, dense = (measure("turbo", 2, 4, 10, 20, frame=frame, **choice) for choice in (MATRIX_FREE, DENSE))
    assert free["nmse_db"] == pytest.approx(dense["nmse_db"], abs=1)


@pytest.mark.slow
def test_capped_variances_let_weak_frames_converge():
    """Doubtful symbols must not pull the paths' gains down, round after round."""
    free, dense = (measure("turbo", 2, 4, 4, 300, **choice) for choice in (MATRIX_FREE, DENSE))
    assert dense["iterations_per_frame"] <= 1.1 * free["iterations_per_frame"]
    assert dense["median_nmse_db"] <= free["median_nmse_db"] + 0.4


@pytest.mark.slow
def test_under_a_spread_pilot_turbo_neither_takes_paths_for_noise_nor_noise_for_paths(arrays):
    frame = Frame(layout="spread")
    turbo = load_receiver("turbo", frame)
    # In these frames the data hide a path from the usual threshold.
    hidden = arrays("hidden_paths")
    assert torch.equal(turbo(hidden["samples"]).bits, hidden["bits"])
    assert turbo(draw_frames(frame, RandomTargets(0), 0, 60).samples).paths.count.sum() <= 2
