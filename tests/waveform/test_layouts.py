"""Other people's frames, made here in plain NumPy, and every receiver on every kind of frame."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

from otfs_torch import EffectiveChannel, Frame, InputError, RandomTargets, draw_frames, load_receiver
from otfs_torch.channel.paths import channel_energy, responses
from otfs_torch.errors import MismatchWarning
from otfs_torch.metrics import associate, cramer_rao
from otfs_torch.solvers.ambiguity import ambiguity
from otfs_torch.solvers.basis import Basis
from otfs_torch.support.tensors import complex_normal
from otfs_torch.waveform import Constellation, Demodulator, Layout, Modulator
from otfs_torch.waveform.domains import spectrum_of

DELAYS, DOPPLERS, GAINS = [0.0, 0.7, 1.45], [0.6, -1.2, 1.1], [1.0, 0.5j, -0.4]
STAR = np.array([1, 2j, -1, -2j, 1j, -2, -1j, 2]) * np.exp(0.25j * np.pi * np.array([0, 1, 0, 1, 0, 1, 0, 1]))
FRAMES = {
    "spread": Frame(layout="spread"),
    "corner": Frame(9, 15, pilot=(0, 14), pilot_phase=70, fill="columns", mapping="matlab", time="centred", prefix=3),
    "blocks": Frame(12, 10, block_prefix=3, band="centred", guard=(3, "all")),
    "zero_padded": Frame(12, 12, zero_rows=4, pilot=(8, 6)),
    "rrc": Frame(delay_pulse="rrc", doppler_pulse="rrc", rolloff=0.6),
    "gaussian": Frame(9, 15, band="centred", time="centred", delay_pulse="gaussian", doppler_pulse="gaussian_sinc"),
    "ofdm": Frame(waveform="ofdm", block_prefix=2, layout="scattered"),
}


def qammod(order):
    """MATLAB's documented Gray constellations."""
    levels = {16: [-3, -1, 3, 1], 64: [-7, -5, -1, -3, 7, 5, 1, 3]}[order]
    points = np.array([complex(across, -down) for across in levels for down in levels])
    return points / np.sqrt(np.mean(abs(points) ** 2))


def record(pilot, data, alphabet, snr_db, columns=False):
    """Four frames through three paths into x.npy, with their bits."""
    rng, size, width = np.random.default_rng(1), pilot.size, len(alphabet).bit_length() - 1
    labels, grids = rng.integers(len(alphabet), size=(4, data.sum())), np.stack([pilot + 0j] * 4)
    (grids.transpose(0, 2, 1) if columns else grids)[:, data.T if columns else data] += alphabet[labels]
    spectrum = np.fft.fft(np.fft.ifft(grids, norm="ortho").transpose(0, 2, 1).reshape(4, -1))
    ramp = 2j * np.pi * np.arange(size) / size
    paths = zip(GAINS, DELAYS, DOPPLERS, strict=True)
    clean = sum(gain * np.exp(ramp * k) * np.fft.ifft(spectrum * np.exp(-ramp * lag)) for gain, lag, k in paths)
    np.save("x.npy", clean + rng.normal(size=(4, 2 * size)).view(complex) * 10 ** (-snr_db / 20) / 2**0.5)
    Path("x.bits.txt").write_text("".join(f"{label:0{width}b}" for label in labels.ravel()))


def assert_decodes(shell, *settings, name="x.npy", truth=None):
    assert "\n0 bit errors" in shell("receive", name, *settings, "out=r.json")
    for index, frame in enumerate(json.loads(Path("r.json").read_text())["frames"]):
        true = zip(*((truth[index]["delay"], truth[index]["doppler"]) if truth else (DELAYS, DOPPLERS)), strict=True)
        for lag, k in true:
            assert any(abs(p["delay"] - lag) < 0.1 and abs(p["doppler"] - k) < 0.1 for p in frame["paths"])


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "columns"), [(16, 16), (13, 17)])
def test_64qam_with_the_pilot_in_the_corner(rows, columns, shell):
    data, pilot = np.ones((rows, columns), bool), np.zeros((rows, columns), complex)
    data[np.ix_(np.arange(-3, 4), np.arange(-4, 5))], pilot[0, 0] = False, -1j * 63**0.5
    record(pilot, data, qammod(64), 36, columns=True)
    settings = f"M={rows} N={columns} modulation=64qam pilot=[0,0] pilot_phase=-90 mapping=matlab fill=columns"
    assert_decodes(shell, *(f"frame.{word}" for word in settings.split()))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mine.npz", "mine.mat"])
def test_two_pilots_and_an_alphabet_of_eight(name, shell):
    data, pilot = np.ones((15, 21), bool), np.zeros((15, 21), complex)
    data[:6, :9], data[8:14, 11:20], pilot[2, 4], pilot[10, 15] = False, False, 9, 7j
    record(pilot, data, STAR, 22)
    arrays = {"pilot": pilot, "data": data, "alphabet": STAR, "other": np.ones(3)}
    np.savez(name, **arrays) if name.endswith("npz") else scipy.io.savemat(name, arrays)
    assert_decodes(shell, f"frame.layout={name}")

    shell("transmit", "t.sigmf-meta", f"frame.layout={name}", "frame.prefix=4", "frames=2")
    shell("simulate", "receiver=turbo", f"frame.layout={name}", "frames=2", "snr_db=20", "figures=[]", "out=run")
    shell("layout", f"frame.layout={name}")
    Path(name).unlink()
    assert "0 bit errors in 1242" in shell("receive", "t.sigmf-meta")
    shell("plot", "run")
    assert Path("layout.png").stat().st_size


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("matlab.mat", "modulation=16qam mapping=matlab fill=columns pilot_phase=45"),
        ("zero_padded.npz", "layout={} delay_window=[-0.5,2.5]"),
        ("block_prefix.npz", "M=16 N=16 block_prefix=4 band=centred guard=[3,all]"),
    ],
)
def test_frames_made_elsewhere(name, settings, shell, data):
    truth, words = (
        (data / name).with_suffix(".truth.json"),
        (f"frame.{w.format(data / name)}" for w in settings.split()),
    )
    assert_decodes(shell, *words, f"bits={truth}", name=data / name, truth=json.loads(truth.read_text()))


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "16qam"])
def test_matlabs_labels(name, generator):
    expected = {"bpsk": [-1, 1], "qpsk": np.array([-1 + 1j, -1 - 1j, 1 + 1j, 1 - 1j]) / 2**0.5, "16qam": qammod(16)}[
        name
    ]
    named, own = Constellation(name, "matlab"), Constellation(name, own=tuple(map(complex, expected)))
    observed, variance = complex_normal((20,), generator), torch.tensor(0.3, dtype=torch.float64)
    torch.testing.assert_close(named.points(observed), own.points(observed))
    torch.testing.assert_close(named.llr(observed, variance), own.llr(observed, variance))


@pytest.mark.parametrize("kind", FRAMES)
def test_all_forms_of_the_channel_agree(kind, generator):
    frame = FRAMES[kind].whitened
    sent = draw_frames(frame, RandomTargets(2, 2), 200, 2)
    channel, (grid, other) = EffectiveChannel(frame, sent.paths), complex_normal((2, 2, frame.M, frame.N), generator)
    torch.testing.assert_close((channel.matrix() @ grid.flatten(1)[..., None])[..., 0], channel(grid).flatten(1))
    torch.testing.assert_close((other.conj() * channel(grid)).sum(), (channel.adjoint(other).conj() * grid).sum())
    torch.testing.assert_close(Demodulator(frame)(Modulator(frame)(sent.bits)), frame.place(sent.symbols))
    plain = EffectiveChannel(FRAMES[kind], sent.paths).matrix()
    if frame.delay_pulse != "gaussian":
        torch.testing.assert_close(channel_energy(frame, sent.paths), plain.abs().square().sum((1, 2)) / frame.cells)

    spectrum, (delay, doppler), step = spectrum_of(frame, sent.symbols), (sent.paths.delay, sent.paths.doppler), 1e-6
    value, by_delay, by_doppler = responses(frame, spectrum, delay, doppler, slopes=True).chunk(3, 1)
    for slope, moved in ((by_delay, (delay + step, doppler)), (by_doppler, (delay, doppler + step))):
        torch.testing.assert_close((responses(frame, spectrum, *moved) - value) / step, slope, atol=1e-3, rtol=0)

    basis, error = Basis(frame, 1e-9), grid.flatten(1)
    found = (basis.image(channel.medium).conj() * basis.correlate(spectrum, error)).sum((1, 2, 3)) * frame.cells**2
    torch.testing.assert_close(found, (channel.propagate(spectrum).conj() * error).sum(1), atol=1e-4, rtol=0)
    by_fft = ambiguity(frame, spectrum, error, delay[0, 1:], torch.tensor([-3]), 2)[:, 0, 0]
    direct = (responses(frame, spectrum, delay[0, 1:], delay.new_tensor([-1.5]))[:, 0].conj() * error).sum(1)
    torch.testing.assert_close(by_fft.abs(), direct.abs())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*trained on another frame")
@pytest.mark.parametrize("kind", FRAMES)
def test_every_receiver_runs_and_turbo_is_near_the_bound(kind):
    frame = FRAMES[kind]
    sent = draw_frames(frame, RandomTargets(2, 4), 25, 16, seed=1)
    for name in (
        "lmmse",
        "two_step",
        "mp",
        "omp",
        "sbl",
        "paper",
        "tuned",
        "unrolled",
        "neural",
        "lmmse_csi",
        "ep_csi",
        "turbo",
    ):
        receiver = load_receiver(name, frame, **{"layers": 10} if name == "paper" else {})
        estimate = receiver(sent.samples, sent.noise_var, truth=sent.paths if receiver.told else None)
        ber = (estimate.bits != sent.bits).double().mean()
        assert ber < (0.01 if name in ("turbo", "ep_csi", "lmmse_csi") else 0.35), name
    matches = associate(sent.paths, estimate.paths)
    excess = matches.delay_error.square() / cramer_rao(frame, sent.paths, sent.symbols, sent.noise_var).delay
    assert matches.detected.double().mean() > 0.9
    assert 0.1 < excess.median() < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["spread", "spread_vehicular", "ofdm"])
def test_presets_in_every_command(preset, shell):
    shell("transmit", "t.sigmf-meta", f"frame={preset}", "frames=2")
    assert "\n0 bit errors" in shell("receive", "t.sigmf-meta")
    small = ["receiver.layers=2", "data.batch_size=3", "steps_per_epoch=1", "validation_batches=1"]
    assert "weights" in shell("train", f"frame={preset}", *small, "trainer.max_epochs=1")


def test_a_wide_window_is_searched_by_ffts():
    frame = Frame(32, 32, delay_window=(-0.5, 8), doppler_window=(-6, 6), guard=(9, 7), pilot_region=(8, 6))
    sent = draw_frames(frame, RandomTargets(4, 8, 7.5, 5.5), 20, 4)
    estimate = load_receiver("turbo", frame)(sent.samples)
    assert associate(sent.paths, estimate.paths).detected.all()
    assert torch.equal(estimate.bits, sent.bits)


def test_only_a_receiver_that_searches_is_bound_by_the_searchs_limits():
    frame = Frame(512, 128, delay_window=(0, 300))
    assert load_receiver("lmmse", frame).name == "lmmse"
    for name in ("turbo", "tuned"):
        with pytest.raises(InputError, match="limit"):
            load_receiver(name, frame)


def test_a_frame_without_a_pilot_is_for_bounds_alone():
    frame = Frame(layout=Layout(np.zeros((8, 16)), np.ones((8, 16))))
    sent = draw_frames(frame, RandomTargets(), 30, 2)
    assert torch.equal(load_receiver("ep_csi", frame)(sent.samples, 1e-3, truth=sent.paths).bits, sent.bits)
    with pytest.raises(InputError, match=r"no pilot.*ep_csi"):
        load_receiver("turbo", frame)(sent.samples)


ONES = np.ones((8, 16))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Layout(ONES, ONES.T), "one shape"),
        (lambda: Layout(0 * ONES, 0 * ONES), "no data cell"),
        (lambda: Layout(ONES * np.nan, ONES), "NaN"),
        (lambda: Layout(ONES, 2 * ONES), "zeros and ones"),
        (lambda: Layout(ONES, ONES, [1, -1, 1j, 1]), "repeated"),
        (lambda: Layout(ONES, ONES, [1, -1, 1j]), "power of two"),
        (lambda: Frame(block_prefix=1), "shorter than frame.delay_window"),
        (lambda: Frame(layout="spread", guard=(1, 1)), "no meaning"),
        (lambda: Frame(chirp=3), "no meaning"),
        (lambda: Frame(pilot=(8, 0)), "does not fit"),
        (lambda: load_receiver("paper", Frame(layout=Layout(ONES, ONES, STAR))), "use receiver=isac"),
    ],
)
def test_bad_layouts_name_the_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_a_short_prefix_and_foreign_weights_are_warned_about():
    with pytest.warns(MismatchWarning, match="shorter than"):
        Frame(prefix=1)
    with pytest.warns(MismatchWarning, match="layout=embedded"):
        load_receiver("unrolled", FRAMES["spread"])
