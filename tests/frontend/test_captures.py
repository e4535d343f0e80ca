"""Captures as radios make them: packets, interference and lost samples."""

import json
from pathlib import Path

import numpy as np
import pytest
from captures import RRC, assert_exact, frames_in, noisy, received, sent, turned, with_echo

from otfs_torch.recordings.scoring import Score


@pytest.mark.slow
@pytest.mark.parametrize("ppm", [-40, 25])
def test_the_start_is_right_on_long_frames_under_a_drifting_clock(ppm, shell):
    settings = [*RRC, "frame.M=32", "frame.N=24"]
    waveform, bits = sent(shell, *settings, "frames=16")
    frames = received(shell, noisy(with_echo(waveform, cycles=3e-4, ppm=ppm)), *settings, rate=3840e3)[1]
    assert_exact(frames, bits)
    assert abs(frames[0]["paths"][0]["delay"]) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("hertz", "size"), [([53.1e3], 1.0), ([-7e3], 0.3), ([-101e3, 300e3], 3.0)])
def test_tones_are_taken_out_and_named(hertz, size, shell):
    waveform, bits = sent(shell, *RRC, "frames=45")
    samples = noisy(turned(with_echo(waveform), 0.011))
    out, frames = received(shell, samples + sum(turned(size + 0 * samples, hz / 960e3) for hz in hertz), *RRC)
    assert_exact(frames, bits)
    assert out.count("taken out") == len(hertz)


@pytest.mark.slow
@pytest.mark.parametrize(("cycles", "size", "same_kind"), [(0.34, 3, False), (-0.35, 10, True)])
def test_a_stronger_neighbour_does_not_capture_the_search(cycles, size, same_kind, shell):
    waveform, bits = sent(shell, *RRC, "frames=20")
    other = sent(shell, *RRC, "frames=20", "seed=1", *["frame.layout=spread"] * (not same_kind), name="o")[0]
    samples = noisy(turned(with_echo(waveform), -0.004) + size * turned(np.pad(other, 600), cycles))
    assert_exact(received(shell, samples, *RRC)[1], bits)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_each_burst_has_its_own_carrier(seed, shell):
    offsets, parts = np.random.default_rng(seed).uniform(-50e3, 50e3, 4), []
    for number, offset in enumerate(offsets):
        waveform, bits = sent(shell, *RRC, "frames=5", f"seed={number}")
        parts.append((turned(with_echo(waveform), offset / 960e3), bits))
    frames = received(shell, noisy(np.concatenate([part for part, _ in parts])), *RRC)[1]
    assert_exact(frames, [line for _, bits in parts for line in bits])
    assert [frame["carrier_offset_hz"] for frame in frames] == pytest.approx(offsets.repeat(5), abs=1500)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [(3, 16, 7), (21, 1, 40)])
def test_bursts_with_block_prefixes_whole_blocks_apart(gaps, shell):
    settings = ["frame.M=16", "frame.block_prefix=4", "frame.band=centred"]
    waveform, bits = sent(shell, *settings, "frames=6")
    parts = [np.pad(part, (20 * gap, 0)) for part, gap in zip(np.split(waveform, [320, 1280]), gaps, strict=True)]
    samples = noisy(turned(with_echo(np.concatenate(parts), 1, 0.003), 0.002), level=0.04)
    assert_exact(received(shell, samples, *settings, rate=480e3)[1], bits, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "gap", "each", "pulse"), [(127, 0, 1, "sinc"), (64, 9, 3, "rrc")])
def test_a_preamble_carries_a_weak_pilot(size, gap, each, pulse, shell):
    np.save("word.npy", np.random.default_rng(size).choice([-1.0, 1.0], size))
    settings = ["frame=sdr", "frame.M=32", "frame.pilot_amplitude=4", f"frame.delay_pulse={pulse}"]
    settings += ["preamble=word.npy", f"preamble_gap={gap}"]
    step, bursts = 4 if pulse == "rrc" else 1, [sent(shell, *settings, f"frames={each}", f"seed={n}") for n in range(4)]
    parts = [np.pad(waveform, (0, 300 * step * (n % 2))) for n, (waveform, _) in enumerate(bursts)]
    samples = noisy(turned(with_echo(np.concatenate(parts), step, 0.001 / step), -0.02 / step), level=0.04)
    frames = received(shell, samples, *settings, rate=960e3 * step)[1]
    assert [frame["bits"] for frame in frames] == [line for _, bits in bursts for line in bits]
    shell.refuses("add sync=true", "receive", "rx.npy", "preamble=word.npy")


@pytest.mark.slow
@pytest.mark.parametrize("step_db", [-6, 4])
def test_frames_that_a_gain_step_hits_do_not_fit(step_db, shell):
    samples = noisy(with_echo(sent(shell, *RRC, "frames=40")[0]))
    samples[6200:15_500] *= 10 ** (step_db / 20)
    out, frames = received(shell, samples, *RRC)
    assert [number for number, frame in enumerate(frames) if not frame["fits"]] == [10, 27]
    assert "the gain steps within 2 frames" in out


@pytest.mark.slow
def test_clipping_is_named(shell):
    samples = noisy(with_echo(sent(shell, *RRC)[0])).view(float).clip(-1.5, 1.5).view(complex)
    assert "of the samples clipped" in received(shell, samples, *RRC)[0]


@pytest.mark.slow
def test_lost_and_repeated_frames_are_scored_against_their_own(shell):
    waveform = sent(shell, *RRC, "frames=20")[0][: 20 * 544]
    out, frames = received(shell, noisy(np.delete(with_echo(waveform), np.s_[4000:6100])), *RRC, "bits=t.bits.txt")
    assert "\n0 bit errors" in out
    assert f"{20 - len(frames)} of the sent frames were missed" in out
    out = received(shell, noisy(with_echo(np.tile(waveform, 2)[7 * 544 :])), *RRC, "bits=t.bits.txt")[0]
    assert f"\n0 bit errors in {33 * 130} bits" in out
    assert "missed" not in out


def test_garbage_cannot_pick_its_best_match():
    rng = np.random.default_rng(0)
    score = Score(rng.integers(2, size=(20_000, 32)))
    score.add(rng.integers(2, size=(100, 32)), np.ones(100, bool))
    assert score.errors / score.bits == pytest.approx(0.5, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("sync", ["true", "false"])
def test_a_declared_gap_and_a_new_carrier_split_the_capture(sync, shell):
    shell("transmit", "t.sigmf-meta", *RRC, "frames=12")
    samples, meta = np.fromfile("t.sigmf-data", np.complex64), json.loads(Path("t.sigmf-meta").read_text())
    np.delete(turned(samples, 0.001), np.s_[2000:2900]).astype(np.complex64).tofile("t.sigmf-data")
    del meta["global"]["core:sha512"]
    meta["captures"] += [{"core:sample_start": 2000, "core:global_index": 2900}]
    meta["captures"] += [{"core:sample_start": 4300, "core:frequency": 12e9}]
    Path("t.sigmf-meta").write_text(json.dumps(meta))
    assert "4 of the sent frames were missed" in shell("receive", "t.sigmf-meta", f"sync={sync}", "out=r.json")
    frames = frames_in("r.json")
    assert [frame["time_s"] * 960e3 / 544 for frame in frames] == pytest.approx([0, 1, 2, 6, 7, 8, 10, 11], abs=0.01)
    if sync == "false":
        first, last = (frames[number]["paths"][0]["range_rate_mps"] for number in (0, -1))
        assert last == pytest.approx(2 * first, rel=0.01)
