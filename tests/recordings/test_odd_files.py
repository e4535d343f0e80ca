"""Ordinary files with something unusual about them."""

import gzip
import json
import shutil
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from otfs_torch.recordings.raw import SampleType

CLEAN = "0 bit errors in 390"


@pytest.fixture(autouse=True)
def stored(shell, data):
    shutil.copytree(data / "odd", ".", dirs_exist_ok=True)
    shutil.copy("bits.txt", "x.bits.txt")


@pytest.fixture
def samples():
    return np.fromfile("doubles.bin", complex)


def edit(name, **changes):
    content = json.loads(Path(name).read_text())
    content["global"] |= {f"core:{key}": value for key, value in changes.items()}
    Path(name).write_text(json.dumps(content))


@pytest.mark.parametrize(
    "words",
    [
        "measured_rate.sigmf-meta",
        "offset.sigmf-data",
        "header.sigmf-meta",
        "struct.mat",
        "doubles.bin datatype=cf64_le",
    ],
)
def test_files_made_elsewhere(words, shell):
    assert CLEAN in shell("receive", *words.split(), "bits=bits.txt")


def test_an_archive_of_two_needs_a_choice(shell):
    shell.refuses("(a, b): choose one with variable=", "receive", "two.sigmf")
    assert "frames with isac" in shell("receive", "two.sigmf", "variable=b")


@pytest.mark.parametrize("rate", [239999.95, 239997.0])
def test_a_rate_a_hair_low(rate, shell):
    edit("measured_rate.sigmf-meta", sample_rate=rate)
    assert CLEAN in shell("receive", "measured_rate.sigmf-meta", "bits=bits.txt")


@pytest.mark.slow
def test_a_measured_rate_does_not_drift(shell):
    shell("transmit", "t.npy", "frame=sdr", "frames=60")
    spectrum = np.fft.fft(np.pad(np.load("t.npy"), (0, 1840)))
    np.save("t.npy", np.fft.ifft(np.concatenate([spectrum[:5000], spectrum[-4998:]])))
    out = shell("receive", "t.npy", "frame=sdr", "sample_rate=239952", "frames=60", "out=r.json")
    assert "0 bit errors" in out
    assert abs(json.loads(Path("r.json").read_text())["frames"][-2]["paths"][0]["delay"]) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cf64_le", "cf32_be", "ci16_le", "ci16_be", "cu8"])
def test_raw_types_are_named_and_read(name, samples, shell):
    Path("x.bin").write_bytes(SampleType.named(name).encode(samples / abs(samples).max() / 2))
    shell.refuses(f"datatype={name}", "receive", "x.bin")
    assert CLEAN in shell("receive", "x.bin", f"datatype={name}")


def test_options_that_do_not_apply_are_refused(shell):
    shell.refuses("for raw files", "receive", "struct.mat", "datatype=cf32_le")
    shell.refuses("leave variable= out", "receive", "doubles.bin", "variable=x")


@pytest.mark.slow
def test_trailing_bytes_and_extensions(shell):
    Path("header.sigmf-data").write_bytes(Path("header.sigmf-data").read_bytes() + b"the end")
    edit("header.sigmf-meta", trailing_bytes=7)
    assert CLEAN in shell("receive", "header.sigmf-meta", "bits=bits.txt")
    edit("header.sigmf-meta", extensions=[{"name": "packed", "version": "1.0.0", "optional": False}])
    shell.refuses("extension 'packed'", "receive", "header.sigmf-meta")


@pytest.mark.slow
def test_bits_beside_a_compressed_archive(shell):
    shell("transmit", "t.sigmf", "frames=3")
    Path("t.sigmf.gz").write_bytes(gzip.compress(Path("t.sigmf").read_bytes()))
    assert CLEAN in shell("receive", "t.sigmf.gz")


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def test_a_mat_file_that_also_holds_a_string(samples, shell):
    def flags(kind):
        return element(6, struct.pack("<II", kind, 0))

    handle = flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, bytes(4))
    opaque = flags(17) + element(1, b"note") + element(1, b"MCOS") + element(1, b"string") + element(14, handle)
    scipy.io.savemat("x.mat", {"rx": samples}, do_compression=True)
    Path("x.mat").write_bytes(Path("x.mat").read_bytes() + 2 * element(14, opaque))
    assert CLEAN in shell("receive", "x.mat")


@pytest.mark.slow
def test_samples_inside_cells_and_structs(samples, shell):
    scipy.io.savemat("x.mat", {"runs": np.array([{"rx": 1j * samples[::-1]}, "note", samples], object)})
    shell.refuses("runs{1}.rx, runs{3}", "receive", "x.mat")
    assert CLEAN in shell("receive", "x.mat", "variable=runs{3}")
    with h5py.File("x.mat", "w") as file:
        file["#refs#/a"] = samples[None].view([("real", "<f8"), ("imag", "<f8")])
        file.create_dataset("capture/runs", data=[[file["#refs#/a"].ref]], dtype=h5py.ref_dtype)
    assert CLEAN in shell("receive", "x.mat", "variable=capture")
