"""The commands in a page of the manual. `python samples.py PAGE...` runs them at tiny sizes, as CI does."""

import re
import shlex
import subprocess
import sys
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


if __name__ == "__main__":
    for page in sys.argv[1:]:
        names = {}
        for language, block in blocks(page):
            if language == "python":
                exec(block, names)
            for words in commands(block) if language == "sh" else ():
                printed = subprocess.run(["otfs-torch", *tiny(words)], check=True, stdout=subprocess.PIPE, text=True)
                print(printed.stdout, end="")
                check_outcome(words, printed.stdout)
