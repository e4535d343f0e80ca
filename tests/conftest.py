import gc
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from otfs_torch import Frame
from otfs_torch.cli import _GC_THRESHOLD, main
from otfs_torch.support.threads import keep_freed_memory

ROOT = Path(__file__).parents[1]
sys.path += [str(ROOT / "examples"), str(ROOT / "tests")]
torch.set_num_threads(1)  # The tests run in two processes.

# A background job or nohup ignores these, and the commands that the tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)

# As the command does in a process of its own.
keep_freed_memory()
gc.set_threshold(_GC_THRESHOLD)


def pytest_collection_finish():
    """The modules live as long as the process, so the garbage collector need not visit them again."""
    gc.freeze()


@pytest.fixture(scope="session")
def data():
    return ROOT / "tests" / "data"


@pytest.fixture(scope="session")
def arrays(data):
    def load(name):
        with np.load(data / f"{name}.npz") as file:
            return {key: torch.from_numpy(file[key]) for key in file}

    return load


@pytest.fixture(scope="session")
def golden(arrays):
    return arrays("golden")


@pytest.fixture
def frame():
    return Frame()


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


class Shell:
    """Runs `otfs-torch` in an empty folder. `err` holds what the last command wrote to stderr."""

    def __init__(self, capsys):
        self.capsys, self.err = capsys, ""

    def _run(self, words):
        self.capsys.readouterr()
        code = main([str(word) for word in words])
        out, self.err = self.capsys.readouterr()
        return code, out

    def __call__(self, *words):
        code, out = self._run(words)
        assert code == 0, self.err
        return out

    def refuses(self, cause, *words):
        code, _ = self._run(words)
        lines = [line for line in self.err.splitlines() if not line.startswith("otfs-torch: warning")]
        assert code == 1
        assert len(lines) == 1, self.err
        assert lines[0].startswith("otfs-torch: error: ")
        assert cause in lines[0]


@pytest.fixture
def shell(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Shell(capsys)
