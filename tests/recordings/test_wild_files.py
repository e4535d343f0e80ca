"""Files as other people's tools write them, and work that must not be lost."""

import json
import os
import resource
import signal
import struct
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile

from otfs_torch.recordings import open_recording

SAMPLES = np.random.default_rng(0).normal(0, 0.1, (400, 2))
COMMAND = [sys.executable, "-P", "-m", "otfs_torch"]


def everything(recording):
    return recording.read((slice(None),))


@pytest.mark.slow
def test_a_wav_carries_its_carrier_or_says_that_it_is_assumed(shell):
    for carrier in (433.92e6, 24e9):
        shell("transmit", "a.wav", "frame=sdr", "frames=2", f"frame.carrier_frequency={carrier}")
        assert ("assumed" in shell("receive", "a.wav", "frame=sdr")) == (carrier > 2**32)
    assert "assumed" not in shell("receive", "a.wav", "frame=sdr", "frame.carrier_frequency=24e9")
    soundfile.write("b.wav", SAMPLES, 48000, "PCM_16")
    data = Path("b.wav").read_bytes()
    Path("b.wav").write_bytes(data[:36] + struct.pack("<4sI32xI128x", b"auxi", 164, 2_400_000_000) + data[36:])
    assert open_recording("b.wav").frame_settings == {"carrier_frequency": 2.4e9}


@pytest.mark.parametrize("claimed", [0x7FFFF000, 0x80000000])
def test_a_piped_wav_is_read_to_its_end(claimed, tmp_path):
    soundfile.write(path := tmp_path / "a.wav", SAMPLES, 48000, "PCM_16")
    with path.open("r+b") as file:
        file.seek(40)
        file.write(struct.pack("<I", claimed))
        file.truncate(44 + 3 * 2**30)
    assert open_recording(path).shape == (3 * 2**28,)


def test_a_short_wav_is_named_and_an_unclosed_rf64_read(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", SAMPLES, 48000, "PCM_16")
    path.write_bytes(path.read_bytes()[:-400])
    with pytest.warns(UserWarning, match="cut short"):
        assert open_recording(path).shape == (300,)
    soundfile.write(path, SAMPLES, 48000, "PCM_16", format="RF64")
    path.write_bytes((data := path.read_bytes())[:20] + bytes(24) + data[44:])
    np.testing.assert_allclose(everything(open_recording(path)), SAMPLES @ [1, 1j], atol=1e-4)


@pytest.mark.parametrize("header", ["I,Q,I,Q", "i1,q1,i2,q2"])
def test_a_csv_keeps_all_its_antennas(header, tmp_path):
    np.savetxt(tmp_path / "a.csv", np.hstack([SAMPLES, -SAMPLES]), delimiter=",", header=header, comments="")
    np.testing.assert_allclose(everything(open_recording(tmp_path / "a.csv").antennas[1]), -SAMPLES @ [1, 1j])


def sigmf(name, captures, scale=1, **more):
    (scale * SAMPLES).astype("<f4").tofile(f"{name}.sigmf-data")
    info = {"core:datatype": "cf32_le", "core:sample_rate": 1e6} | more
    Path(f"{name}.sigmf-meta").write_text(json.dumps({"global": info, "captures": captures}))
    return f"{name}.sigmf-meta"


def test_sigmf_times_and_phases_of_later_captures(shell):
    times = {0: "00.000000", 100: "00.000100", 200: "00.000950"}
    captures = [{"core:sample_start": at, "core:datetime": f"2024-01-01T00:00:{time}Z"} for at, time in times.items()]
    captures[2]["spatial:phase_offset"] = 90
    recording = open_recording(sigmf("a", captures))
    assert [(cut.sample, cut.lost) for cut in recording.cuts] == [(200, 750)]
    np.testing.assert_allclose(
        everything(recording), SAMPLES @ [1, 1j] * np.where(np.arange(400) < 200, 1, -1j), atol=1e-6
    )


def test_a_collection_in_an_archive_in_any_order(shell):
    points = [[0, 0, 0], [0, 0.1, 0], [0, 0, 0.1]]
    for index in range(3):
        own = {"spatial:element_geometry": [{"point": [0, 0.2, 0]}]} if index == 1 else {}
        sigmf(f"ch{index}", [{"core:frequency": 1e9} | own], 1 + index, **{"spatial:channel_index": index})
    streams = [{"name": f"ch{index}"} for index in (2, 0, 1)]
    collection = {"core:streams": streams, "spatial:element_geometry": [{"point": point} for point in points]}
    Path("all.sigmf-collection").write_text(json.dumps({"collection": collection}))
    with tarfile.open("all.sigmf", "w") as archive:
        for path in Path().glob("*.sigmf-*"):
            archive.add(path, f"all/{path}")
    for name in ("all.sigmf", "all.sigmf-collection"):
        recording = open_recording(name)
        assert [round(everything(one)[0].real / SAMPLES[0, 0]) for one in recording.antennas] == [1, 2, 3]
        assert recording.array_settings["positions_m"] == [points[0], [0, 0.2, 0], points[2]]
    shell.refuses("antennas share one", "receive", "ch0.sigmf-meta", sigmf("other", [{"core:frequency": 2e9}]))


def test_the_settings_of_transmit_can_be_typed_again(shell):
    words = "frame.M=16", "frame.block_padding=4"
    shell("transmit", "a.sigmf-meta", *words, "frames=2")
    assert "0 bit errors" in shell("receive", "a.sigmf-meta", *words)


@pytest.mark.slow
def test_odd_input_gets_one_line(shell):
    os.mkfifo("pipe.cf32")
    shell.refuses("is a pipe", "adapt", "pipe.cf32", "out=a")
    Path("bad.yaml").write_text("layers: 2\nlayer: [a,\nname: }\n")
    shell.refuses("bad.yaml, line 3", "simulate", "receiver=bad.yaml")
    shell.refuses("bad.yaml, line 3", "transmit", "a.wav", "scene=bad.yaml")
    shell.refuses("turbo computes in double", "simulate", "receiver=turbo", "device=mps", "precision=single")
    shell("transmit", "a.sigmf-meta", "frame=sdr")
    shell.refuses("acceleration_mps2", "sense", "a.sigmf-meta", "acceleration_mps2=1e300")


@pytest.mark.slow
def test_train_and_adapt_keep_out_of_each_others_folders(shell):
    train = "train", "steps_per_epoch=1", "trainer.max_epochs=1", "validation_batches=1", "data.batch_size=3"
    shell("transmit", "a.sigmf-meta", "frame=sdr", "frames=3")
    shell(*train, "out=trained")
    shell(*(adapt := ("adapt", "a.sigmf-meta", "paths=1", "receiver=turbo")), "out=adapted")
    shell.refuses("would overwrite", *adapt, "out=trained")
    shell.refuses("would overwrite", *train, "out=adapted")


@pytest.mark.slow
@pytest.mark.parametrize("words", [("dataset", "a.h5", "frames=300"), ("transmit", "a.wav", "frame=sdr", "frames=300")])
def test_a_full_disk_gets_one_line(words, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    run = subprocess.run([*COMMAND, *words], cwd=tmp_path, preexec_fn=limit, capture_output=True, text=True)
    assert (run.returncode, run.stderr.count("\n")) == (1, 1), run.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_sigterm_leaves_no_partial_file(tmp_path):
    with subprocess.Popen(
        [*COMMAND, "dataset", "a.h5", "frames=10000000"], cwd=tmp_path, stderr=subprocess.PIPE
    ) as job:
        while not list(tmp_path.glob(".partial*")) and job.poll() is None:
            time.sleep(0.05)
        job.send_signal(signal.SIGTERM)
        _, said = job.communicate()
    assert job.returncode == 143, said
    assert not list(tmp_path.iterdir())


def test_without_numbas_compiler_the_torch_forms_run(shell, monkeypatch):
    from probes import kernels_run

    shell("transmit", "a.sigmf-meta", "frames=2")
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    with kernels_run() as run:
        assert "0 bit errors" in shell("receive", "a.sigmf-meta")
    assert not run
