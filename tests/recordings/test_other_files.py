"""WAV, integer, text and split files, and the hints for files that cannot be read."""

import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import soundfile
from captures import RRC, frames_in, noisy, sent

from otfs_torch import InputError
from otfs_torch.recordings import open_recording

VALUES = np.array([0.5 - 0.25j, -0.125 + 0.75j, 0.0625j, -0.5, 0.25 + 0.25j])
PAIRS = VALUES.view(float).reshape(-1, 2)
SOUND = [*RRC, "frame.subcarrier_spacing=250", "frame.carrier_frequency=9000", "frame.wave_speed=343"]


def read(name):
    recording = open_recording(name)
    return recording.read((slice(None),) * len(recording.shape)).ravel()


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT"])
@pytest.mark.parametrize("kind", ["WAV", "RF64"])
def test_wav(subtype, kind, shell):
    soundfile.write("x.wav", PAIRS, 48000, subtype, format=kind)
    np.testing.assert_allclose(read("x.wav"), VALUES)


def test_a_wav_past_4_gb_whose_sizes_have_wrapped(shell):
    scipy.io.wavfile.write("x.wav", 48000, (PAIRS * 32768).astype("<i2"))
    with Path("x.wav").open("r+b") as file:
        file.seek(44 + (1 << 32))  # A sparse file.
        file.write(struct.pack("<10h", *(PAIRS.ravel() * 32768).astype(int)))
    recording = open_recording("x.wav")
    assert recording.shape == ((1 << 30) + 5,)
    np.testing.assert_allclose(recording.read((slice(1 << 30, None),)), VALUES)


@pytest.mark.parametrize(
    ("suffix", "kind", "scale", "zero"), [("cs8", "i1", 128, 0), ("cu8", "u1", 128, 128), ("sc16", "<i2", 32768, 0)]
)
def test_integers_by_their_suffix(suffix, kind, scale, zero, shell):
    (PAIRS * scale + zero).astype(kind).tofile(f"x.{suffix}")
    np.testing.assert_allclose(read(f"x.{suffix}"), VALUES)


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-0.25\n-0.125,0.75\n0,0.0625\n-0.5,0\n.25,2.5e-1",
        "My capture\n\nn;Q;I\n1;-0,25;0,5\n2;0,75;-0,125\n3;0,0625;0\n;;\n4;0;-0,5\n5;0,25;0,25\n",
        "# I Q\n 0.5  -0.25\n-0.125 0.75\n0 0.0625\n-0.5 0\n0.25 0.25",
        "0.5,-0.125,0,-0.5,0.25\n-0.25,0.75,0.0625,0,0.25",
        "0.5-0.25i,-0.125+0.75i,0.0625i,-0.5,0.25+0.25i",
        " (5e-01-2.5e-01j)\n (-0.125+0.75j)\n (0+0.0625j)\n (-0.5+0j)\n (0.25+0.25j)",
        "0.5 - 0.25i  -0.125 + 0.75i  0 + 0.0625i  -0.5 + 0i  0.25 + 0.25i",
        "0,5-0,25i\n-0,125+0,75i\n0,0625i\n-0,5\n0,25+0,25i",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_text(text, encoding, shell):
    Path("x.csv").write_text(text, encoding)
    np.testing.assert_allclose(read("x.csv"), VALUES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("1,2\n3,oops\n", "line 2"), ("1,2,3\n4,5,6\n7,8,9", "name two of them"), ("words", "no samples")],
)
def test_text_that_is_refused(text, cause, shell):
    Path("x.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        open_recording("x.csv")


def test_i_and_q_apart(shell):
    scipy.io.savemat("x.mat", {"rx_I": VALUES.real, "rx_Q": VALUES.imag})
    np.savez("x.npz", real=VALUES.real, imag=VALUES.imag)
    np.save("x.npy", PAIRS.T)
    for name in ("x.mat", "x.npz", "x.npy"):
        np.testing.assert_allclose(read(name), VALUES)


@pytest.mark.slow
def test_a_link_by_sound_has_its_echo_in_metres(shell):
    shell("transmit", "t.wav", *SOUND, "frames=8")
    rate, sound = scipy.io.wavfile.read("t.wav")
    assert (rate, sound.ndim) == (48000, 1)
    heard = np.pad(sound / 1e5, (3000, 3028))
    heard = noisy(heard + 0.5 * np.roll(heard, 28), level=0.003).real  # 20 cm further.
    scipy.io.wavfile.write("mic.wav", rate, np.stack([heard, 0.8 * heard], 1).astype(np.float32))
    assert "\n0 bit errors in 1040" in shell("receive", "mic.wav", *SOUND, "sync=true", "bits=t.bits.txt", "out=r.json")
    direct, echo = frames_in("r.json")[3]["paths"]
    assert echo["range_m"] - direct["range_m"] == pytest.approx(0.2, abs=0.01)
    shell.refuses("frame.carrier_frequency", "receive", "mic.wav", *RRC)


@pytest.mark.slow
def test_hints_are_true(shell):
    waveform = noisy(sent(shell, *RRC)[0]).view(float)
    (20 * waveform).astype("i1").tofile("x.iq")
    shell.refuses("datatype=ci8", "receive", "x.iq")
    Path("x.dat").write_bytes(
        b"\t\x07\x02\x00\x04strt\x0b\x02\x00\x04cplx\x00\x07rx_rate" + waveform.astype("f4").tobytes()
    )
    shell.refuses("File Meta Sink", "receive", "x.dat")
    Path("x.mat").write_text("# Created by Octave 9.2.0\n# name: rx\n# type: complex matrix\n" + " (1,2)" * 99)
    shell.refuses("-v7", "receive", "x.mat")
    np.save("noise.npy", noisy(np.zeros(8000)))
    assert "its 8000 samples" in shell("receive", "noise.npy", *RRC, "sync=true", "sample_rate=960e3")
