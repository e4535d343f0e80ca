import json
from pathlib import Path

import numpy as np
import pytest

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
