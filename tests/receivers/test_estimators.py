"""The textbook's estimators of targets, a radar that knows its data, and what a paper on sensing needs of them."""

import csv
import json
from pathlib import Path

import pytest
import torch

import otfs_torch as ot
from otfs_torch.channel import TargetPair
from otfs_torch.experiments.tally import paired, summarise, tally
from otfs_torch.train import Loss

pytestmark = pytest.mark.slow


def one_target(frame, numbers, generator):
    return TargetPair(0, 0)(frame, numbers, generator).map(lambda values: values[:, :1])


def figures(name, frame, scenario, snr_db, frames=200, array=None, **overrides):
    sent = ot.draw_frames(frame, scenario, snr_db, frames, seed=9, array=array)
    receiver = ot.load_receiver(name, frame, array, **overrides)
    return summarise(tally(frame, sent, receiver(sent.samples, truth=sent if receiver.told else None), 1, array))


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.parametrize(("name", "factor"), [("nomp", 1.25), ("periodogram", 2.5), ("music", 2.5)])
@pytest.mark.parametrize("snr_db", [8, 25])
def test_one_target_is_near_the_bound(name, factor, snr_db, frame):
    found = figures(name, frame, one_target, snr_db)
    assert found["count_rate"] > 0.97
    assert 0.85 < max(found["delay_over_crb"], found["doppler_over_crb"]) < factor


@pytest.mark.parametrize("name", ["nomp", "periodogram", "music", "monostatic"])
@pytest.mark.parametrize(
    ("settings", "array"),
    [({}, ot.Array(3, 0.5)), ({"band": "centred", "delay_pulse": "rrc"}, None), ({"layout": "spread"}, None)],
)
def test_they_work_on_other_links(name, settings, array):
    found = figures(name, ot.Frame(**settings), TargetPair(1.2, 1.5), 18, 20, array)
    assert found["detection_rate"] == 1
    assert found["gospa"] < 0.12


def test_a_monostatic_radar_is_at_the_bound_from_0_db(frame):
    found = figures("monostatic", frame, TargetPair(1, 1), 0, 400)
    assert max(found["delay_over_crb"], found["doppler_over_crb"]) < 1.1


def test_only_the_parametric_methods_resolve_a_third_of_a_bin(frame):
    rates = {
        name: figures(name, frame, TargetPair(0.3, 0.3), 20, 60)["resolution_rate"] for name in ("isac", "periodogram")
    }
    assert rates["isac"] > 0.95 > 0.2 > rates["periodogram"]


@pytest.mark.parametrize("name", ["turbo", "neural", "diffuse", "nomp"])
def test_told_symbols_improve_the_channel_in_every_receiver(name, frame):
    blind, told = (figures(name, frame, TargetPair(1, 1), 2, 60, told=told) for told in (None, "symbols"))
    assert told["nmse_db"] < blind["nmse_db"] - 0.5
    assert told["bit_errors"] == 0


def test_paper_told_the_symbols_is_known_symbols(frame):
    one, other = (figures(name, frame, TargetPair(1, 1), 10, 6, told="symbols") for name in ("paper", "known_symbols"))
    assert one["nmse_db"] == pytest.approx(other["nmse_db"])


def test_a_receiver_that_reads_only_the_pilot_refuses_the_symbols():
    with pytest.raises(ot.InputError, match="told=symbols has no effect"):
        ot.load_receiver("lmmse", told="symbols")


def test_a_recording_is_sensed_with_its_bits(shell):
    shell("dataset", "a.npz", "scenario=pair", "scenario.delay_gap=1", "snr_db=0", "frames=50")
    shell("receive", "a.npz", "receiver=monostatic", "out=r.json")
    frames = json.loads(Path("r.json").read_text())["frames"]
    assert sum(len(frame["paths"]) == 2 for frame in frames) >= 48
    assert all(path["score"] > 10 for frame in frames for path in frame["paths"][:2])
    shell("transmit", "b.npy", "frames=2")
    Path("b.bits.txt").unlink()
    shell.refuses("give bits=", "receive", "b.npy", "receiver=monostatic")


def test_a_pair_has_its_gaps_and_its_ratio(frame):
    paths = ot.draw_frames(frame, ot.load_scenario("pair", doppler_gap=0.2, ratio_db=6), 0, 50).paths
    assert paths.delay.diff().abs().flatten().tolist() == pytest.approx([0.5] * 50)
    assert set(paths.doppler.diff().flatten().round(decimals=6).tolist()) == {-0.2, 0.2}
    assert (20 * (paths.gain[:, 0] / paths.gain[:, 1]).abs().log10()).tolist() == pytest.approx([6] * 50)
    with pytest.raises(ot.InputError, match="delay_gap=9"):
        ot.draw_frames(frame, TargetPair(9), 0, 1)


def test_a_sweep_draws_the_resolution_and_writes_a_table(shell):
    words = "receiver=isac", "scenario=pair", "scenario.delay_gap=0.1,0.5", "snr_db=15", "frames=10"
    out = shell(
        "simulate", "-m", *words, "figures=[resolution,metres]", "table=[resolution_rate,range_rmse_m]", "out=run"
    )
    assert "resolution_by_delay_gap.png" in out
    assert r"range\_rmse\_m" in Path("run/summary.tex").read_text()
    for row in rows("run/summary.csv"):
        assert float(row["range_rmse_m"]) == pytest.approx(float(row["delay_rmse"]) * 299792458 / 240e3)
    shell.refuses("gospa", "plot", "run", "table=[gospaa]")


def test_with_the_total_snr_a_stronger_pilot_costs_information(shell):
    words = "receiver=isac", "frame.pilot_amplitude=8,40", "snr_db=8", "frames=30", "snr_of=total"
    assert "gospa_by_information.png" in shell("simulate", "-m", *words, "x=information", "figures=[gospa]", "out=run")
    weak, strong = (float(row["information"]) for row in rows("run/summary.csv"))
    assert strong < 0.5 * weak


def test_a_legend_names_presets_and_a_swept_default(shell):
    words = "receiver=lmmse", "scenario=targets,pair", "gate=0.5,2", "snr_db=8", "frames=2", "figures=[]"
    shell("simulate", "-m", *words, "out=run")
    settings = {row["setting"] for row in rows("run/summary.csv")}
    assert settings == {f"{name}, gate={gate}" for name in ("targets", "pair") for gate in (0.5, 2)}


def test_a_receiver_without_bits_has_no_ratio():
    silent, other = (
        [{"bit_errors": errors, "bits": bits, "frame_errors": 1}] * 4 for errors, bits in ((0, 0), (5, 99))
    )
    assert all(value != value for value in paired(silent, other, "ber"))


def test_the_map_is_refused_before_a_channel_step(frame):
    class Early(torch.nn.Module):
        def forward(self, state):
            return state.with_map(state.noisy_map)

    receiver = ot.load_receiver("diffuse").insert("layer.early", Early(), before="channel")
    with pytest.raises(ot.InputError, match="before a channel step"):
        receiver(ot.draw_frames(frame, TargetPair(), 10, 2).samples)


def test_the_loss_on_targets_pulls_places_and_scores_the_right_way(frame):
    sent = ot.draw_frames(frame, TargetPair(1, 1), 20, 1)
    delay = torch.cat([sent.paths.delay + 0.1, torch.tensor([[9.0]])], 1).requires_grad_()
    score = torch.zeros(1, 3, dtype=torch.float64, requires_grad=True)
    paths = ot.Paths.of(torch.ones(1, 3).double(), delay, torch.nn.functional.pad(sent.paths.doppler, (0, 1)))
    estimate = ot.load_receiver("lmmse")(sent.samples).replace(paths=paths.replace(score=score))
    Loss(bits=0, channel=0, targets=1)(frame, estimate, sent).backward()
    assert delay.grad[0].tolist() == pytest.approx([0.8, 0.8, 0])
    assert score.grad[0].tolist() == pytest.approx([-0.5, -0.5, 0.5])
