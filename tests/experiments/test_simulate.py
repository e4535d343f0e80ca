import csv
import json
import subprocess
import sys
import time
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

from otfs_torch.experiments.results import gather
from otfs_torch.experiments.tally import COUNTS
from otfs_torch.plots.curves import FIGURES
from otfs_torch.receivers import receiver_names

SWEEP = ["receiver=lmmse,tuned", "snr_db=[5,10]", "frames=50", "batch_size=10", "figures=[ber]"]


def options(group):
    return sorted(path.stem for path in Path(str(files("otfs_torch.conf")), group).glob("[a-z]*.yaml"))


def rows(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def counts(path):
    return sorted([row[key] for key in ("receiver", "snr_db", *COUNTS)] for row in rows(path))


def command(*words):
    return [sys.executable, "-m", "otfs_torch", "simulate", *words]


@pytest.mark.slow
def test_simulate_writes_table_and_plot(shell):
    assert "BER" in shell("simulate", "receiver=lmmse", "snr_db=[0,10]", "frames=30", "seed=4", "out=run")
    first, second = rows("run/results.csv")
    assert (first["receiver"], first["frames"], first["bits"], first["seed"]) == ("lmmse", "30", "3900", "4")
    assert float(first["ber"]) == int(first["bit_errors"]) / 3900 > float(second["ber"])
    assert float(first["ber_low"]) < float(first["ber"]) < float(first["ber_high"])
    assert float(first["ebn0_db"]) == pytest.approx(-0.0673, abs=1e-3)
    assert Path("run/ber.png").stat().st_size
    assert Path("run/ber.pdf").stat().st_size
    shell("simulate", "receiver=lmmse", "snr_db=[0,10]", "frames=30", "seed=4", "batch_size=7", "out=other")
    assert counts("other/results.csv") == counts("run/results.csv")
    shell.refuses("another seed", "simulate", "receiver=lmmse", "out=run")


@pytest.mark.slow
def test_launchers_and_shards_give_identical_counts(shell):
    shell("simulate", "-m", *SWEEP, "out=basic", "baseline=lmmse")
    assert len(counts("basic/summary.csv")) == 4
    assert all(float(row["ber_ratio_high"]) < 1 for row in rows("basic/paired.csv"))
    shell("simulate", "-m", *SWEEP, "shards=3", "shard=0,1,2", "out=shards")
    assert counts("shards/summary.csv") == counts("basic/summary.csv")
    for launcher, extra in (("joblib", ["hydra.launcher.n_jobs=2", "shards=2", "shard=0,1"]), ("submitit_local", [])):
        subprocess.run(command("-m", *SWEEP, f"hydra/launcher={launcher}", f"out={launcher}", *extra), check=True)
        assert counts(f"{launcher}/summary.csv") == counts("basic/summary.csv")


@pytest.mark.slow
def test_a_sweep_without_figures_still_reports(shell):
    assert "BER" in shell("simulate", "-m", "receiver=lmmse", "frames=2", "figures=[]", "out=run")
    assert len(rows("run/summary.csv")) == 3
    assert not list(Path("run").glob("*.png"))


@pytest.mark.slow
def test_slurm_config_composes(shell):
    assert "SlurmLauncher" in shell("simulate", "hydra/launcher=slurm", "--cfg", "hydra")


@pytest.mark.slow
def test_a_killed_sweep_resumes(shell):
    sweep = ["-m", "receiver=lmmse,tuned", "snr_db=10", "frames=200", "batch_size=10", "figures=[ber]"]
    with subprocess.Popen(command(*sweep, "out=killed")) as process:
        while process.poll() is None and not Path("killed/1/progress.json").exists():
            time.sleep(0.01)
        process.kill()
    before = json.loads(Path("killed/1/progress.json").read_text())["batches"]["10.0"]
    assert 0 < len(before) < 20
    shell("plot", "killed")
    assert "unfinished" in shell.err
    shell("simulate", *sweep, "out=killed")
    shell("simulate", *sweep, "out=whole")
    assert counts("killed/summary.csv") == counts("whole/summary.csv")
    after = json.loads(Path("killed/1/progress.json").read_text())["batches"]["10.0"]
    assert all(after[key] == batch for key, batch in before.items())  # Times included, so none was run again.


@pytest.mark.slow
def test_target_errors_stops_alike_with_shards(shell):
    run = [
        "simulate",
        "receiver=lmmse",
        "snr_db=5",
        "frames=200",
        "batch_size=10",
        "target_errors=300",
        "figures=[ber]",
    ]
    shell(*run, "out=one")
    shell(*run, "-m", "shards=2", "shard=0,1", "out=two")
    (row,) = rows("one/results.csv")
    assert int(row["frames"]) < 200
    assert int(row["bit_errors"]) >= 300
    assert counts("two/summary.csv") == counts("one/results.csv")


@pytest.mark.slow
def test_a_point_without_errors_is_marked_below_every_other(shell):
    shell("simulate", "receiver=ep_csi", "snr_db=[0,60]", "frames=10", "out=run", "figures=[]")
    panel = FIGURES["ber"](gather(Path("run"))).axes[0]
    panel.figure.draw_without_rendering()
    drawn = {line.get_marker(): list(line.get_ydata()) for line in panel.lines}
    heights = {line.get_marker(): line.get_transform().transform(line.get_xydata())[0, 1] for line in panel.lines}
    assert heights["v"] < heights["o"]
    assert float(rows("run/results.csv")[1]["ber_high"]) > 0
    assert all(0 not in values for values in drawn.values())


@pytest.mark.slow
def test_a_bound_that_is_told_the_paths_has_no_sensing_figures(shell):
    shell("simulate", "-m", *SWEEP[1:], "receiver=tuned,lmmse_csi", "baseline=lmmse_csi", "out=run")
    assert {(row["receiver"], bool(row["nmse_db"])) for row in rows("run/summary.csv")} == {
        ("tuned", True),
        ("lmmse_csi", False),
    }
    assert all(row["ber_ratio"] and not row["nmse_ratio"] for row in rows("run/paired.csv"))


@pytest.mark.slow
@pytest.mark.parametrize("name", receiver_names())
def test_every_receiver_config_runs(name, shell):
    short = ["receiver.layers=2", "receiver.layer.prox.max_steps=9"] if "paper" in name or name == "ordinary" else []
    short += ["frame=ofdm"] * (name == "one_tap")
    shell("simulate", f"receiver={name}", "snr_db=20", "frames=2", "figures=[]", "out=run", *short)
    assert float(rows("run/results.csv")[0]["ber"]) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("name", options("scenario"))
def test_every_scenario_config_runs(name, shell):
    Path("paths.csv").write_text("gain_re,gain_im,delay_s,doppler_hz\n1e-6,0,1e-6,300\n")
    extra = ["scenario.path=paths.csv", "scenario.normalise=true"] if name == "table" else []
    np.savez("cir.npz", a=np.ones((1, 1, 1), complex), tau=np.full((1, 1), 1e-6))
    extra += ["scenario.path=cir.npz"] * (name == "cir")
    shell(
        "simulate",
        "receiver=turbo",
        "frame=sdr",
        f"scenario={name}",
        "snr_db=30",
        "frames=3",
        "figures=[]",
        "out=run",
        *extra,
    )
    assert float(rows("run/results.csv")[0]["ber"]) < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*declarative_base")  # Optuna's use of SQLAlchemy.
@pytest.mark.parametrize("name", options("experiment"))
def test_every_experiment_config_runs(name, shell):
    # A few layers do for the iterating receivers. The shipped weights need theirs.
    extra = {
        "tune": ["hydra.sweeper.n_trials=2"],
        "receivers": ["receiver=lmmse,turbo"],
        "baselines": ["receiver=mp,turbo"],
        "frames": ["receiver=neural,ep_csi"],
        "speed": ["scenario.speed=2,30"],
        "interference": ["receiver=robust_fixed,robust"],
        "memory": ["sequence=2", "batch_size=2"],
        "prox": ["receiver=diffuse,ep_csi"],
        "inner_iterations": ["receiver.layers=2", "receiver.layer.penalty.growth=1.1"],
        "learning": ["receiver=unrolled,untrained", "scenario=three_close"],
    }.get(name, ["++receiver.layers=2"])
    shell("simulate", f"experiment={name}", "frames=2", "snr_db=[15]", "out=run", *extra)
    assert list(Path("run").glob("optimization_results.yaml" if name == "tune" else "*.png"))


@pytest.mark.slow
def test_a_channel_outside_the_window_warns(shell):
    run = ["simulate", "receiver=lmmse", "scenario=eva", "scenario.speed=60", "frames=20", "figures=[]", "snr_db=10"]
    shell(*run, "out=narrow")
    assert "outside the search window" in shell.err
    shell(*run, "out=fitted", "frame.max_delay_s=2.6e-6", "frame.max_doppler_hz=4900")
    assert not shell.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("receiver=best", "unknown receiver 'best'"),
        ("frame.guard=[9,9]", "does not fit"),
        ("scenario.separation=40", "separation"),
        ("frame.modulation=16qam", "needs PSK"),
        ("frames=0", "frames must be"),
        ("snr_db=loud", "finite number"),
        ("fames=3", "unknown setting fames"),
        ("frames", "cannot read the setting"),
        ("receiver=lmmse,paper", "Ambiguous"),
        ("scenario=table", "scenario.path"),
        ("device=abacus", "cannot be used"),
        ("precision=half", "unknown precision"),
        ("shard=2", "shard must be"),
        ("figures=[pie]", "unknown figure"),
        ("+receiver.layer.prox.colour=1", "colour"),
    ],
)
def test_bad_settings_get_one_line(setting, cause, shell):
    shell.refuses(cause, "simulate", setting)


SETTINGS = "# Gr\xf6\xdfe\nreceiver: lmmse\nframe:\n  M: 9\n  modulation: bpsk\nsnr_db: [2.5]\nframes: 5\nfigures: []\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    "saved",
    [
        SETTINGS.encode("utf-8-sig"),
        SETTINGS.replace("\n", "\r\n\r\n").encode("utf-16"),
        SETTINGS.upper().encode(),
        ("My first run\n" + SETTINGS.replace("  ", "\t")).encode(),
    ],
)
def test_settings_file_however_saved(saved, shell):
    Path("run.yaml").write_bytes(saved)
    shell("simulate", "--config", "run.yaml", "frames=4", "out=file")
    shell(
        "simulate",
        "receiver=lmmse",
        "frame.M=9",
        "frame.modulation=bpsk",
        "snr_db=2.5",
        "frames=4",
        "figures=[]",
        "out=typed",
    )
    assert counts("file/results.csv") == counts("typed/results.csv")


@pytest.mark.parametrize(
    ("text", "cause"), [("snr_db: 2,5", "write 2.5 or [2,5]"), ("seed: 1\nSeed: 2", "twice"), ("a: [1\nb: 2", "line 2")]
)
def test_unclear_settings_files_are_refused(text, cause, shell):
    Path("run.yaml").write_text(text)
    shell.refuses(cause, "simulate", "--config", "run.yaml")


@pytest.mark.slow
def test_a_users_config_group_in_utf16(shell):
    Path("mine/receiver").mkdir(parents=True)
    Path("mine/receiver/short.yaml").write_text("defaults: [tuned, _self_]\nname: short\nlayers: 2\n", "utf-16")
    shell("simulate", "--config-dir", "mine", "receiver=short", "frames=2", "figures=[]", "out=run")
    assert rows("run/results.csv")[0]["iterations_per_frame"] == "2.0"


@pytest.mark.slow
def test_bench_reports_time_beside_accuracy(shell):
    settings = ["receivers=[unrolled]", "frame.M=9", "frames=8", "reference_frames=0", "threads=1", "out=b.csv"]
    assert "dense solves" in shell("bench", *settings)
    assert "otfs-torch: warning: unrolled_qpsk.safetensors was trained on another frame" in shell.err
    solve, row, training = rows("b.csv")
    assert float(training["frames_per_s"]) == pytest.approx(1e3 / float(training["ms_per_frame"]))
    assert float(row["dense_solves"]) == pytest.approx(float(row["ms_per_frame"]) / float(solve["ms_per_frame"]))
    assert float(row["ber"]) < 0.05
