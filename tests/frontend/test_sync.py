import json
from pathlib import Path

import numpy as np
import pytest
from captures import frames_in, turned, with_echo
from captures import noisy as with_noise

from otfs_torch import Frame, RandomTargets, draw_frames
from otfs_torch.errors import MismatchWarning
from otfs_torch.recordings import Recording, Stream, frames_of
from otfs_torch.waveform import add_prefix

FRAME = Frame(band="centred", prefix=8)


def burst(frames, offset, seed, targets=1):
    """Back-to-back frames of unit power, `offset` subcarrier spacings off, and their bits."""
    sent = draw_frames(FRAME, RandomTargets(targets, 2, 0.9, 0.8), 200, frames, seed)
    samples = add_prefix(FRAME, sent.samples / sent.samples.abs().square().mean(1, keepdim=True).sqrt()).numpy().ravel()
    return samples * np.exp(2j * np.pi * offset * np.arange(len(samples)) / FRAME.M), sent.bits


def noisy(*parts, snr_db=18, seed=0):
    """Bursts, and gaps given by their length."""
    samples = np.concatenate([np.zeros(part) if isinstance(part, int) else part for part in parts])
    return (
        samples
        + 10 ** (-snr_db / 20) * np.random.default_rng(seed).normal(size=2 * len(samples)).view(complex) / 2**0.5
    )


def found(samples):
    blocks = list(frames_of(Stream.of(Recording(Path("x"), samples.shape, samples.__getitem__), FRAME), FRAME, True))
    return [at for b in blocks for at in b.start], [hz / 30e3 for b in blocks for hz in b.carrier_offset_hz]


@pytest.mark.parametrize("seed", range(24))
def test_any_start_and_offset(seed):
    rng = np.random.default_rng(seed)
    start, frames, offset = (
        int(rng.integers(700)) * (seed > 0),
        int(rng.integers(1, 7)),
        np.linspace(-0.4, 0.4, 24)[seed],
    )
    starts, offsets = found(noisy(start, burst(frames, offset, seed, 1 + seed % 2)[0], 300 * (seed % 3), seed=seed))
    assert starts == pytest.approx(start + 136 * np.arange(frames), abs=1)
    assert offsets == pytest.approx([offset] * frames, abs=0.9 / 16)  # The paths' own Doppler is in it.


@pytest.mark.parametrize("gap", [5, 24, 64, 131, 300, 9000])
def test_several_bursts(gap):
    starts, offsets = found(noisy(50, burst(3, 0.3, 1)[0], gap, burst(2, 0.3, 2)[0], gap, burst(2, -0.2, 3)[0], 99))
    assert starts == pytest.approx([50 + 136 * i + gap * ((i > 2) + (i > 4)) for i in range(7)], abs=1)
    assert offsets == pytest.approx([0.3] * 5 + [-0.2] * 2, abs=0.9 / 16)


def test_a_faded_frame_inside_a_burst_is_kept():
    samples = burst(5, 0.1, 4)[0] * np.repeat([1, 1, 0.01, 1, 1], 136)
    assert found(noisy(200, samples, 200))[0] == pytest.approx(200 + 136 * np.arange(5), abs=1)


def test_frames_cut_off_at_either_end_are_left_out():
    with pytest.warns(MismatchWarning, match="cut off"):
        assert found(noisy(burst(5, 0.1, 4)[0][40:-30]))[0] == pytest.approx([96, 232, 368], abs=1)


@pytest.mark.slow
def test_noise_a_tone_and_silence_hold_no_frames(shell):
    assert found(noisy(np.exp(0.3j * np.arange(5000)), np.ones(5000)))[0] == []
    assert found(np.zeros(3000, complex))[0] == []
    np.save("noise.npy", noisy(200_000))
    assert "no frames found" in shell("receive", "noise.npy", "frame=sdr", "sync=true", "out=r.json")
    assert json.loads(Path("r.json").read_text())["frames"] == []
    shell.refuses("prefix", "receive", "noise.npy", "sync=true")


def test_receive_decodes_what_sync_finds(shell):
    samples, bits = burst(4, -0.37, 6, targets=2)
    np.save("x.npy", 1e3 * noisy(333, samples, 250))
    np.savetxt("x.bits.txt", bits.numpy(), "%d")
    assert "0 bit errors in 520" in shell("receive", "x.npy", "frame=sdr", "sync=true")


def from_the_air(shell, words, cycles, channels, level, seed=0):
    """What `receive sync=true` prints of a burst through `channels` [A, T] with an echo, and its frames."""
    shell("transmit", "t.npy", *words)
    waveform = np.atleast_2d(np.load("t.npy"))
    waveform = waveform if len(waveform) < waveform.shape[1] else waveform.T
    heard = [turned(with_echo(row, cycles=1e-4), cycles) for row in channels @ (waveform / waveform.std())]
    np.save("rx.npy", np.squeeze([with_noise(row, seed + number, level) for number, row in enumerate(heard)]))
    antennas = [f"array.elements={len(channels)}"] * (len(channels) > 1)
    words = [word for word in words if not word.startswith(("frames=", "oversampling="))]
    return lambda *more: (
        shell("receive", "rx.npy", "sync=true", "bits=t.bits.txt", "out=r.json", *words, *antennas, *more),
        frames_in("r.json"),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "channels"),
    [
        (["frame.waveform=afdm", "frame.guard=[1,all]"], [[1]]),
        (["frame.M=16", "frame.transmitters=2"], [[1, 0.5j], [0.4, -1], [1j, 0.7]]),
    ],
    ids=["afdm", "two transmitters"],
)
def test_any_waveform_and_transmitters_with_a_carrier_offset(words, channels, shell):
    words = ["frame=sdr", "frames=8", "oversampling=4", *words]
    rate = 4 * 30e3 * (16 if len(channels) > 1 else 8)
    out, frames = from_the_air(shell, words, 0.031, np.array(channels), 0.05)(f"sample_rate={rate}")
    assert len(frames) == 8
    assert "\n0 bit errors" in out
    assert frames[0]["carrier_offset_hz"] == pytest.approx(0.031 * rate, abs=2e3)


@pytest.mark.slow
@pytest.mark.parametrize("hint", [False, True])
def test_ofdm_with_empty_edge_carriers(hint, shell):
    pilot, data, used = np.zeros((128, 6), complex), np.zeros((128, 6), bool), np.r_[1:38, 91:128]
    pilot[used, 2], data[used] = np.exp(1j * np.pi * 5 * np.arange(74) ** 2 / 74), [1, 1, 0, 1, 1, 1]
    np.savez("layout.npz", pilot=pilot, data=data)
    words = ["frame=ofdm", "frame.M=128", "frame.N=6", "frame.layout=layout.npz", "frame.band=centred"]
    words += ["frame.block_prefix=10", "frame.delay_window=[-2,5]", "frame.doppler_window=[-1,1]"]
    rate, hz = 3 * 128 * 30e3, 1.17e6
    receive = from_the_air(shell, [*words, "frames=2", "oversampling=3"], hz / rate, np.ones((1, 1)), 0.05)
    out, frames = receive(f"sample_rate={rate}", *[f"carrier_offset_hz={hz}"] * hint)
    assert "\n0 bit errors" in out
    assert [frame["carrier_offset_hz"] for frame in frames] == pytest.approx([hz] * 2, abs=6e3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_short_noisy_burst_at_four_antennas(seed, shell):
    words = ["frame=sdr", "frame.delay_pulse=rrc", "frames=20"]
    channels = np.exp(2j * np.pi * np.random.default_rng(seed).random((4, 1)))
    _, frames = from_the_air(shell, words, 0.04, channels, 0.9, 4 * seed)("sample_rate=960e3")
    assert len(frames) == 20
    assert np.median([frame["carrier_offset_hz"] for frame in frames]) == pytest.approx(0.04 * 960e3, abs=2e3)


def test_the_bits_beside_a_file_count_from_any_start(shell):
    shell("transmit", "t.npy", "frame=sdr", "frames=4")
    assert "0 bit errors in 390" in shell("receive", "t.npy", "frame=sdr", "start=136")
