"""No wrong bits pass as right, whatever the senders, and wherever their bursts begin."""

import numpy as np
import pytest
import torch
from captures import RRC, frames_in, noisy, received, sent, turned, with_echo
from random_streams import decodes_when_told, outcome, random_stream

import otfs_torch as ot
from otfs_torch.frontend.excision import excised
from otfs_torch.frontend.signal import Signal
from otfs_torch.waveform import transmit

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("first", range(0, 48, 12))
def test_random_streams_decode_as_with_start_and_carrier_given(first, tmp_path):
    told = decoded = 0
    for seed in range(first, first + 12):
        stream = random_stream(seed)
        possible = decodes_when_told(stream)
        found, misleading = outcome(stream, tmp_path / "a.npy")
        assert not misleading, seed
        told, decoded = told + possible.sum(), decoded + (possible & found).sum()
    assert decoded >= 0.97 * told > 80


@pytest.mark.parametrize("spacings", [2, -4, 6.3])
def test_a_second_sender_is_found_at_its_own_carrier(spacings, shell):
    (one, bits), (other, more) = (sent(shell, *RRC, "frames=3", f"seed={seed}") for seed in (0, 1))
    samples = np.concatenate([with_echo(one), turned(with_echo(other), spacings / 32), with_echo(one)])
    _, frames = received(shell, noisy(samples), *RRC)
    assert [frame["bits"] for frame in frames] == bits + more + bits
    assert frames[3]["carrier_offset_hz"] == pytest.approx(30e3 * spacings, abs=2e3)


def test_a_burst_in_another_channel_is_named(shell):
    (one, bits), (other, _) = (sent(shell, *RRC, f"frames={count}") for count in (6, 2))
    _, frames = received(shell, noisy(np.concatenate([with_echo(one), turned(with_echo(other), 0.35)])), *RRC)
    assert [frame["bits"] for frame in frames] == bits
    assert "another channel" in shell.err


def test_bursts_of_interference_do_not_split_a_stream(shell):
    samples, _ = sent(shell, *RRC, "frames=60", "code=ldpc")
    samples = with_echo(samples)
    keyed = np.arange(len(samples)) // 2500 % 2
    out, frames = received(shell, noisy(samples + 2 * turned(keyed, 0.03)), *RRC, "code=ldpc")
    assert "1 bursts" in out
    assert sum(frame["crc_ok"] for frame in frames) >= 58


def comb(spacings, lead):
    pilot = np.zeros((64, 24))
    used = abs(np.fft.fftfreq(64, 1 / 64)) < 22
    pilot[::4] = np.random.default_rng(0).choice([-1, 1], (16, 1))
    np.savez("comb.npz", pilot=pilot * used[:, None], data=(pilot == 0) & used[:, None])
    keys = {"layout": "comb.npz", "waveform": "ofdm", "band": "centred", "block_prefix": 8}
    keys |= {"delay_window": [-1.5, 1.5], "doppler_window": [-1, 1]}
    frame = ot.Frame(**keys)
    bits = np.random.default_rng(1).integers(2, size=(2, frame.num_bits))
    samples = np.pad(transmit(frame, torch.from_numpy(bits)).numpy().ravel(), (lead, 300))
    return (
        {f"frame.{key}": value for key, value in keys.items()},
        noisy(turned(samples, spacings / 64), level=0.04),
        bits,
    )


@pytest.mark.parametrize(("spacings", "lead"), [(0, 500), (-3.2, 43), (1.4, 2000)])
def test_comb_pilots_give_the_start_and_the_carrier(spacings, lead, shell):
    keys, samples, bits = comb(spacings, lead)
    np.save("a.npy", samples)
    frames = ot.receive("a.npy", sync=True, **keys)["frames"]
    assert [list(map(int, frame["bits"])) for frame in frames] == bits.tolist()
    assert frames[0]["start"] == pytest.approx(lead, abs=1)


def test_a_chirp_for_a_preamble_does_not_mislead(shell):
    link = [*RRC, "frame.M=16", "frame.waveform=afdm", "frame.guard=[1,all]", "preamble=word.npy"]
    np.save("word.npy", np.exp(1j * np.pi * np.arange(64) ** 2 / 64))
    samples, bits = sent(shell, *link, "frames=4")
    _, frames = received(shell, noisy(turned(with_echo(samples), 2.9 / 64)), *link, rate=1920e3)
    assert [frame["bits"] for frame in frames] == bits


@pytest.mark.parametrize("lost", [9, 17, 40])
def test_without_sync_a_loss_of_samples_is_noticed(lost, shell):
    samples, bits = sent(shell, "frame=sdr", "frames=40")
    np.save("a.npy", noisy(np.delete(samples + 0.4 * np.roll(samples, 1), np.arange(lost) + 20 * 136), level=0.05))
    shell("receive", "a.npy", "frame=sdr", "frames=39", "out=r.json")
    assert [frame["bits"] for frame in frames_in("r.json") if frame["fits"]] == bits[:20]
    assert "at sample 2720: if samples were lost" in shell.err


def test_excision_takes_a_tone_and_leaves_noise():
    noise = noisy(np.zeros(4000), level=0.5**0.5)
    for tone, most in ((0, 0.002), (3, 0.2)):
        left = excised(Signal.of(noise + tone * turned(np.ones(4000), 0.123))).read(100, 3900)
        assert np.mean(abs(left - noise[100:3900]) ** 2) < most
