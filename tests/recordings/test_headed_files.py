"""The files of MATLAB, SDRangel, URH and PortaPack."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest

import otfs_torch as ot
from otfs_torch.recordings import open_recording

SAMPLES = np.random.default_rng(0).normal(0, 0.1, 2000).view(complex)


def baseband(samples=SAMPLES, metadata=b"", channels=1):
    head = struct.pack("<20sdIIdI", b"BasebandVer1.0.0    ", 960e3, 1, 1, 2.4e9, bool(metadata))
    return (
        head
        + metadata
        + struct.pack("<BIII", 1, samples.itemsize, len(samples) // channels, channels)
        + samples.tobytes()
    )


def sdriq(bits):
    head = struct.pack("<IQQII", 960_000, 2_400_000_000, 0, bits, 0)
    values = (SAMPLES.view(float) * 2 ** (bits - 1)).round().astype("<i2" if bits == 16 else "<i4")
    return head + struct.pack("<I", zlib.crc32(head)) + values.tobytes()


@pytest.mark.parametrize(
    ("name", "contents"),
    [
        ("a.bb", baseband()),
        ("a.bb", baseband(SAMPLES.astype(np.complex64), b"\x04\x00\x00\x00Site\x01roof")),
        ("a.sdriq", sdriq(16)),
        ("a.SDRIQ", sdriq(24)),
    ],
    ids=["doubles", "singles with metadata", "16 bits", "24 bits"],
)
def test_a_header_gives_the_rate_and_the_carrier(name, contents, tmp_path):
    (tmp_path / name).write_bytes(contents)
    recording = open_recording(tmp_path / name)
    assert (recording.sample_rate, recording.frame_settings) == (960e3, {"carrier_frequency": 2.4e9})
    np.testing.assert_allclose(recording.read((slice(None),)), SAMPLES, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "contents", "cause"),
    [
        ("a.bb", baseband()[:-5], "truncated"),
        ("a.bb", baseband(channels=2), "not one channel"),
        ("a.bb", bytes(100), "not a baseband file"),
        ("a.sdriq", b"\x01" + sdriq(16)[1:], "damaged"),
        ("a.sdriq", sdriq(16)[:20], "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_header_is_named(name, contents, cause, tmp_path):
    (tmp_path / name).write_bytes(contents)
    with pytest.raises(ot.InputError, match=cause):
        open_recording(tmp_path / name)


@pytest.mark.parametrize(
    ("suffix", "kind"),
    {
        "C8": "i1",
        "C16": "<i2",
        "complex16s": "i1",
        "complex16u": "u1",
        "complex32s": "<i2",
        "complex32u": "<u2",
    }.items(),
)
def test_a_suffix_gives_the_type(suffix, kind, tmp_path):
    scale = 2 ** (8 * np.dtype(kind).itemsize - 1)
    ((SAMPLES.view(float) + ("u" in kind)) * scale).round().astype(kind).tofile(tmp_path / f"a.{suffix}")
    np.testing.assert_allclose(open_recording(tmp_path / f"a.{suffix}").read((slice(None),)), SAMPLES, atol=1 / scale)


def test_an_assumed_rate_is_named_when_nothing_is_found(shell):
    Path("a.raw").write_bytes(SAMPLES.astype(np.complex64).tobytes())
    assert "no frames found" in shell("receive", "a.raw", "frame=sdr", "sync=true")
    assert "give sample_rate=" in shell.err
    shell("receive", "a.raw", "frame=sdr", "sync=true", "sample_rate=960e3")
    assert "sample_rate" not in shell.err
