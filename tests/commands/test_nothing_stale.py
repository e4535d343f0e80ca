"""No old number after an edit, and no file replaced that is not the command's own."""

import csv
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from otfs_torch.support.own_code import own_digest

pytestmark = pytest.mark.slow
QUICK = "receiver=ep_csi", "frames=4", "snr_db=10", "figures=[]"
LINK = "frame=sdr", "code=ldpc"
WAVEFORM = """
import torch

class Turned:
    def __init__(self, turn=0.0, cells_alike=True):
        self.turn = turn + {}
        self.cells_alike = cells_alike

    def to_samples(self, grid):
        return torch.fft.ifft(grid.flatten(-2) * torch.exp(1j * self.turn * torch.arange(128.0) ** 2), norm="ortho")

    def to_grid(self, samples):
        flat = torch.fft.fft(samples, norm="ortho") * torch.exp(-1j * self.turn * torch.arange(128.0) ** 2)
        return flat.unflatten(-1, (8, 16))
"""
SCENARIO = """
import numpy as np
import otfs_torch as ot

class Mine:
    def __call__(self, frame, numbers, generator):
        return ot.RandomTargets({} + int(np.load("count.npy")))(frame, numbers, generator)
"""


@pytest.mark.parametrize("folder", ["site-packages", "dist-packages", "project"])
def test_a_library_of_another_environment_is_not_taken_for_own_code(folder, tmp_path, monkeypatch):
    """Otherwise each epoch reads all of torch."""
    name = f"from_{folder[:4]}"
    (tmp_path / folder).mkdir()
    (tmp_path / folder / f"{name}.py").write_text("class Stage: ...")
    monkeypatch.syspath_prepend(tmp_path / folder)
    assert bool(own_digest([], [import_module(name).Stage()])) == (folder == "project")


@pytest.mark.parametrize("edited", ["waveform", "wrapped scenario", "data file"])
def test_an_edit_of_own_code_is_noticed(edited, shell):
    source = WAVEFORM if edited == "waveform" else SCENARIO
    words = {
        "waveform": ["frame.waveform={_target_:mine.Turned}", "frame.layout=spread"],
        "wrapped scenario": ["scenario=mine", "scenario.powers_db=[0,-3]", "frame.M=16", "frame.transmitters=2"],
        "data file": ["scenario=mine"],
    }[edited]
    words = ["simulate", *QUICK, *words, "cache=kept", "--config-dir", "own"]
    Path("own/scenario").mkdir(parents=True)
    Path("own/scenario/mine.yaml").write_text("_target_: mine.Mine")
    np.save("count.npy", 1)
    Path("mine.py").write_text(source.format(1))
    shell(*words, "out=a")
    assert "cache" not in shell.err
    shell(*words, "out=b")
    assert "cache" in shell.err
    if edited == "data file":
        np.save("count.npy", 2)
    else:
        Path("mine.py").write_text(source.format(2))
    shell.refuses("another", *words, "out=a")
    shell(*words, "out=c")
    assert "cache" not in shell.err


@pytest.mark.parametrize("swept", ["turn=0.1,0.2", "cells_alike=true,false"], ids=["other samples", "the same samples"])
def test_two_waveforms_that_differ_in_an_argument_are_two_jobs(swept, shell):
    Path("mine.py").write_text(WAVEFORM.format(0))
    words = "frame.waveform={_target_:mine.Turned,turn:0}", f"frame.waveform.{swept}", "frame.layout=spread"
    shell("simulate", "-m", *QUICK, *words, "out=a")
    assert len(list(csv.DictReader(Path("a/summary.csv").read_text().splitlines()))) == 2


def test_a_payload_may_be_longer_than_a_waveform_in_memory(shell, monkeypatch):
    monkeypatch.setattr("otfs_torch.commands.transmit.MAX_SAMPLES", 2000)
    Path("sent").write_bytes(bytes(range(200)))
    shell("transmit", "a.sigmf-meta", "payload=sent", *LINK)
    assert Path("a.sigmf-data").stat().st_size > 3 * 2000 * 8
    shell("receive", "a.sigmf-meta", "payload=copy")
    assert Path("copy").read_bytes() == Path("sent").read_bytes()


def test_a_payload_replaces_only_an_empty_or_the_same_file(shell):
    Path("sent").write_bytes(b"hello")
    Path("thesis.txt").write_text("years of work")
    Path("empty").touch()
    shell("transmit", "a.npy", "payload=sent", *LINK)
    shell.refuses("overwrite=true", "receive", "a.npy", "payload=thesis.txt", *LINK)
    assert Path("thesis.txt").read_text() == "years of work"
    for words in (["payload=empty"], ["payload=sent"], ["payload=thesis.txt", "overwrite=true"]):
        shell("receive", "a.npy", *words, *LINK)
        assert Path(words[0][8:]).read_bytes() == b"hello"


@pytest.mark.parametrize(
    "words",
    [
        ["receive", "a.npy", "frame=sdr", "out=mine.json"],
        ["receive", "a.npy", "frame=sdr", "out=mine.csv"],
        ["sense", "a.npy", "frame=sdr", "out=mine.json"],
        ["dataset", "mine.npz", "frames=2"],
        ["bench", "receivers=[]", "others=null", "reference_frames=0", "out=mine.csv"],
    ],
    ids=lambda words: words[0],
)
def test_no_command_replaces_a_strangers_file(words, shell):
    shell("transmit", "a.npy", "frame=sdr")
    np.savez("mine.npz", measured=np.ones(3))
    Path("mine.json").write_text('{"thesis": 1}')
    Path("mine.csv").write_text("year,work\n1,2\n")
    before = {path: path.read_bytes() for path in Path().glob("mine.*")}
    shell.refuses("mine.", *words)
    assert before == {path: path.read_bytes() for path in before}


def test_two_payloads_of_which_one_is_empty(shell):
    for name, data in {"a": b"the first file", "b": b""}.items():
        Path(name).write_bytes(data)
        shell("transmit", f"{name}.npy", f"payload={name}", *LINK)
    np.save("both.npy", np.concatenate([np.load("a.npy"), np.load("b.npy")]))
    shell("receive", "both.npy", "payload=got.bin", *LINK)
    assert "more than one payload" in shell.err
    assert [Path(name).read_bytes() for name in ("got.bin", "got.2.bin")] == [b"the first file", b""]
