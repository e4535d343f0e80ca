"""Several antennas: accuracy, geometry from first principles, gradients and files."""

import csv
import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import soundfile
import torch
from captures import RRC, frames_in, noisy, sent, turned
from safetensors.torch import load_file
from torch import nn

from otfs_torch import Array, EffectiveChannel, Frame, InputError, Paths, RandomTargets, draw_frames, load_receiver
from otfs_torch.channel import Hardware, PhaseNoise
from otfs_torch.experiments.tally import summarise, tally
from otfs_torch.metrics import cramer_rao
from otfs_torch.waveform import transmit

FRAME, LINE, THREE = Frame(), Array(4, 0.5), RandomTargets(3, 2)
LIGHT = 299_792_458.0


def errors(name, sent, frame=FRAME, array=LINE):
    receiver = load_receiver(name, frame, array)
    estimate = receiver(sent.samples, sent.noise_var, truth=sent.paths) if receiver.told else receiver(sent.samples)
    return int((estimate.bits != sent.bits).sum())


@pytest.mark.slow
def test_delay_doppler_and_angle_are_near_their_bounds():
    sent = draw_frames(FRAME, THREE, 6, 200, array=LINE)
    row = summarise(tally(FRAME, sent, load_receiver("turbo", array=LINE)(sent.samples), 0, LINE))
    assert all(0.9 < row[f"{axis}_over_crb"] < 1.25 for axis in ("delay", "doppler", "azimuth"))
    assert row["detection_rate"] >= 0.98
    assert row["azimuth_coverage"] >= 0.92


@pytest.mark.slow
def test_it_is_near_the_told_detector_and_finds_nothing_in_noise():
    sent = draw_frames(FRAME, THREE, -1, 150, array=LINE)
    assert errors("turbo", sent) <= 1.5 * errors("ep_csi", sent)
    noise = draw_frames(FRAME, RandomTargets(0), 0, 200, array=LINE).samples
    assert load_receiver("turbo", array=LINE)(noise).paths.count.sum() <= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"layout": "spread"},
        {"waveform": "ofdm", "block_prefix": 2, "layout": "scattered"},
        {"M": 20, "delay_pulse": "gaussian", "band": "centred", "prefix": 4, "doppler_window": (-6, 6)},
    ],
)
def test_every_frame_gains_from_combining(settings):
    frame, array = Frame(**settings), Array(3, phases_deg=[0, 70, -120])
    sent, alone = (draw_frames(frame, RandomTargets(), 5, 10, array=antennas) for antennas in (array, None))
    for name in ("turbo", "lmmse", "lmmse_csi", "ep_csi"):
        assert errors(name, sent, frame, array) < 0.8 * errors(name, alone, frame, None), name


def test_the_operator_is_its_antennas_stacked():
    sent = draw_frames(FRAME, THREE, 10, 2, array=LINE)
    channel, grid = EffectiveChannel(FRAME, sent.paths), FRAME.place(sent.symbols)
    each = torch.stack(
        [
            EffectiveChannel(FRAME, Paths.of(sent.paths.gains[:, a], sent.paths.delay, sent.paths.doppler)).matrix()
            for a in range(4)
        ],
        1,
    )
    torch.testing.assert_close(channel.matrix(), each.flatten(1, 2))
    torch.testing.assert_close(channel(grid).flatten(1), (channel.matrix() @ grid.flatten(1)[..., None])[..., 0])
    torch.testing.assert_close(
        channel.adjoint(channel(grid)).flatten(1), (channel.matrix().mH @ channel(grid).flatten(1)[..., None])[..., 0]
    )


def test_the_bound_on_one_azimuth_is_the_textbooks():
    sent = draw_frames(FRAME, RandomTargets(1), 10, 3, array=LINE)
    snr = EffectiveChannel(FRAME, sent.paths).send(sent.symbols).norm(dim=1).square() / 4 / sent.noise_var
    expected = 6 / (snr * 4 * 15 * (np.pi * sent.paths.azimuth[:, 0].deg2rad().cos()) ** 2) * np.degrees(1) ** 2
    torch.testing.assert_close(
        cramer_rao(FRAME, sent.paths, sent.symbols, sent.noise_var, LINE).azimuth[:, 0], expected
    )


@pytest.mark.slow
def test_phase_noise_is_common_to_the_antennas_and_makes_no_ghosts():
    sent = draw_frames(FRAME, RandomTargets(), 30, 20, hardware=Hardware(walk=PhaseNoise(100)), array=LINE)
    estimate = load_receiver("turbo", array=LINE)(sent.samples)
    assert (estimate.paths.count == 2).sum() >= 18
    assert estimate.linewidth_hz.median() == pytest.approx(100, rel=0.5)


def test_two_targets_in_one_path_are_no_plane_wave():
    sent = draw_frames(FRAME, RandomTargets(2), 60, 1, array=LINE)
    gains = LINE.steering(FRAME, torch.tensor([[-30.0, 35.0]], dtype=torch.float64))
    gains[..., 0] += gains[..., 1]
    samples = EffectiveChannel(FRAME, sent.paths.with_gains(gains)).send(sent.symbols).view(4, -1)
    paths = load_receiver("turbo", array=LINE)(samples, 1e-3).paths
    assert paths.plane_wave[paths.active].tolist() == [False, True]


@pytest.mark.slow
def test_gradients_match_finite_differences(monkeypatch):
    monkeypatch.setattr("otfs_torch.solvers.fit.CONVERGED", 1e-12)
    sent, receiver = draw_frames(FRAME, RandomTargets(), 40, 1, array=LINE), load_receiver("turbo", array=LINE)
    samples = sent.samples.clone().requires_grad_()
    step = 1e-4 * draw_frames(FRAME, RandomTargets(), 0, 1, seed=1, array=LINE).samples
    for name in ("azimuth", "doppler"):
        value = getattr(receiver(samples, sent.noise_var).paths, name)[0, 0]
        (slope,) = torch.autograd.grad(value, samples)
        ends = [getattr(receiver(sent.samples + s, sent.noise_var).paths, name)[0, 0] for s in (step, -step)]
        assert (slope.conj() * step).real.sum() == pytest.approx(float(ends[0] - ends[1]) / 2, rel=0.01)


def test_a_stage_has_to_declare_that_it_takes_an_array():
    class Own(nn.Module):
        def forward(self, state):
            assert state.residual.shape == (1, 512)
            return state

    with pytest.raises(InputError, match=r"stage channel.*receiver=isac"):
        load_receiver("neural", array=LINE)
    with pytest.raises(InputError, match="stage own"):
        load_receiver("lmmse", array=LINE, **{"finish.own": Own()})
    Own.takes_array = True
    sent = draw_frames(FRAME, RandomTargets(1), 20, 1, array=LINE)
    own, stock = (load_receiver("lmmse", array=LINE, **extra)(sent.samples[0]) for extra in ({"finish.own": Own()}, {}))
    assert own.bits.shape == (130,)
    assert torch.equal(own.llr, stock.llr)


@pytest.mark.slow
def test_a_circle_places_targets_on_all_sides(shell):
    """Each ray's length to each element gives its delay and its phase. Nothing here comes from the model."""
    frame, wavelength = Frame(32, 16, band="centred", delay_window=(-0.5, 4.5), guard=(5, 4)), LIGHT / 24e9
    angles, transmitter = 2 * np.pi * np.arange(7) / 7, np.array([500.0, 100.0])
    elements = 0.55 * wavelength * np.stack([np.cos(angles), np.sin(angles)], 1)
    targets = np.array([[-300.0, 250.0], [-100.0, -600.0], [150.0, 500.0]])
    spectrum = np.fft.fft(
        transmit(frame, torch.from_numpy(np.random.default_rng(1).integers(2, size=frame.num_bits))).numpy()
    )
    samples = np.zeros((7, 512), complex)
    for point, size, turns in zip([transmitter, *targets], (1, 0.5, 0.4, 0.3), (0, 1.2, -0.9, 0.4), strict=True):
        lengths = np.linalg.norm(transmitter - point) + np.linalg.norm(point - elements, axis=1)
        late = (lengths[:, None] - np.linalg.norm(transmitter)) / LIGHT * frame.sample_rate
        delayed = np.fft.ifft(spectrum * np.exp(-2j * np.pi * np.fft.fftfreq(512) * late))
        samples += size * delayed * np.exp(2j * np.pi * (turns * np.arange(512) / 512 - lengths[:, None] / wavelength))
    np.save("x.npy", noisy(samples.ravel(), level=0.05).reshape(7, -1))
    settings = ["frame.M=32", "frame.band=centred", "frame.delay_window=[-0.5,4.5]", "frame.guard=[5,4]"]
    shell(
        "receive",
        "x.npy",
        *settings,
        f"array.positions_m={elements.tolist()}",
        "transmitter_m=[500,100]",
        "out=[r.json,r.csv]",
    )
    direct, *found = frames_in("r.json")[0]["paths"]
    assert direct["direct"]
    for path, target in zip(found, targets, strict=True):
        error = path["position_m"] - target
        assert np.linalg.norm(error) < 8
        assert error @ np.linalg.solve(path["position_cov_m2"], error) < 14
    assert float(list(csv.DictReader(Path("r.csv").read_text().splitlines()))[1]["x_m"]) == found[0]["position_m"][0]
    assert "r_plan.png" in shell("plot", "r.json")


def sigmf(name, samples, info=(), capture=()):
    samples.astype(np.complex64).tofile(f"{name}.sigmf-data")
    meta = {
        "global": {"core:datatype": "cf32_le", "core:sample_rate": 960e3, **dict(info)},
        "captures": [dict(capture)],
    }
    Path(f"{name}.sigmf-meta").write_text(json.dumps(meta))
    return {"name": name, "hash": hashlib.sha512(Path(f"{name}.sigmf-meta").read_bytes()).hexdigest()}


@pytest.mark.slow
def test_files_as_people_save_them_keep_the_angle(shell):
    waveform, bits = sent(shell, *RRC, "frames=7")
    steering = np.exp(1j * np.pi * np.arange(3) * np.sin(np.radians(-25)))
    antennas = np.stack([noisy(turned(np.pad(waveform, 700), 0.01) * g, seed=n) / 8 for n, g in enumerate(steering)])
    geometry = {"spatial:element_geometry": [{"point": [0, n * LIGHT / 48e9, 0]} for n in range(3)]}
    sigmf("all", antennas.T, {"core:num_channels": 3}, geometry)
    streams = [sigmf(f"s{n}", row * 1j**n, (), {"spatial:phase_offset": 90 * n}) for n, row in enumerate(antennas)]
    Path("c.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams} | geometry}))
    for number, row in enumerate(antennas):
        row.astype(np.complex64).tofile(f"{number}.cf32")
    antennas.T.astype(np.complex64).tofile("all.cf32")
    scipy.io.savemat("all.mat", {"rx": antennas.T})
    soundfile.write("all.wav", np.ascontiguousarray(antennas.T).view(float), 960_000)
    line = "array.elements=3 array.spacing=0.5 sample_rate=960e3"
    for words in (
        *("all.sigmf-meta", "all.sigmf-meta channels=[2,1]", "c.sigmf-collection", f"0.cf32 1.cf32 2.cf32 {line}"),
        *(f"all.cf32 {line}", f"all.wav {line}", "all.mat axes=sa array.spacing=0.5 sample_rate=960e3"),
    ):
        shell("receive", *words.split(), *RRC, "sync=true", "out=r.json")
        frames = frames_in("r.json")
        assert [frame["bits"] for frame in frames] == bits, words
        assert [frame["paths"][0]["azimuth_deg"] for frame in frames] == pytest.approx([-25] * 7, abs=0.5), words
    shell.refuses("receiver=isac", "receive", "all.sigmf-meta", *RRC, "receiver=neural")
    assert "7 frames" in shell("receive", "all.sigmf-meta", *RRC, "receiver=neural", "channels=1", "sync=true")


@pytest.mark.slow
def test_an_axis_that_could_be_frames_or_antennas_is_never_guessed(shell):
    sent = draw_frames(FRAME, RandomTargets(), 20, 4, array=LINE)
    np.save("x.npy", sent.samples.transpose(0, 1).numpy())
    np.savetxt("x.bits.txt", sent.bits.numpy(), "%d")
    shell.refuses("array.elements", "receive", "x.npy")
    shell.refuses("axes=fas", "receive", "x.npy", "array.elements=4")
    assert "\n0 bit errors in 520" in shell("receive", "x.npy", "axes=afs")


@pytest.mark.slow
def test_every_command_takes_an_array(shell):
    Path("t.csv").write_text("gain_re,gain_im,delay_s,doppler_hz,azimuth_deg\n1,0,1e-6,300,41\n")
    shell("dataset", "d.npz", "array=line", "frames=9", "snr_db=20", "scenario=table", "scenario.path=t.csv")
    assert "\n0 bit errors in 1170" in shell("receive", "d.npz", "out=r.json")
    assert frames_in("r.json")[0]["paths"][0]["azimuth_deg"] == pytest.approx(41, abs=0.5)
    brief = ["receiver=turbo", "receiver.layers=2", "data.batch_size=3", "steps_per_epoch=1", "validation_batches=1"]
    for out, source in {"file": ["data.file=d.npz"], "drawn": ["array=line", "loss.residual=1"]}.items():
        shell("train", *brief, "trainer.max_epochs=1", *source, f"out={out}")
        assert any(values.any() for values in load_file(f"{out}/weights.safetensors").values())  # They begin at zero.
    adapt = "adapt", "d.npz", "epochs=1", "steps_per_epoch=1", "batch_size=4"
    assert "takes one antenna" in shell(*adapt, "out=single")
    assert "takes one antenna" not in shell(*adapt, "receiver=turbo", "out=adapted")
    for out in ("file", "drawn", "adapted"):
        assert "\n0 bit errors in 1170" in shell("receive", "d.npz", f"receiver={out}/weights.safetensors")
    run = ["receiver=turbo", "array=line", "hardware=sdr", "frames=3", "snr_db=10", "out=run"]
    assert "angle.png" in shell("simulate", *run)
    with Path("run/results.csv").open() as file:
        assert float(next(csv.DictReader(file))["ber"]) < 0.05
