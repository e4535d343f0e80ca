"""What a user typed or saved is used, refused or warned about."""

import csv
import io
import math
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml

from otfs_torch import InputError, load_receiver
from otfs_torch.cli import main
from otfs_torch.commands.train import placement
from otfs_torch.config import build_frame
from otfs_torch.errors import MismatchWarning
from otfs_torch.experiments.progress import Progress
from otfs_torch.train import SimulatedFrames

RUN = ["simulate", "receiver=lmmse", "snr_db=10", "frames=2", "figures=[]"]
TRAIN = ["train", "receiver.layers=2", "data.batch_size=6", "steps_per_epoch=4", "validation_batches=1"]
TABLE = "gain_re,gain_im,delay_s,doppler_hz"


def first_row(path):
    return next(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([*RUN, "+snr=5"], "did you mean snr_db"),
        ([*RUN, "+sead=3"], "did you mean seed"),
        ([*RUN, "+modulation=bpsk"], "did you mean frame.modulation"),
        ([*RUN, "+frame.gaurd=[1,1]"], "did you mean frame.guard"),
        ([*RUN, "receiver=tuned", "+receiver.finish.reift=null"], "did you mean finish.refit"),
        (["receive", "x.npy", "+synch=true"], "did you mean sync"),
        ([*TRAIN, "+loss.bit=1"], "did you mean loss.bits"),
        ([*TRAIN, "+trainer.max_epoch=1"], "did you mean trainer.max_epochs"),
        ([*TRAIN, "trainer.max_epochs=many"], "trainer.max_epochs must be"),
        ([*TRAIN, "data.batch_size=100000000"], "data.batch_size must be"),
        ([*TRAIN, "receiver.layers=100000000"], "layers must be"),
        ([*RUN, "snr_db=0,10"], "snr_db=[0,10]"),
        ([*RUN, "snr_db=0:5:20"], "snr_db=[0,5,10,15,20]"),
        ([*RUN, "cache=true"], "cache takes one path"),
        ([*RUN, "label=[a,b]"], "label takes one"),
        ([*RUN, "objective.ber=x"], "objective.ber must be"),
        ([*RUN, "objective={nmse:1}"], "objective.nmse_db"),
        ([*RUN, "-m", "baseline=lmse"], "baseline=lmse is none of lmmse"),
        ([*RUN, "-m", "baseline=lmse", "label=mine"], "baseline=lmse is none of mine"),
        ([*RUN, "device=mps"], "precision=single"),
        ([*RUN, "receiver.start.lmmse._target_=my_stage.Shrunk"], "No module named 'my_stage'"),
    ],
)
def test_refusals_name_the_cause(words, cause, shell):
    shell.refuses(cause, *words)


@pytest.mark.slow
def test_a_key_near_nothing_is_warned_about_unless_another_refers_to_it(shell):
    shell(*RUN, "+zzz=1")
    assert "nothing reads the setting zzz" in shell.err
    shell(*RUN, "+snr=7", "snr_db=${snr}", "experiment=null", "out=run")
    assert (shell.err, first_row("run/results.csv")["snr_db"]) == ("", "7.0")


def test_dropping_a_stage_that_is_not_there():
    with pytest.raises(InputError, match=r"finish\.refit"):
        load_receiver("tuned", **{"finish.reift": None})
    with pytest.warns(MismatchWarning, match="nothing reads"):
        load_receiver("tuned", **{"finish.zzz": None})


@pytest.mark.parametrize("line", ["seed = 4", "seed=4", "seed 4", '"seed" = 4'])
@pytest.mark.parametrize("rest", ["", "\nframes: 2"])
def test_a_setting_is_never_taken_for_a_title(line, rest, shell):
    Path("run.yaml").write_text(line + rest)
    shell.refuses("write `seed: 4`", "simulate", "--config", "run.yaml")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["1.50", "2024_01", "r\xe9sultats (2)", r"C:\runs\new", "a,b", "1e3"])
def test_a_path_is_text(name, shell):
    shell(*RUN, f"out={name}", f"cache={name}_cache")
    assert Path(name, "results.csv").exists()
    assert list(Path(f"{name}_cache").glob("*.json"))
    Path("run.yaml").write_text(f"cache: {name}\nout: other", encoding="utf-8")
    shell(*RUN, "--config", "run.yaml")
    assert len(list(Path(name).glob("*.json"))) == 2


@pytest.mark.slow
def test_the_home_folder(shell, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    shell(*RUN, "out=~/run")
    shell("transmit", "out=~/t.npy")
    shell("receive", "~/t.npy", "out=[~/r.json,~/\xe9.csv]")
    assert {"run", "t.npy", "r.json", "\xe9.csv"} <= {path.name for path in Path("home").iterdir()}


@pytest.mark.slow
def test_a_typed_guard_wins_over_a_derived_one(shell):
    shell(*RUN, "frame=vehicular", "frame.guard=[3,4]", "frame.delay_window=[-1,3]", "out=run")
    frame = build_frame(Progress.load(Path("run/progress.json")).config["frame"])
    assert (frame.guard, frame.delay_window) == ((3, 4), (-1, 3))
    assert frame.doppler_window[1] == pytest.approx(815 / 312.5 + 0.5)


@pytest.mark.slow
def test_an_objective_replaces_the_one_before(shell):
    for before in ([], ["experiment=tune"]):
        config = yaml.safe_load(shell("simulate", *before, "objective={nmse_db:1}", "--cfg", "job"))
        assert config["objective"] == {"nmse_db": 1}


def test_a_devices_index_reaches_lightning():
    assert placement(torch.device("cuda:1"), {"devices": 1}) == {"accelerator": "cuda", "devices": [1]}


@pytest.mark.slow
def test_training_takes_the_frame_of_its_file(shell):
    shell("transmit", "t.sigmf-meta", "frame=sdr", "frame.M=9")
    shell(*TRAIN, "data.file=t.sigmf-meta", "loss={bits:0,channel:0,residual:1}", "trainer.max_epochs=1", "out=run")
    assert torch.load("run/last.ckpt")["otfs_torch_frame"]["M"] == 9


@pytest.mark.slow
def test_accumulated_batches_differ(shell, monkeypatch):
    steps, draw = [], SimulatedFrames.training
    monkeypatch.setattr(SimulatedFrames, "training", lambda *given: (steps.append(given[1]), draw(*given))[1])
    shell(*TRAIN, "trainer.max_epochs=2", "+trainer.accumulate_grad_batches=2")
    assert steps == list(range(8))


def test_ebn0_charges_the_pilot(shell):
    shell(*RUN, "frame.pilot_amplitude=20", "out=run")
    assert float(first_row("run/results.csv")["ebn0_db"]) == pytest.approx(10 + 10 * math.log10((65 + 400) / 130))


@pytest.mark.slow
def test_a_sweep_reports_to_a_windows_console(shell, monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert main([*RUN, "-m", "scenario.separation=2,4", "out=run"]) == 0
    assert b"wrote" in console.buffer.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize(("label", "cell"), [("@SUM(A1)", "'@SUM(A1)"), (r"$\bad$ \ 5$", r"$\bad$ \ 5$")])
def test_a_label_stays_text(label, cell, shell):
    shell(*RUN, f"label={label}", "figures=[ber,example]", "out=run")
    assert first_row("run/results.csv")["receiver"] == cell


@pytest.mark.slow
def test_a_tables_surprises_are_named(shell):
    run = [*RUN, "scenario=table", "scenario.path=t.csv"]
    Path("t.csv").write_text(f"channel_id,{TABLE}\n1,1,0,0,0\n2,0,1,0,0\n3,1,0,9e-5,0\n")
    shell(*run, "out=run")
    assert first_row("run/results.csv")["targets"] == "2"
    assert "outside the search window" in shell.err
    Path("t.csv").write_text(f"drop,{TABLE}\n1,5e-5,0,0,0\n")
    shell(*run)
    assert "scenario.normalise=true" in shell.err
    assert "all rows are one channel" in shell.err


def test_a_weak_pilot_is_warned_about(shell):
    shell(*RUN, "receiver=unrolled", "frame.pilot_amplitude=1", "frames=20", "snr_db=20")
    assert "does not fit" in shell.err


@pytest.mark.slow
def test_a_failed_submitit_job_gives_its_reason(shell):
    words = [*RUN, "-m", "hydra/launcher=submitit_local", "receiver.start.lmmse._target_=my_stage.Shrunk"]
    run = subprocess.run([sys.executable, "-m", "otfs_torch", *words], capture_output=True, text=True)
    assert run.returncode == 1
    assert "No module named 'my_stage'" in run.stderr.splitlines()[-1]
    assert "Traceback" not in run.stderr


def test_a_slurm_job_is_queued_again_at_its_time_limit(shell):
    launcher = yaml.safe_load(shell("simulate", "hydra/launcher=slurm", "--cfg", "hydra"))["hydra"]["launcher"]
    assert launcher["max_num_timeout"] > 0


def test_a_typed_preset_that_the_file_replaces_is_warned_about(shell):
    shell("transmit", "t.sigmf-meta", "frame=sdr", "frames=1")
    shell("receive", "t.sigmf-meta", "frame=vehicular")
    assert "another frame than the preset" in shell.err
