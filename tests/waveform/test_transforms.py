"""AFDM, and waveforms of a user's own."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import otfs_torch as ot
from otfs_torch.metrics import associate, cramer_rao
from otfs_torch.waveform import Modulator

SOURCE = """
import torch

class Carrier:
    cells_alike = False

    def to_samples(self, grid):
        return torch.fft.ifft(grid.flatten(-2), norm="ortho")

    def to_grid(self, samples):
        return torch.fft.fft(samples, norm="ortho")
"""
exec(SOURCE, names := {})
Carrier = names["Carrier"]


def test_afdm_is_its_formula(generator):
    frame = ot.Frame(4, 6, layout="spread", pilot_power=1e-30, waveform="afdm", chirp_rates=(0.07, 0.013))
    symbols, n = torch.randn(24, dtype=torch.complex128, generator=generator), np.arange(24)
    matrix = np.exp(2j * np.pi * (0.07 * n[:, None] ** 2 + 0.013 * n**2 + np.outer(n, n) / 24)) / 24**0.5
    np.testing.assert_allclose(Modulator(frame)(symbols), matrix @ symbols.numpy(), atol=1e-12)


@pytest.mark.slow
def test_paths_on_afdm_are_at_the_bound():
    frame = ot.load_frame("afdm")
    sent = ot.draw_frames(frame, ot.RandomTargets(), 20, 150)
    matches = associate(sent.paths, ot.load_receiver("turbo", frame)(sent.samples).paths)
    bounds = cramer_rao(frame, sent.paths, sent.symbols, sent.noise_var)
    assert matches.detected.double().mean() > 0.97
    for axis in ("delay", "doppler"):
        assert (getattr(matches, f"{axis}_error").square() / getattr(bounds, axis))[matches.detected].mean() < 1.25**2


@pytest.mark.parametrize("rows", [8, 24])
@pytest.mark.parametrize("name", ["turbo", "diffuse", "neural"])
def test_a_waveform_of_ones_own(name, rows):
    frame = ot.Frame(rows, layout="spread", waveform=Carrier())
    sent = ot.draw_frames(frame, ot.RandomTargets(), 22, 6)
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        assert (ot.load_receiver(name, frame)(sent.samples).bits != sent.bits).double().mean() < 0.02


def test_what_is_not_unitary_or_not_for_it_is_refused():
    class Loud(Carrier):
        def to_samples(self, grid):
            return 2 * super().to_samples(grid)

    with pytest.raises(ot.InputError, match="not unitary"):
        ot.Frame(waveform=Loud())
    for name in ("omp", "sbl", "one_tap"):
        with pytest.raises(ot.InputError, match="use receiver="):
            ot.load_receiver(name, ot.load_frame("afdm"))


@pytest.mark.slow
def test_files_name_no_code(shell):
    Path("carrier.py").write_text(SOURCE)
    Path("own.yaml").write_text("frame: {name: spread, waveform: {_target_: carrier.Carrier}}")
    shell("simulate", "--config", "own.yaml", "receiver=turbo", "frames=4", "snr_db=20", "figures=[]", "out=run")
    assert "carrier.Carrier" not in Path("run/progress.json").read_text()
    shell("plot", "run", "figures=[ber]")
    shell("dataset", "a.npz", "--config", "own.yaml", "frames=4", "snr_db=30")
    shell.refuses("a file holds no code", "receive", "a.npz")
    assert "0 bit errors" in shell("receive", "a.npz", "frame.waveform._target_=carrier.Carrier")


@pytest.mark.slow
def test_layout_shows_the_peaks(shell):
    def median_db(*words):
        return float(
            shell("layout", "frame=spread", "frame.pilot_power=1e-6", "frame.M=32", "frame.N=2", *words)
            .split("power: ")[1]
            .split()[0]
        )

    assert median_db() < median_db("frame.waveform=afdm")
    assert Path("layout_waveform.png").exists()
