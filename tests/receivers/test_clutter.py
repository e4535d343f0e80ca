"""Clutter is part of the channel and of no truth, and a site's can be learned without labels."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import otfs_torch as ot
from otfs_torch.channel.paths import channel_energy, image_of
from otfs_torch.channel.spans import window_spans
from otfs_torch.metrics import associate
from otfs_torch.stages import TargetsInClutter
from otfs_torch.stages.paths.clutter import covariance_of, own_map
from otfs_torch.support.presets import preset_names

SITE = ot.load_frame("site")
WORDS = "frame=site", "scenario=anywhere", "clutter=moving", "snr_db=-3"


def drawn(frames, clutter="moving", targets=1, **options):
    scenario = ot.load_scenario("anywhere", targets=targets)
    return ot.draw_frames(SITE, scenario, -3, frames, seed=4, clutter=ot.load_clutter(clutter), **options)


def test_every_scenario_can_be_the_clutter():
    assert set(preset_names("clutter")) == {"none", *preset_names("scenario")}
    assert ot.load_clutter("tdl_c", power_db=3, speed=5).power_db == 3
    with pytest.raises(ot.InputError, match="sped"):
        ot.load_clutter("tdl_c", sped=5)


def test_clutter_adds_its_echoes_and_changes_nothing_else():
    plain, cluttered = drawn(100, "none"), drawn(100)
    assert torch.equal(plain.paths.delay, cluttered.paths.delay)
    echoes = ot.EffectiveChannel(SITE, cluttered.clutter).send(plain.symbols)
    torch.testing.assert_close(cluttered.samples, plain.samples + echoes, atol=1e-3, rtol=0)
    assert 10 * channel_energy(SITE, cluttered.clutter).mean().log10() == pytest.approx(21, abs=1)


@pytest.mark.slow
def test_a_targets_score_is_the_dense_statistic():
    sent = drawn(12, "steady")
    images = 16 * image_of(SITE, sent.channel, window_spans(SITE))
    known = own_map(SITE, 16 * image_of(SITE, sent.clutter, window_spans(SITE))) + 2
    stage, deviation = TargetsInClutter(lambda _: known), torch.full((12,), 1e-2, dtype=torch.float64)
    found = stage.searched(SITE, images, known, deviation, 10.0, 1)
    assert found.count.sum() >= 6
    atoms = image_of(SITE, found.replace(gain=found.active.cdouble()), window_spans(SITE)).flatten(1)
    weighted = torch.linalg.solve(covariance_of(SITE, known).cdouble(), atoms)
    dense = (weighted.conj() * images.flatten(1)).sum(1).abs().square() / (weighted.conj() * atoms).sum(1).real
    torch.testing.assert_close(found.score[found.active], dense[found.active[:, 0]], rtol=0.05, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"array": ot.Array(2, 0.5)}, {"code": "ldpc"}], ids=["plain", "array", "code"])
def test_the_rule_reports_targets_and_not_the_clutter(options):
    sent = drawn(40, **options)
    estimate = ot.load_receiver("isac_clutter", SITE, **options)(sent.samples)
    matches = associate(sent.paths, estimate.paths)
    assert matches.detected.sum() >= 5
    assert matches.false_alarms.sum() <= 5
    assert estimate.is_field.all()
    assert estimate.fits.sum() >= 38


@pytest.mark.slow
def test_a_site_is_learned_from_a_recording_without_targets(shell):
    shell("dataset", "site.npz", *WORDS, "scenario.targets=0", "frames=800")
    assert "the network is kept" in shell(
        "adapt", "site.npz", "clutter_only=true", "epochs=1", "steps_per_epoch=500", "out=run"
    )
    sent = drawn(150)
    rule, learned = (
        associate(sent.paths, ot.load_receiver(name, SITE)(sent.samples).paths)
        for name in ("isac_clutter", "run/weights.safetensors")
    )
    assert learned.detected.sum() > 1.3 * rule.detected.sum() > 20
    assert learned.false_alarms.sum() < 0.15 * 150
    shell.refuses("exists", "adapt", "site.npz", "clutter_only=true", "out=run")
    shell.refuses("at least 200 frames", "adapt", "site.npz", "clutter_only=true", "frames=20", "out=few")


@pytest.mark.slow
def test_the_commands_take_clutter(shell):
    table = shell("simulate", "-m", *WORDS, "clutter.rays=30", "receiver=ep_csi,isac_clutter", "frames=4", "figures=[]")
    assert [line.split()[3] for line in table.splitlines() if line.lstrip().startswith("ep_csi")] == ["0"]
    shell("dataset", "a.npz", *WORDS, "clutter.rays=30", "frames=12")
    assert np.load("a.npz")["clutter_gain"].shape == (12, 30)
    short = "receiver=diffuse", "trainer.max_epochs=1", "steps_per_epoch=1", "data.batch_size=3", "validation_batches=1"
    shell("train", "frame=site", "clutter=steady", *short, "out=drawn")
    shell("train", "data.file=a.npz", *short, "out=stored")
    shell("receive", "a.npz", "receiver=isac_clutter", "out=r.json")
    assert all(frame["field"] for frame in json.loads(Path("r.json").read_text())["frames"])
    assert "r_power.png" in shell("plot", "r.json")
