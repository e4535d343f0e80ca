"""Every pair of features decodes nearly without errors, or is refused in one line."""

import re
from itertools import combinations

import hydra
import pytest
import torch
from combinations import FEATURES, PAIRS, REFUSED, Tone, covering_cases, error_rate, ripple, through_the_radio

import otfs_torch as ot
from otfs_torch.metrics import associate, channel_nmse
from otfs_torch.receivers.wrappers.sounding import Sounder
from otfs_torch.stages import ExpectationPropagation
from otfs_torch.waveform import Layout

MOST_ERRORS = 0.002


@pytest.mark.slow
@pytest.mark.parametrize("modulation", ["qpsk", "16qam"])
@pytest.mark.parametrize("names", [(name,) for name in FEATURES] + covering_cases(), ids=" + ".join)
def test_features_alone_and_together(names, modulation):
    """A tone takes a part of the signal with it, so `robust` is held to the errors that there are without it."""
    unavoidable = 0.75 * error_rate(*names, modulation=modulation, unaware_of="robust") if "robust" in names else 0
    assert error_rate(*names, modulation=modulation) <= max(MOST_ERRORS, unavoidable)


def test_the_cases_hold_every_pair():
    held = {pair for case in covering_cases() for pair in combinations(case, 2)}
    assert held == set(PAIRS) - set(REFUSED)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["response", "amplifier", "robust"])
def test_a_broken_feature_would_miss_the_bound(name):
    assert error_rate(name, unaware_of=name) > 5 * max(MOST_ERRORS, error_rate(name))


@pytest.mark.parametrize("pair", REFUSED, ids=" + ".join)
def test_a_pair_that_cannot_work_is_refused_in_one_line(pair):
    assert REFUSED[pair] in error_rate(*pair)
    assert "\n" not in error_rate(*pair)


def test_the_manual_lists_the_pairs_that_are_refused(data):
    page = (
        (data.parents[1] / "docs" / "receivers.md")
        .read_text()
        .partition("## What goes together")[2]
        .partition("\n## ")[0]
    )
    rows = {
        row[0]: set(row[1].split(", ")) for row in re.findall(r"^\| `?([\w -]+?)`? \| (.*?) \|", page, re.MULTILINE)
    }
    assert {(one, other.strip("`")) for one in FEATURES for other in rows.get(one, ()) if other != "none"} == set(
        REFUSED
    )


class Oracle(torch.nn.Module):
    """Writes the true symbols of the frames that it is shown, which it knows by their samples."""

    def __init__(self, sent, how):
        super().__init__()
        self.sent, self.how = sent, how

    def forward(self, state):
        samples = self.sent.samples.to(state.samples)
        truth = self.sent.symbols[(state.samples @ (samples / samples.norm(dim=1, keepdim=True)).mH).abs().argmax(1)]
        return (
            state.replace(symbols=truth) if self.how == "replace" else state.with_detection(truth, torch.tensor(1e-3))
        )


@pytest.mark.slow
@pytest.mark.parametrize("how", ["replace", "with_detection"])
@pytest.mark.parametrize("place", [{"after": "detect"}, {}], ids=["after detect", "last"])
@pytest.mark.parametrize("name", ["turbo", "neural"])
def test_true_symbols_lower_the_error_of_the_channel(name, place, how):
    frame = ot.Frame(modulation="16qam")
    sent = ot.draw_frames(frame, ot.RandomTargets(2), 6, 100, seed=3)
    receivers = ot.load_receiver(name, frame), ot.load_receiver(name, frame)
    receivers[1].insert("layer.oracle", Oracle(sent, how), **place)
    if name == "neural":  # Its last stages detect and fit again.
        for stage in ("detect", "last_detect"):
            receivers[1].insert(f"finish.oracle_{stage}", Oracle(sent, how), after=stage)
    blind, told = (channel_nmse(frame, sent.paths, one(sent.samples, sent.noise_var).channel) for one in receivers)
    assert told < 0.8 * blind


@pytest.mark.parametrize("how", ["replace", "with_detection"])
def test_true_symbols_reach_the_next_detection(how):
    frame = ot.Frame(modulation="16qam")
    sent, errors = ot.draw_frames(frame, ot.RandomTargets(4), 14, 100, seed=3), []
    for stages in ({}, {"start.oracle": Oracle(sent, how)}):
        receiver = ot.load_receiver("ep_csi", frame, **stages, **{"layer.detect.rounds": 1})
        errors.append((receiver(sent.samples, sent.noise_var, truth=sent.paths).bits != sent.bits).sum())
    assert errors[1] < 0.7 * errors[0]


@pytest.mark.slow
def test_writing_the_same_symbols_changes_nothing():
    class Same(torch.nn.Module):
        def forward(self, state):
            return state.replace(symbols=state.symbols.clone())

    sent = ot.draw_frames(ot.Frame(), ot.RandomTargets(3), 8, 20)
    plain, written = (ot.load_receiver("turbo", **more)(sent.samples) for more in ({}, {"layer.same": Same()}))
    torch.testing.assert_close(written.symbols, plain.symbols)


def test_the_sounder_and_the_start_both_know_the_response():
    frame = ot.Frame(modulation="64qam", layout=Layout(torch.zeros(8, 16), torch.ones(8, 16)))
    sounding = ot.Frame(layout=Layout(ot.Frame(layout="spread").pilot_grid, torch.zeros(8, 16)))
    sent = ot.draw_frames(frame, ot.RandomTargets(2, 1), 36, 10)
    noise = sent.samples - through_the_radio((), frame, sent.paths, sent.symbols, 0)
    receiver = ot.load_receiver("turbo", frame).insert("start.response", ripple(), before="read_off")
    with torch.no_grad():
        heard = through_the_radio(["response"], sounding, sent.paths, sent.symbols[:, :0], noise.flip(0))
        assert Sounder(receiver, sounding)(heard, sent.noise_var)[0].count.tolist() == [2] * 10
        samples = through_the_radio(["response"], frame, sent.paths, sent.symbols, noise)
        assert (receiver(samples, sent.noise_var, start=sent.paths).bits != sent.bits).sum() < 20


def test_weights_with_a_response_serve_an_array():
    frame = ot.load_frame("sdr")
    sent = ot.draw_frames(frame, ot.RandomTargets(2, 1), 20, 4, array=ot.Array(3))
    receiver = ot.load_receiver(
        "turbo",
        frame,
        ot.Array(3),
        **{"start.response": {"_target_": "otfs_torch.stages.RadioResponse", "_before_": "read_off"}},
    )
    assert torch.equal(receiver(sent.samples).bits, sent.bits)


@pytest.mark.slow
def test_an_empty_subclass_decodes_as_its_parent():
    class Mine(ExpectationPropagation):
        pass

    sent = ot.draw_frames(ot.Frame(), ot.RandomTargets(3), 8, 20)
    own, mine = (ot.load_receiver("turbo", **{"layer.detect": kind()}) for kind in (ExpectationPropagation, Mine))
    torch.testing.assert_close(mine(sent.samples, start=sent.paths).llr, own(sent.samples, start=sent.paths).llr)


def test_an_arrays_gains_follow_the_gain():
    sent = ot.draw_frames(frame := ot.Frame(), ot.RandomTargets(), 20, 3, array=ot.Array(4, 0.5))
    once, twice = (ot.EffectiveChannel(frame, sent.paths.replace(gain=k * sent.paths.gain)) for k in (1, 2j))
    torch.testing.assert_close(twice.send(sent.symbols), 2j * once.send(sent.symbols))


@pytest.mark.slow
def test_a_pilot_region_counts_even_if_it_is_the_default(shell):
    def taps(frame):
        sent = ot.draw_frames(frame, ot.RandomTargets(), 20, 1)
        return ot.load_receiver("lmmse", frame)(sent.samples, sent.noise_var).channel.count.item()

    given, unset = ot.Frame(layout="spread", pilot_region=(2, 3)), ot.Frame(layout="spread")
    assert [taps(given), taps(unset)] == [35, 15]
    assert [ot.load_frame("spread", pilot_region=[2, 3]), ot.load_frame("spread")] == [given, unset]
    assert [ot.Frame(**frame.settings()) for frame in (given, unset)] == [given, unset]
    tables = [
        shell("simulate", "frame=spread", "receiver=lmmse", "snr_db=20", "frames=20", *more).splitlines()[:3]
        for more in ((), ["frame.pilot_region=[2,3]"])
    ]
    assert tables[0] != tables[1]


@pytest.mark.slow
def test_plane_waves_are_fitted_under_phase_noise():
    frame, array = ot.Frame(modulation="16qam"), ot.Array(4, 0.5)
    hardware = ot.channel.Hardware(phase_noise=ot.channel.PhaseNoise(30.0))
    sent = ot.draw_frames(frame, ot.RandomTargets(3, 0.5, 0.4, 0.4), 25, 30, array=array, hardware=hardware)
    waves, free = (
        ot.load_receiver("turbo", frame, array, **more)(sent.samples) for more in ({}, {"finish.waves": None})
    )
    walked = waves.linewidth_hz > 0
    assert walked.sum() > 20
    assert (waves.paths.delay != free.paths.delay).any(1)[walked].double().mean() > 0.8
    spreads = [associate(sent.paths, one.paths).delay_error[walked].abs().median() for one in (waves, free)]
    assert spreads[0] < 0.7 * spreads[1]


@pytest.mark.slow
def test_the_pipelines_run_inside_a_users_hydra_app(shell):
    shell("transmit", "a.sigmf-meta", "scene=street", "frame=radar", "frames=8")
    with hydra.initialize_config_module("otfs_torch.conf", version_base="1.3"):
        assert len(ot.sense("a.sigmf-meta", sync=True, integrate=8, track=False)["intervals"]) == 1


@pytest.mark.slow
def test_the_sounder_cancels_a_tone_that_is_weaker_than_its_pilot():
    sounding = ot.Frame(layout=Layout(ot.Frame(layout="spread").pilot_grid, torch.zeros(8, 16)))
    sent = ot.draw_frames(sounding, ot.RandomTargets(2, 1), 33, 12, interferer=Tone(power_db=-6))
    errors = {}
    for name in ("diffuse", "robust"):
        sounder = Sounder(ot.load_receiver(name).requires_grad_(False), sounding, lead=0)
        errors[name] = channel_nmse(sounding, sent.paths, sounder(sent.samples, sent.noise_var)[0])
    assert errors["robust"] < 0.1 * errors["diffuse"]
