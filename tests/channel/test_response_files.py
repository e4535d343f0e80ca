"""Impulse responses as other tools save them."""

import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import otfs_torch as ot
from otfs_torch.channel import ImpulseResponses
from otfs_torch.channel.paths import channel_energy, channel_error
from otfs_torch.channel.response_files import read_responses
from otfs_torch.errors import MismatchWarning

FRAME = ot.Frame(16, 16, band="centred", delay_window=(-0.5, 4))
RATE = FRAME.sample_rate / 8
DELAYS = np.array([0, 1.3, 2.6])


def taps(dopplers=(0.2, -0.7, 1.1), steps=200):
    """[paths, steps]."""
    cycles = np.outer(dopplers, np.arange(steps)) * FRAME.doppler_resolution / RATE
    return np.array([1, 0.6j, -0.3])[:, None] * np.exp(2j * np.pi * cycles)


def paths_of(path, rate=RATE, numbers=range(1), frame=FRAME):
    return ImpulseResponses(path, rate)(frame, numbers, None)


def error_db(paths, dopplers=(0.2, -0.7, 1.1)):
    true = ot.Paths.of(*(torch.tensor(values)[None] for values in (taps()[:, 0], DELAYS, np.array(dopplers))))
    return 10 * float((channel_error(FRAME, true, paths) / channel_energy(FRAME, true)).clamp(min=1e-30).log10())


def save(kind, path):
    gain, delay = taps(), DELAYS / FRAME.sample_rate
    if kind == "quadriga-lib.h5":
        with h5py.File(path, "w") as file:
            for step, column in enumerate(gain.T):
                for name, values in {"coeff_re": column.real, "coeff_im": column.imag, "delay": delay}.items():
                    file[f"channel_1/Snap_{step}/{name}"] = values.reshape(3, 1, 1)
    elif kind == "quadriga.mat":
        scipy.io.savemat(path, {"c": {"coeff": gain[None, None], "delay": np.tile(delay[:, None], 200)}})
    else:
        a = gain.reshape(1, 1, 1, 1, 3, -1)
        np.savez(path, a=np.stack([a.real, a.imag]), tau=delay.reshape(1, 1, 3))


@pytest.mark.parametrize("kind", ["quadriga-lib.h5", "quadriga.mat", "ray tracer.npz"])
def test_each_tools_file_holds_the_same_channel(kind, tmp_path):
    save(kind, tmp_path / kind)
    assert error_db(paths_of(tmp_path / kind)) < -55


def test_a_static_channel_without_its_last_axis(tmp_path):
    arrays = {"a": taps()[:, 0].reshape(1, 1, 1, 1, 1, 3), "tau": DELAYS.reshape(1, 1, 1, 3) / FRAME.sample_rate}
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    assert error_db(paths_of(tmp_path / "a.mat", None), (0.0, 0.0, 0.0)) < -100


def test_a_sounding_with_noise(tmp_path):
    noise = np.random.default_rng(0).normal(size=(3, 400)).view(complex) * 10 ** (-25 / 20) / 2
    np.savez(tmp_path / "a.npz", a=(taps() + noise)[None], tau=DELAYS[None] / FRAME.sample_rate)
    with pytest.warns(MismatchWarning, match="noisy"):
        assert error_db(paths_of(tmp_path / "a.npz")) < -25


def test_each_channel_has_its_own_range_of_dopplers(tmp_path):
    gains = np.stack([taps((0.01, 0, -0.01), 40)] * 300 + [taps(steps=40)])
    np.savez(tmp_path / "a.npz", a=gains, tau=np.tile(DELAYS / FRAME.sample_rate, (301, 1)))
    assert error_db(paths_of(tmp_path / "a.npz", numbers=range(301))[300:]) < -55


def test_each_transmit_antenna_has_its_own_delays(tmp_path):
    a = np.array([[1, 0], [1, 0.5]], complex).reshape(1, 1, 1, 2, 2, 1)
    tau = np.array([[0, -1], [1 / FRAME.sample_rate, 2 / FRAME.sample_rate]]).reshape(1, 1, 1, 2, 2)
    np.savez(tmp_path / "a.npz", a=a, tau=tau)
    paths = paths_of(tmp_path / "a.npz", None)
    assert paths.delay[0].tolist() == pytest.approx([0, 1, 2])
    assert paths.gains[0].tolist() == [[1, 0, 0], [0, 1, 0.5]]


def test_the_paths_of_many_antennas_grow_as_the_file_does(tmp_path):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(2, 1, 16, 8, 1, 24, 2)).view(complex)
    tau = rng.uniform(0, 3, (2, 1, 16, 8, 1, 24))
    np.savez(tmp_path / "a.npz", a=a, tau=tau / FRAME.sample_rate)
    tracemalloc.start()
    paths = paths_of(tmp_path / "a.npz", None)
    assert tracemalloc.get_traced_memory()[1] < 20 * a.nbytes
    tracemalloc.stop()
    assert paths.gains.shape[1:] <= (128, 24)
    frequencies = np.linspace(-0.5, 0.5, 9)[:, None, None]
    ours = (paths.gains[0].numpy() * np.exp(-2j * np.pi * frequencies * paths.delay.numpy())).sum(2)
    theirs = (a[0].reshape(128, 24) * np.exp(-2j * np.pi * frequencies * tau[0].reshape(128, 24))).sum(2)
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_path_loss_and_nanoseconds_are_named(shell):
    np.savez("faint.npz", a=1e-5 * taps()[None, :, :1], tau=DELAYS[None] * 1e-6)
    np.savez("nano.npz", a=taps()[None, :, :1], tau=DELAYS[None] * 1e3)
    words = "scenario=cir", "receiver=lmmse", "frames=2", "snr_db=10", "figures=[]"
    shell("simulate", "scenario.path=faint.npz", *words)
    assert "normalise" in shell.err
    shell("simulate", "scenario.path=faint.npz", "scenario.normalise=true", *words, "out=other")
    assert "normalise" not in shell.err
    shell("dataset", "d.npz", "scenario=cir", "scenario.path=faint.npz", "frames=2")
    assert "normalise" in shell.err
    shell.refuses("seconds", "simulate", "scenario.path=nano.npz", *words, "out=third")


def save_as_quadriga_lib(path, steps):
    """A file of one snapshot has no group for it."""
    with h5py.File(path, "w") as file:
        for step in steps:
            group = "channel_1" + (f"/Snap_{step}" if len(steps) > 1 else "")
            arrays = {
                "coeff_re": taps()[:, step].real,
                "coeff_im": taps()[:, step].imag,
                "delay": DELAYS / FRAME.sample_rate,
            }
            for name, values in arrays.items():
                file[f"{group}/{name}"] = values[:, None, None]
    return path


def test_a_channel_of_one_snapshot_is_static(tmp_path):
    assert error_db(paths_of(save_as_quadriga_lib(tmp_path / "a.h5", [0])), (0.0, 0.0, 0.0)) < -40


def test_missing_snapshots_keep_their_time(tmp_path):
    path = save_as_quadriga_lib(tmp_path / "a.h5", [*range(2, 150), *range(160, 200)])
    with pytest.warns(MismatchWarning, match="12 snapshots"):
        gain, _ = read_responses(path)
    expected = taps()
    expected[:, :2] = expected[:, 150:160] = 0
    np.testing.assert_allclose(gain[0, 0, 0], expected)
