"""The commands in a page of the manual. `python samples.py PAGE...` runs them at tiny sizes, as CI does."""

import os
import re
import shlex
import sys
from importlib import import_module
from pathlib import Path

TINY = {"steps_per_epoch": 1, "trainer.max_epochs": 1, "epochs": 1, "validation_batches": 1, "data.batch_size": 6}


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", Path(page).read_text(encoding="utf-8"), re.DOTALL)


def commands(block):
    """The words after `otfs-torch` in each line."""
    lines = (shlex.split(line, comments=True) for line in block.replace("\\\n", "").splitlines())
    return [words[1:] for words in lines if words[:1] == ["otfs-torch"]]


def check_outcome(words, printed):
    """A command leaves the file that it was asked for, and `receive` gets the bits right."""
    for name in (name for word in words if word.startswith("out=") for name in word[4:].strip("[]").split(",")):
        assert Path(name).exists(), words
    for errors, bits in re.findall(r"^(\d+) bit errors in (\d+)", printed, re.MULTILINE):
        assert int(errors) <= 0.02 * int(bits), (words, printed)


def tiny(words):
    sizes = TINY | ({"frames": 6} if words[0] in ("simulate", "bench") else {"frames": 24, "integrate": 12})
    sizes |= {"frames": 220} if "site.npz" in words else {}  # Clutter is not learned from fewer than 200.
    return [f"{key}={sizes[key]}" if (key := word.partition("=")[0]) in sizes else word for word in words]


def printed_by(words):
    """Each command has a process of its own. It is forked, as imports take longer than most of these jobs."""
    sys.stdout.flush()
    reading, writing = os.pipe()
    if not (child := os.fork()):
        sys.stdout = os.fdopen(writing, "w")
        sys.argv = ["otfs-torch", *words]
        sys.exit(import_module("otfs_torch.cli").main())
    os.close(writing)
    with os.fdopen(reading) as output:
        printed = output.read()
    assert os.waitpid(child, 0)[1] == 0, words
    return printed


if __name__ == "__main__":
    import_module("torch").set_num_threads(1)  # OpenMP's threads do not survive a fork.
    for command in ("simulate", "train", "plot", "receive"):
        import_module(f"otfs_torch.commands.{command}")
    for page in sys.argv[1:]:
        names = {}
        for language, block in blocks(page):
            if language == "python":
                exec(block, names)
            for words in commands(block) if language == "sh" else ():
                print(printed := printed_by(tiny(words)), end="")
                check_outcome(words, printed)
