"""Payloads and results reach their place, whatever that is, and whatever happens on the way."""

import json
import os
import pty
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import torch
import zmq
from safetensors.torch import load_file

import otfs_torch as ot
from otfs_torch.recordings.payload import Assembly, frames_of_payload

LINK = "frame=sdr", "code=ldpc"
COMMAND = sys.executable, "-m", "otfs_torch"
FILES = {"a": b"The first file. " * 6, "b": b"And this is the second. " * 3}


@pytest.fixture
def sent(shell):
    """The samples [frames, n] of each file."""
    for name, data in FILES.items():
        Path(name).write_bytes(data)
        shell("transmit", f"{name}.npy", f"payload={name}", *LINK)
    return [np.load(f"{name}.npy").reshape(-1, 136) for name in FILES]


def in_background(work):
    results = []
    thread = threading.Thread(target=lambda: results.append(work()), daemon=True)
    thread.start()
    return lambda: (thread.join(30), results[0])[1]


@pytest.mark.parametrize("lost", [0, 20], ids=["its header", "its middle"])
@pytest.mark.parametrize("broken", [0, 1])
def test_a_payload_that_is_not_whole_is_named_and_keeps_its_number(broken, lost, sent, shell):
    sent[broken] = np.delete(sent[broken], lost, 0)
    np.save("both.npy", np.concatenate(sent))
    shell.refuses(f"number {broken + 1}: the payload is not whole", "receive", "both.npy", "payload=got.bin", *LINK)
    assert {path.name: path.read_bytes() for path in Path().glob("got*")} == [
        {"got.2.bin": FILES["b"]},
        {"got.bin": FILES["a"]},
    ][broken]


@pytest.mark.parametrize("seed", range(40))
def test_files_that_loop_with_losses_are_all_found(seed):
    rng = np.random.default_rng(seed)
    files = [rng.bytes(int(size)) for size in rng.choice([0, 40, 40, 300], 3)]
    rows = [frames_of_payload(data, int(room)) for room in rng.choice([30, 100, 400], 1) for data in files]
    assembly = Assembly(rows[0].shape[1])
    lossy = [part[rng.random(len(part)) > 0.2] for part in rows]
    for block in np.array_split(np.concatenate([*lossy, *rows])[rng.integers(len(lossy[0]) + 1) :], 7):
        assembly.add(block)
    assert {draft.data for draft in assembly.drafts} >= set(files)
    whole = [draft.data for draft in assembly.drafts if draft.data is not None]
    assert len(whole) == len(set(whole))


def test_live_payloads_are_kept_when_a_file_is_in_the_way(sent, shell):
    Path("got.bin").write_text("years of work")
    os.mkfifo("radio")
    in_background(lambda: Path("radio").write_bytes(np.concatenate(sent).astype(np.complex64).tobytes()))
    with pytest.raises(ot.InputError, match=r"which is in got\.new\.bin"), pytest.warns(UserWarning):
        ot.receive("radio", payload="got.bin", frame="sdr", code="ldpc")
    contents = [Path(name).read_bytes() for name in ("got.bin", "got.new.bin", "got.2.bin")]
    assert contents == [b"years of work", *FILES.values()]


def test_a_payload_goes_to_standard_output(sent, shell):
    assert shell("receive", "a.npy", "payload=-", *LINK) == FILES["a"].decode()
    assert not Path("-").exists()
    shell.refuses("both name standard output", "receive", "a.npy", "payload=-", "out=-", *LINK)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fifo", "link"])
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("x.bin", "receive a.npy payload={} frame=sdr code=ldpc"),
        ("x.csv", "receive a.npy out={} frame=sdr code=ldpc"),
        ("x.cf32", "transmit {} frame=sdr"),
        ("x.npy", "transmit {} frame=sdr"),
        ("x.npz", "dataset {} frames=2"),
        ("x.png", "layout out={}"),
    ],
)
def test_every_output_is_written_through(name, words, kind, sent, shell):
    shell(*words.format(f"plain/{name}").split())
    if kind == "fifo":
        os.mkfifo(name)
        contents = in_background(Path(name).read_bytes)
    else:
        Path("kept").mkdir()
        Path(name).symlink_to("kept/target")
        contents = Path("kept/target").read_bytes
    shell(*words.format(name).split())
    assert len(contents()) == Path("plain", name).stat().st_size
    assert Path(name).is_fifo() or Path(name).is_symlink()
    assert not list(Path().rglob(".partial*"))


def test_a_private_file_stays_private(sent, shell):
    Path("got").touch(0o600)
    shell("receive", "a.npy", "payload=got", *LINK)
    assert (Path("got").read_bytes(), Path("got").stat().st_mode & 0o777) == (FILES["a"], 0o600)


@pytest.mark.slow
def test_a_closed_terminal_leaves_a_whole_result(sent):
    terminal, its_end = pty.openpty()
    words = "receive", "-", "out=r.json", "payload=got.bin", "sync=true", "sample_rate=240e3", *LINK
    with subprocess.Popen([*COMMAND, *words], stdin=subprocess.PIPE, stdout=its_end, stderr=its_end) as job:
        os.close(its_end)
        job.stdin.write(np.pad(sent[0].ravel(), (0, 200_000)).astype(np.complex64).tobytes())
        job.stdin.flush()
        while not Path("got.bin").exists():
            assert job.poll() is None
            time.sleep(0.1)
        os.close(terminal)
        job.send_signal(signal.SIGHUP)
        job.wait(60)
    assert len(json.loads(Path("r.json").read_text())["frames"]) == len(sent[0])
    assert not list(Path().glob(".partial*"))


@pytest.mark.slow
def test_a_pipe_is_read_before_torch_is_imported(tmp_path):
    """This torch waits for a file, which appears only once megabytes have been written."""
    (tmp_path / "torch.py").write_text(
        "import os, time\nwhile not os.path.exists('written'):\n    time.sleep(0.01)\nos._exit(7)"
    )
    with subprocess.Popen([*COMMAND, "receive", "-"], stdin=subprocess.PIPE, cwd=tmp_path) as job:
        try:
            in_background(lambda: job.stdin.write(bytes(20 << 20)))()
        finally:
            (tmp_path / "written").touch()
    assert job.returncode == 7


def test_a_socket_of_the_wrong_type_is_named(shell):
    with zmq.Context() as context, context.socket(zmq.PUB) as sender:
        port = sender.bind_to_random_port("tcp://127.0.0.1")
        shell.refuses("try zmq-sub://", "receive", f"zmq-pull://127.0.0.1:{port}", "frame=sdr", "sync=true")


def test_a_capped_buffer_is_warned_about(shell, monkeypatch):
    monkeypatch.setattr(socket.socket, "getsockopt", lambda *_: 212_992)
    monkeypatch.setattr("otfs_torch.recordings.live.sources._polled", lambda *_: iter(()))
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shell("receive", f"udp://127.0.0.1:{port}", "frame=sdr", "sync=true")
    assert "net.core.rmem_max" in shell.err


@pytest.mark.slow
def test_adapting_again_without_gain_keeps_what_was_learned(shell, data):
    Path("site").mkdir()
    Path("site/weights.safetensors").write_bytes((data / "release_0_5/site/weights.safetensors").read_bytes())
    learned = {name: values.clone() for name, values in load_file("site/weights.safetensors").items()}
    np.random.default_rng(0).normal(size=20_000).view(complex).astype(np.complex64).tofile("quiet.cf32")
    words = "adapt", "quiet.cf32", "frame=sdr", "epochs=1", "steps_per_epoch=1", "out=site"
    assert "nothing was gained" in shell(*words, "interference_only=true")
    torch.testing.assert_close(dict(ot.load_receiver("site/weights.safetensors").state_dict()), learned)
    shell("transmit", "t.npy", "frame=sdr", "frames=40")
    shell.refuses("would be lost", "adapt", "t.npy", *words[2:])
