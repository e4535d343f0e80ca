"""A signal ends a command with one line and its own exit code, whatever code it finds running."""

import signal
import subprocess
import sys

import pytest

PROGRAM = """
import contextlib, signal, sys, time, types
from otfs_torch import cli

def send():
    signal.raise_signal({number})

def work():
    for _ in range(2000):
        time.sleep(0.01)

def swallowed():
    with contextlib.suppress(BaseException):
        send()
    work()

def in_a_finaliser():
    type("Freed", (), dict(__del__=lambda self: send()))()
    work()

def before_a_live_source_opens():
    from otfs_torch.pipelines.live import Live

    with Live.ended_by_signals(types.SimpleNamespace(backlog=None)):
        in_a_finaliser()

def made_another_error():
    try:
        send()
    except BaseException:
        raise RuntimeError("cannot go on") from None

def with_an_object_half_made():
    half_made = type("Freed", (), dict(__del__=lambda self: self.missing))()
    send()

def before_a_long_clean_up():
    try:
        send()
    finally:
        for _ in range(120):
            time.sleep(0.01)
        print("cleaned up")

cli._run = lambda *_: {case}()
sys.argv = ["otfs-torch", "layout"]
sys.exit(cli.main())
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "number", "printed"),
    [
        ("swallowed", signal.SIGTERM, ""),
        ("in_a_finaliser", signal.SIGINT, ""),
        ("before_a_live_source_opens", signal.SIGINT, ""),
        ("made_another_error", signal.SIGTERM, ""),
        ("with_an_object_half_made", signal.SIGINT, ""),
        ("before_a_long_clean_up", signal.SIGTERM, "cleaned up\n"),
    ],
)
def test_a_signal_ends_the_command(case, number, printed):
    program = PROGRAM.format(case=case, number=int(number))
    job = subprocess.run([sys.executable, "-P", "-c", program], capture_output=True, text=True, check=False)
    assert (job.returncode, job.stderr, job.stdout) == (128 + number, "otfs-torch: interrupted\n", printed)
