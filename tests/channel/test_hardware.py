"""Each impairment against its closed form."""

import csv
import math
from pathlib import Path

import pytest
import torch

from otfs_torch import Frame, RandomTargets, draw_frames
from otfs_torch.channel import Amplifier, CarrierOffset, DcOffset, Hardware, IqImbalance, PhaseNoise, Quantiser
from otfs_torch.support.tensors import complex_normal

ONES = torch.ones(4000, 128, dtype=torch.complex128)


def test_rapp_and_saleh():
    size = torch.linspace(0, 6, 50, dtype=torch.float64)
    expected = 1j * size / (1 + (size / 10**0.3) ** 6) ** (1 / 6)
    torch.testing.assert_close(Amplifier("rapp", 6, 3)(1j * size), expected)
    r = size / math.sqrt(1.1517)  # In the units of Saleh's paper.
    expected = torch.polar(2.1587 * r / (1 + 1.1517 * r**2), 4.0033 * r**2 / (1 + 9.1040 * r**2))
    torch.testing.assert_close(Amplifier("saleh", 0)(size + 0j) * 2.1587 / math.sqrt(1.1517), expected)


def test_carrier_offsets_are_constant_within_a_frame_and_uniform(frame, generator):
    hertz = CarrierOffset(100)(ONES, frame, generator).angle().diff() * 240e3 / (2 * math.pi)
    assert hertz.std(1).max() < 1e-6
    assert hertz[:, 0].std() == pytest.approx(100 / math.sqrt(3), rel=0.03)


def test_phase_noise_has_its_linewidth(frame, generator):
    coherence = PhaseNoise(300)(ONES, frame, generator).mean(0).abs()
    torch.testing.assert_close(
        coherence.float(), torch.exp(-math.pi * 300 * torch.arange(128) / 240e3), atol=0.025, rtol=0
    )


def test_the_image_of_a_tone():
    spectrum = torch.fft.fft(IqImbalance(1, 5)(torch.exp(2j * math.pi * torch.arange(16.0) / 16))).abs().square()
    gain, cosine = 10**0.05, math.cos(math.radians(5))
    expected = (1 - 2 * gain * cosine + gain**2) / (1 + 2 * gain * cosine + gain**2)
    assert spectrum[-1] / spectrum[1] == pytest.approx(expected, rel=1e-3)


def test_dc_and_quantisation_noise(generator):
    samples = 7 * complex_normal((200_000,), generator)
    assert (DcOffset(-20)(samples) - samples).mean().abs() == pytest.approx(0.7, rel=0.01)
    quantised = Quantiser(6, 12)(samples)
    assert (quantised - samples).abs().square().mean() == pytest.approx(2 * (7 * 10**0.6 / 32) ** 2 / 12, rel=0.02)
    assert len(Quantiser(3, 0)(samples).real.round(decimals=6).unique()) == 8


def test_hardware_changes_neither_bits_nor_paths_nor_noise():
    mild = Hardware(amplifier=Amplifier(backoff_db=60), phase=PhaseNoise(1e-12))
    ideal, other = (draw_frames(Frame(), RandomTargets(), 10, 60, hardware=h) for h in (None, mild))
    torch.testing.assert_close(other.samples, ideal.samples, atol=1e-5, rtol=0)


@pytest.mark.slow
def test_the_group_in_simulate_and_train(shell):
    run = ["simulate", "receiver=turbo", "snr_db=30", "frames=8", "figures=[]"]
    shell(*run, "-m", "hardware=ideal,amplifier,sdr", "out=run")
    ideal, *others = (float(row["nmse_db"]) for row in csv.DictReader(Path("run/summary.csv").read_text().splitlines()))
    assert len(others) == 2
    assert ideal + 10 < min(others)
    shell.refuses("another hardware", *run, "out=run/1")
    train = ["train", "receiver.layers=2", "data.batch_size=3", "steps_per_epoch=1", "trainer.max_epochs=1", "out=t"]
    shell(*train, "validation_batches=1", "hardware=sdr")
    shell.refuses("hardware.amplifier.backoff_db", *train, "hardware=sdr", "hardware.amplifier.backoff_db=1")
