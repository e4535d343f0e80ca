"""The front end on captures impaired here in plain NumPy, and on one that went through GNU Radio."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

from otfs_torch import Frame
from otfs_torch.frontend import FrontEnd
from otfs_torch.frontend.settings import Findings
from otfs_torch.frontend.signal import Signal

RRC = ["frame=sdr", "frame.delay_pulse=rrc"]


def impaired(waveform, rate, offset_hz, ppm, echo_bins=0.0, drift_hz=0.0, bins=240e3):
    """An echo, a clock, a carrier, noise 25 dB down in the band, IQ imbalance and DC; between two silences."""
    waveform = np.pad(waveform / waveform.std(), (round(157 * rate / bins), round(300 * rate / bins)))
    size, turns = len(waveform), np.fft.fftfreq(len(waveform)) * echo_bins * rate / bins
    echo = np.fft.ifft(np.fft.fft(waveform) * np.exp(-2j * np.pi * turns)) * np.exp(
        -4e3j * np.pi * np.arange(size) / rate
    )
    fine = scipy.signal.resample(waveform + 0.4 * echo * (echo_bins > 0), 32 * size)
    places = 32 * np.arange(size) / (1 + 1e-6 * ppm)
    seconds = np.arange(size) / rate
    samples = np.interp(places, np.arange(len(fine)), fine)
    samples *= np.exp(2j * np.pi * (offset_hz + drift_hz * seconds / seconds[-1] / 2) * seconds)
    samples += np.random.default_rng(0).normal(size=2 * size).view(complex) * (10**-2.5 * rate / bins / 2) ** 0.5
    return samples.real + 1.05j * (samples.imag + 0.04 * samples.real) + (0.1 - 0.05j)


def decode(shell, samples, rate, *settings):
    np.save("rx.npy", samples)
    out = shell("receive", "rx.npy", "sync=true", f"sample_rate={rate}", "bits=t.bits.txt", "out=r.json", *settings)
    return out, json.loads(Path("r.json").read_text())


@pytest.mark.slow
def test_a_capture_from_gnu_radio(shell, data):
    out = shell("receive", data / "radio.sigmf-meta", *RRC, "sync=true", "frames=60", "out=r.json")
    assert "0 bit errors in 7800" in out
    frames = json.loads(Path("r.json").read_text())["frames"]
    pairs = [frame["paths"] for frame in frames if len(frame["paths"]) == 2]
    assert len(pairs) >= 57
    for key, expected in (("delay", 1.25), ("doppler", -1.1)):
        assert np.mean([echo[key] - direct[key] for direct, echo in pairs]) == pytest.approx(expected, abs=0.03)
    assert abs(frames[0]["clock_offset_ppm"]) == pytest.approx(30, abs=5)
    shell("plot", "r.json")
    assert {path.stem for path in Path().glob("*.png")} == {"r", "r_map", "r_tracks", "r_link"}
    stored = json.loads(Path("r.json").read_text())["map"]
    row, column = np.unravel_index(np.argmax(stored["db"]), np.shape(stored["db"]))
    direct = frames[stored["frame"]]["paths"][0]
    assert np.linspace(*stored["range_m"], len(stored["db"]))[row] == pytest.approx(direct["range_m"], abs=400)
    rates = np.linspace(*stored["range_rate_mps"], len(stored["db"][0]))
    assert rates[column] == pytest.approx(direct["range_rate_mps"], abs=110)


@pytest.mark.slow
@pytest.mark.parametrize(("offset_hz", "ppm", "frames"), [(40e3, -50, 300), (-40e3, 50, 80), (0, 0, 40)])
def test_offsets_of_both_signs(offset_hz, ppm, frames, shell):
    shell("transmit", "t.npy", *RRC, f"frames={frames}")
    samples = impaired(np.load("t.npy"), 960e3, offset_hz, ppm, 1.3, drift_hz=10 * frames * (ppm != 0))
    out, result = decode(shell, samples, 960e3, *RRC)
    assert f"\n0 bit errors in {130 * frames}" in out
    assert len(result["frames"]) == frames
    assert np.mean([len(frame["paths"]) == 2 for frame in result["frames"]]) >= 0.9
    assert [frame["clock_offset_ppm"] for frame in result["frames"]] == pytest.approx([ppm] * frames, abs=5)
    first, last = (result["frames"][index]["carrier_offset_hz"] for index in (0, -1))
    assert first == pytest.approx(offset_hz, abs=500)
    assert last - first == pytest.approx(10 * frames * (ppm != 0), abs=100)
    assert np.hypot(*result["front_end"]["iq_image"]) == pytest.approx(0.032, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(("offset_hz", "ppm", "hint"), [(9e3, 50, []), (-40e3, -50, ["carrier_offset_hz=-35000"])])
def test_a_capture_without_oversampling(offset_hz, ppm, hint, shell):
    shell("transmit", "t.npy", "frame=sdr", "frames=260")
    out, result = decode(shell, impaired(np.load("t.npy"), 240e3, offset_hz, ppm), 240e3, "frame=sdr", *hint)
    assert "\n0 bit errors in 33800" in out
    assert result["frames"][-1]["clock_offset_ppm"] == pytest.approx(ppm, abs=5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        "frame=spread frame.prefix=8 frame.delay_pulse=rrc",
        "frame=spread frame.prefix=8",
        "frame=spread",
        "frame=spread_vehicular",
        "frame=ofdm",
        "frame=sdr frame.pilot=[0,0] frame.pilot_phase=45 frame.delay_pulse=gaussian",
        "frame=sdr frame.time=centred frame.doppler_pulse=rrc",
        "frame.M=16 frame.block_prefix=4 frame.guard=[3,all] frame.delay_pulse=rrc",
        "frame.M=16 frame.zero_rows=5 frame.pilot=[13,8] frame.guard=[2,all]",
    ],
)
def test_other_layouts(settings, shell):
    words = [*settings.split(), "frame.band=centred"]
    rate = float(shell("transmit", "t.npy", *words, "frames=7").split(" Hz")[0].split()[-1])
    assert "\n0 bit errors" in shell("receive", "t.npy", *words)
    oversampled = "pulse" in settings or "vehicular" in settings
    samples = impaired(np.load("t.npy"), rate, -33e3 if oversampled else 2500, 0, bins=rate / (4 if oversampled else 1))
    out, result = decode(shell, samples, rate, *words)
    assert len(result["frames"]) == 7
    assert "\n0 bit errors" in out


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"delay_pulse": "rrc"},
        {"delay_pulse": "rrc", "modulation": "bpsk"},
        {"delay_pulse": "rrc", "layout": "spread"},
        {"delay_pulse": "rrc", "M": 64, "N": 32, "pilot_amplitude": 30.0},
        {},
    ],
)
def test_a_loop_back_has_an_image_only_if_it_is_given_one(settings, shell):
    frame, step = Frame(band="centred", prefix=8, **settings), 4 if settings else 1
    words = [f"frame.{key}={value}" for key, value in settings.items()]
    shell("transmit", "t.npy", "frame=sdr", *words, f"frames={300_000 // (step * frame.length)}")
    sent, rng = np.load("t.npy").ravel().astype(complex), np.random.default_rng(0)

    def image(samples):
        findings = Findings()
        next(FrontEnd().frames(Signal.of(samples), frame, step, findings=findings))
        return complex(*findings.found["iq_image"])

    for noise in (0, 0.003, 0.05):
        samples = sent[rng.integers(5000) :] / sent.std()
        samples += noise * rng.normal(size=2 * len(samples)).view(complex)
        assert image(samples) == 0
    samples *= np.exp(2j * np.pi * 0.09 / step * np.arange(len(samples)))
    assert image(samples + 0.05j * samples.conj()) == pytest.approx(0.05j, abs=0.012)


@pytest.mark.slow
def test_each_block_can_be_switched_off(shell):
    shell("transmit", "t.npy", *RRC, "frames=30")
    samples = impaired(np.load("t.npy"), 960e3, 5e3, 100)

    def left(*settings):
        result = decode(shell, samples, 960e3, *RRC, *settings)[1]
        return np.mean([frame["noise_var"] * len(frame["paths"]) for frame in result["frames"]]), result

    whole = left()[0]
    for block in ("dc", "iq", "matched_filter"):
        assert left(f"frontend.{block}=false")[0] > 1.1 * whole, block
    result = left("frontend.tracking=false", "frontend.carrier=false")[1]
    assert (result["frames"][-1]["clock_offset_ppm"], result["front_end"]["band_centre_hz"]) == (0, None)
    shell.refuses("add sync=true", "receive", "rx.npy", "carrier_offset_hz=5")


@pytest.mark.slow
@pytest.mark.parametrize("frame", [Frame(band="centred", prefix=8), Frame(band="centred", prefix=8, layout="spread")])
@pytest.mark.parametrize("step", [1, 4])
def test_noise_a_tone_and_fsk_hold_no_frames(frame, step):
    rng, size = np.random.default_rng(3), 72_000 * step
    tones = np.repeat(rng.choice([-1944, -648, 648, 1944], size // (50 * step)), 50 * step) + 3000
    fsk = np.exp(2j * np.pi * np.cumsum(tones) / (240e3 * step)) * (np.arange(size) // (3600 * step) % 2)
    for other in (0, 30 * np.exp(0.1j * np.arange(size)), 30 * fsk, 3 * fsk):
        capture = Signal.of(other + rng.normal(size=2 * size).view(complex))
        assert not list(FrontEnd().frames(capture, frame, step))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "datatype"), [("t.sigmf-meta", "ci16_le"), ("t.bin", "ci16_le"), ("t.cf32", "cf32_le")]
)
def test_a_shaped_waveform_does_not_clip_and_keeps_to_its_band(name, datatype, shell):
    shell("transmit", name, *RRC, f"datatype={datatype}", "frame.modulation=16qam")
    values = np.fromfile(name.replace("meta", "data"), "<i2" if "i16" in datatype else "<f4").astype(float)
    samples = values.view(complex) / (32768 if "i16" in datatype else 1)
    assert abs(samples).max() == pytest.approx(0.9, abs=1e-3)
    hertz, density = scipy.signal.welch(samples, 960e3, return_onesided=False, detrend=False)
    assert density[abs(hertz) > 175e3].sum() < 1e-4 * density.sum()
    assert "\n0 bit errors in 2600" in shell("receive", name, *RRC, "frame.modulation=16qam", "out=r.json")
    for frame in json.loads(Path("r.json").read_text())["frames"]:
        assert frame["snr_db"] > 40
        assert len(frame["paths"]) == 1
        assert abs(frame["paths"][0]["delay"]) < 0.01


@pytest.mark.slow
def test_slips_name_themselves(shell, data):
    known = ["receive", data / "matlab.mat", f"bits={data / 'matlab.truth.json'}", "frame.modulation=16qam"]
    assert "BER 5" in shell(*known, "frame.pilot_phase=45")
    assert shell.err.strip().endswith("added: frame.fill=columns frame.mapping=matlab")
    shell(*known, "frame.fill=columns", "frame.mapping=matlab")
    assert shell.err.strip().endswith("added: frame.pilot_phase=45")

    shell("transmit", "t.npy", "frame=sdr")
    decode(shell, impaired(np.load("t.npy"), 240e3, 3e3, 0).conj(), 240e3, "frame=sdr")
    assert shell.err.strip().endswith("added: conjugate=true")
    assert "\n0 bit errors" in decode(shell, np.load("rx.npy"), 240e3, "frame=sdr", "conjugate=true")[0]
    Path("t.bits.txt").write_text("01" * 650)
    decode(shell, np.load("rx.npy"), 240e3, "frame=sdr")
    assert "added" not in shell.err
