"""A file that carries settings names no code and no other file."""

import json
import random
from pathlib import Path

import pytest
from safetensors.torch import save_file

from otfs_torch import Frame, InputError, load_receiver

CALLED = []
STAGES = [f"otfs_torch.stages.{name}" for name in ("Modulation", "ChannelStep", "Fista", "LearnedDistortion")]
KEYS = ["layout", "transmitter", "momentum", "data", "pilot", "name", "_args_", "_partial_", "_target_", "a.b", ""]


def marker(*_, **__):
    CALLED.append(True)


def stored(config, receiver="turbo"):
    header = {"format": 1, "receiver": receiver, "config": config, "frame": Frame().settings()}
    save_file({}, "w.safetensors", {"otfs_torch": json.dumps(header)})
    return "w.safetensors"


def random_part(rng, depth):
    if not depth or rng.random() < 0.2:
        return rng.choice([None, 0.5, "${oc.env:HOME}", {"_target_": f"{__name__}.marker"}])
    if rng.random() < 0.15:
        return [random_part(rng, depth - 1)]
    target = {"_target_": rng.choice([*STAGES, f"{__name__}.marker"])} if rng.random() < 0.7 else {}
    return target | {key: random_part(rng, depth - 1) for key in rng.sample(KEYS, rng.randrange(3))}


def test_a_stage_named_layout_is_not_called(shell, data):
    path = stored(
        {"start": {"layout": {"_target_": "pathlib.Path.touch", "_args_": ["marker"], "data": 1, "pilot": 1}}}
    )
    shell.refuses("a part of its own", "receive", data / "two_targets.npz", f"receiver={path}")
    assert not Path("marker").exists()


@pytest.mark.slow
def test_no_nesting_reaches_other_code_or_hydra(shell, monkeypatch):
    monkeypatch.setattr("hydra.utils.instantiate", marker)
    rng, built = random.Random(0), 0
    for _ in range(600):
        top, name = rng.choice(["start", "layer", "finish", "stop", "layout", "name", "learn"]), rng.choice(KEYS)
        part = random_part(rng, 3)
        try:
            built += bool(load_receiver(stored({top: {name: part} if rng.random() < 0.8 else part})))
        except InputError:
            continue
    assert built > 10
    assert not CALLED


def test_a_header_cannot_name_another_file(shell):
    Path("mine.yaml").write_text(f"start: {{own: {{_target_: {__name__}.marker}}}}")
    with pytest.raises(InputError, match="unknown receiver"):
        load_receiver(stored({}, "mine.yaml"))


@pytest.mark.slow
def test_progress_cannot_name_a_layout_file(shell):
    shell("simulate", "receiver=lmmse", "frames=2", "figures=[]", "out=run")
    progress = json.loads(Path("run/progress.json").read_text())
    progress["config"]["frame"]["layout"] = "other.npz"
    Path("run/progress.json").write_text(json.dumps(progress))
    shell.refuses("neither a known name nor written out", "plot", "run")
