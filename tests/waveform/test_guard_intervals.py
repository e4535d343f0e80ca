"""Zero-padded OFDM and prefixes of unequal length, against plain NumPy."""

import numpy as np
import pytest
import torch

import otfs_torch as ot
from otfs_torch.waveform import Modulator

OFDM = {"waveform": "ofdm", "M": 16, "N": 14, "layout": "scattered"}
KINDS = {"zeros": {"block_padding": 4}, "unequal": {"block_prefix": [6, 3, 3, 3, 3, 3, 3]}}


def by_hand(kind, grid):
    symbols = np.fft.ifft(grid[:16].T, norm="ortho")
    if kind == "zeros":
        return np.pad(symbols, ((0, 0), (0, 4))).ravel()
    return np.concatenate([np.r_[one[-(3 if number % 7 else 6) :], one] for number, one in enumerate(symbols)])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("receiver", ["turbo", "diffuse"])
def test_a_stream_through_an_echo_with_doppler(kind, receiver, tmp_path, generator):
    frame = ot.Frame(**OFDM, **KINDS[kind], modulation="16qam", delay_window=(-0.5, 2.5), doppler_window=(-1, 1))
    bits = torch.randint(2, (3, frame.num_bits), generator=generator, dtype=torch.uint8)
    symbols = frame.constellation.map(bits)
    stream = np.concatenate([by_hand(kind, grid) for grid in frame.place(symbols).numpy()])
    np.testing.assert_allclose(Modulator(frame)(symbols).numpy().ravel(), stream, atol=1e-6)
    turning = np.exp(2j * np.pi * 1200 / 480e3 * np.arange(len(stream)))
    noise = np.random.default_rng(0).normal(size=2 * len(stream)).view(complex)
    np.save(tmp_path / "a.npy", stream + 0.5 * np.roll(stream, 2) * turning + 2e-3 * noise)
    settings = OFDM | KINDS[kind] | {"modulation": "16qam", "delay_window": [-0.5, 2.5], "doppler_window": [-1, 1]}
    frames = ot.receive(tmp_path / "a.npy", receiver=receiver, **{f"frame.{k}": v for k, v in settings.items()})[
        "frames"
    ]
    assert [one["bits"] for one in frames] == ["".join(map(str, row)) for row in bits.tolist()]
    if receiver == "turbo":
        assert [one["paths"][1]["doppler_hz"] for one in frames] == pytest.approx([1200] * 3, abs=3)
        assert all(one["noise_var"] < 1.5e-5 for one in frames)


@pytest.mark.parametrize("kind", KINDS)
def test_the_frame_travels_in_a_file(kind, shell):
    words = [f"frame.{key}={value}".replace(" ", "") for key, value in (OFDM | KINDS[kind]).items()]
    shell("transmit", "a.sigmf-meta", "frames=3", "frame.doppler_window=[-1,1]", *words)
    assert "\n0 bit errors" in shell("receive", "a.sigmf-meta")
    assert "\n0 bit errors" in shell("receive", "a.sigmf-meta", "sync=true", *words)
