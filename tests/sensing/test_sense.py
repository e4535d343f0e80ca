"""`sense` on scenes that were rendered at the waveform level."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from probes import draw_burst

import otfs_torch as ot
from otfs_torch.channel.scene import Scene
from otfs_torch.cli import main
from otfs_torch.errors import MismatchWarning
from otfs_torch.support.presets import preset

RAW = ["frame=radar", "sample_rate=1.92e6", "sync=true"]
LOUD = [f"scene.targets.{number}.level_db={level}" for number, level in enumerate((-28, -34, -38))]
ONE = ["scene=street", "scene.array=null", *LOUD]


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    folder = tmp_path_factory.mktemp("street")
    assert main(["transmit", str(folder / "a.npy"), *ONE, "frames=64"]) == 0
    return folder


@pytest.mark.slow
def test_targets_are_found_placed_tracked_and_drawn(shell):
    from stonesoup.reader.generic import CSVDetectionReader

    shell("transmit", "a.sigmf-meta", "scene=street", *LOUD, "frames=48", "datatype=ci16_le")
    Path("a.bits.txt").unlink()
    out = shell(
        "sense", "a.sigmf-meta", "sync=true", "integrate=24", "transmitter_m=[500,300]", "out=[t.json,t.csv,o.png]"
    )
    assert "6 detections in 2 intervals, 3 tracks; 48 of 48 frames" in out
    assert "6 of 6 sightings (100%), 0 false alarms" in out
    assert not shell.err.count("warning")
    result = json.loads(Path("t.json").read_text())
    for found, target in zip(result["intervals"][0]["detections"], preset("scene", "street")["targets"], strict=True):
        assert np.linalg.norm(np.subtract(found["position_m"], target["position_m"])) < 40
    assert result["intervals"][0]["linewidth_hz"] == pytest.approx(20, rel=0.25)

    reader = CSVDetectionReader("t.csv", ["range_m", "range_rate_mps"], "time_s", timestamp=True)
    assert [len(detections) for _, detections in reader] == [3, 3]
    shell("plot", "t.json")
    assert {"o.png", "t.png", "t_plan.png", "t_tracks.png", "00001.png"} <= {
        path.name for path in Path().rglob("*.png")
    }
    with Image.open("t.gif") as animation:
        assert animation.n_frames == 2


def test_the_scene_s_range_rate_is_the_change_of_its_range():
    scene = Scene.of({key: value for key, value in preset("scene", "street").items() if not key.startswith("frame")})
    for target in scene.truth(np.array([1, 1.001]))["targets"]:
        assert np.diff(target["range_m"])[0] / 0.001 == pytest.approx(target["range_rate_mps"][0], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["silence", "interference", "gain", "nan"])
def test_frames_that_are_lost_or_spoilt_get_no_weight(street, shell, fault):
    samples, span = np.load(street / "a.npy"), slice(400 + 20 * 1040, 400 + 26 * 1040)
    noise = np.random.default_rng(0).normal(size=12 * 1040).view(complex)
    if fault == "gain":
        samples[span.start + 500 :] *= 0.5
    else:
        samples[span] = {"silence": 0.01 * noise, "interference": samples[span] + 0.4 * noise, "nan": np.nan}[fault]
    np.save("b.npy", samples)
    out = shell("sense", "b.npy", *RAW, "integrate=64", f"truth={street / 'a.truth.json'}")
    assert "3 of 3 sightings (100%), 0 false alarms" in out
    assert "64 of 64" not in out


@pytest.mark.slow
@pytest.mark.parametrize(("frame", "lost"), [(30.3, 1700), (20.5, 1040)])
def test_a_loss_that_the_file_does_not_state_splits_no_target(street, shell, frame, lost):
    np.save("b.npy", np.delete(np.load(street / "a.npy"), 400 + int(frame * 1040) + np.arange(lost)))
    out = shell("sense", "b.npy", *RAW, "integrate=64", f"truth={street / 'a.truth.json'}")
    assert "3 of 3 sightings (100%), 0 false alarms" in out
    assert "parts" not in out


@pytest.mark.slow
def test_short_packets_with_their_own_gain_and_phase_are_integrated_together(street, shell):
    samples, rng = np.load(street / "a.npy"), np.random.default_rng(1)
    factors = np.ones(64, complex)
    for first in range(0, 64, 8):
        factors[first : first + 8] = rng.uniform(0.6, 1.4) * np.exp(2j * np.pi * rng.random())
        factors[first + rng.integers(4, 7) : first + 8] = 0
    samples[400 : 400 + 64 * 1040] *= np.convolve(factors.repeat(1040), np.ones(5) / 5, "same")
    np.save("b.npy", samples + 0.002 * rng.normal(size=2 * len(samples)).view(complex))
    out = shell("sense", "b.npy", *RAW, "integrate=64", f"truth={street / 'a.truth.json'}")
    assert "3 of 3 sightings (100%), 0 false alarms" in out


@pytest.mark.slow
def test_known_bits_and_no_tracker(street, shell, monkeypatch):
    monkeypatch.setattr("otfs_torch.pipelines.sense.can_track", lambda: False)
    out = shell("sense", street / "a.npy", *RAW, "frames=32", f"bits={street / 'a.bits.txt'}", "out=t.json")
    assert "3 of 3 sightings" in out
    assert "otfs-torch[track]" in out
    assert json.loads(Path("t.json").read_text())["tracks"] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["frame=spread", "frame.M=32", "frame.band=centred", "frame.prefix=8", "frame.delay_pulse=rrc"],
        ["frame=ofdm", "frame.M=32", "frame.band=centred", "frame.block_prefix=8", "frame.delay_pulse=rrc"],
    ],
    ids=["spread", "ofdm"],
)
def test_other_frames(shell, words):
    shell(
        "transmit",
        "a.sigmf-meta",
        *ONE,
        *words,
        "frame.carrier_frequency=5.8e9",
        "frame.delay_window=[-0.5,4.5]",
        "frames=32",
    )
    assert "3 of 3 sightings (100%), 0 false alarms" in shell("sense", "a.sigmf-meta", "sync=true")


@pytest.mark.slow
def test_a_carrier_that_turns_symbols_into_others_is_not_chosen(shell, data):
    assert "\n0 bit errors in 1740" in shell("receive", data / "turned_symbols.sigmf-meta", "sync=true", "frames=2")


@pytest.mark.slow
def test_antennas_that_are_each_too_noisy_find_the_carrier_together(shell, data):
    assert "carrier -2" in shell("receive", data / "noisy_antennas.sigmf-meta", "sync=true", "frames=8", "out=r.json")
    assert abs(json.loads(Path("r.json").read_text())["frames"][0]["carrier_offset_hz"] + 2400) < 300


@pytest.mark.slow
def test_frames_that_were_stored_one_by_one_from_python(tmp_path):
    def scenario(frame, numbers, generator):
        gain, delay, doppler = (
            torch.tensor([v] * len(numbers)).double() for v in ([1, 0.3, 0.02], [0, 0.9, 1.4], [0, 0, -0.3])
        )
        return ot.Paths.of(gain, delay, doppler)

    frame = ot.load_frame("sdr")
    np.save(tmp_path / "a.npy", draw_burst(frame, scenario, 25, 64).samples.numpy())
    (interval,) = ot.sense(tmp_path / "a.npy", frame="sdr", integrate=np.int64(64))["intervals"]
    (found,) = interval["detections"]
    assert found["range_m"] == pytest.approx(1.4 * frame.delay_resolution * frame.wave_speed, rel=0.05)
    assert found["range_rate_mps"] == pytest.approx(0.3 * frame.doppler_resolution * frame.wavelength, rel=0.01)

    np.save(tmp_path / "b.npy", ot.draw_frames(frame, ot.RandomTargets(), 30, 16).samples.numpy())
    with pytest.warns(MismatchWarning, match="the clutter did not cancel"):
        ot.sense(tmp_path / "b.npy", frame="sdr", max_targets=64, false_alarm=1e-9)


@pytest.mark.slow
def test_a_scene_of_your_own_and_its_mistakes(shell):
    Path("my scene.yaml").write_text("defaults: [street]\nframes: 4\narray: null\nreflectors: []\n")
    assert "4 frames" in shell("transmit", "a.cf32", "scene=my scene.yaml")
    assert len(json.loads(Path("a.truth.json").read_text())["targets"]) == 3
    shell("transmit", "a.cf32", "scene=my scene.yaml", "scene.targets.0.position_m=[5000,0]")
    assert "outside the frame's window" in shell.err
    shell.refuses(
        "did you mean scene.targets.0.level_db", "transmit", "b.npy", "scene=street", "scene.targets=[{level:3}]"
    )
    shell.refuses("need their places", "transmit", "b.npy", "scene=street", "scene.array.spacing=null")


@pytest.mark.slow
def test_bad_settings_are_refused_and_noise_has_nothing(street, shell):
    for cause, word in {
        "integrate must be a whole number of at least 4": "integrate=2",
        "lower integrate=": "integrate=1000000",
        "positions need azimuths": "transmitter_m=[1,2]",
        "must end in .json or .csv or .png": "out=t.txt",
        "must name an nn.Module": "detector=mine",
        "not the truth of a scene": f"truth={street / 'a.bits.txt'}",
    }.items():
        shell.refuses(cause, "sense", street / "a.npy", *RAW, word)
    np.save("noise.npy", np.random.default_rng(0).normal(size=40_000).view(complex))
    assert "nothing to sense" in shell("sense", "noise.npy", *RAW, "out=t.json")
    assert json.loads(Path("t.json").read_text()) == {"format": 1, "intervals": [], "tracks": []}
    shell("plot", "t.json")


@pytest.mark.slow
def test_the_stored_formats_open(data, shell):
    shutil.copytree(data / "release_0_3", ".", dirs_exist_ok=True)
    assert "targets_plan.png" in shell("plot", "targets.json")
    for name in ("frames.npz", "frames.mat", "frames.h5"):
        assert "\n0 bit errors in 390 bits" in shell("receive", name)
