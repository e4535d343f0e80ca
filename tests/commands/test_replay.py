"""A run can be made again from what it saved, is locked while it runs, and claims no more than it saw."""

import csv
import json
import math
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from otfs_torch import Frame, RandomTargets, draw_frames, load_receiver
from otfs_torch.channel.paths import channel_energy, channel_error
from otfs_torch.experiments.tally import paired
from otfs_torch.support.files import locked
from otfs_torch.train import Loss, ReceiverModule, SimulatedFrames

RUN = ["simulate", "frames=3", "snr_db=8", "figures=[]"]


def first_row(folder):
    return next(csv.DictReader(Path(folder, "results.csv").read_text().splitlines()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        "receiver=lmmse hardware=sdr hardware.dc=null",
        "receiver=lmmse scenario=tdl_a frame=vehicular frame.guard=[4,5]",
        "link=ofdm_one_tap frame.band=one_sided",
        "receiver=sbl_ep receiver.name=mine +receiver.finish.Refit._target_=otfs_torch.stages.GainRefit",
        "receiver=unrolled receiver.finish.prune=null frame=spread objective={nmse_db:1}",
    ],
)
def test_any_saved_config_replays(settings, shell):
    shell(*RUN, *settings.split(), "out=first")
    shell("simulate", "--config", "first/.hydra/config.yaml", "out=second")
    first, second = (json.loads(Path(name, "progress.json").read_text())["config"] for name in ("first", "second"))
    assert first | {"out": "", "chosen": ""} == second | {"out": "", "chosen": ""}


@pytest.mark.slow
def test_what_is_typed_wins_over_a_saved_config(shell):
    shell(*RUN, "receiver=unrolled", "hardware=sdr", "out=first")
    shell("simulate", "--config", "first/.hydra/config.yaml", "receiver=lmmse", "hardware.dc=null", "out=second")
    config = json.loads(Path("second/progress.json").read_text())["config"]
    assert (config["receiver"]["name"], config["hardware"]["dc"]) == ("lmmse", None)
    assert "layer" not in config["receiver"]


def test_a_lock_is_never_removed_while_it_is_held(tmp_path, monkeypatch):
    release, present = FileLock.release, []
    monkeypatch.setattr(
        FileLock, "release", lambda *a, **k: (present.append((tmp_path / "x").exists()), release(*a, **k))
    )
    with locked(tmp_path / "x"):
        pass
    assert present[0]


def test_training_keeps_double_precision_off_a_device_without_it(monkeypatch):
    monkeypatch.setattr("otfs_torch.support.tensors.has_double", lambda device: False)
    monkeypatch.setenv("OTFS_TORCH_KERNELS", "0")
    frames = SimulatedFrames(Frame(), batch_size=3)
    module = ReceiverModule(load_receiver("unrolled", weights=None, layers=1), frames, Loss(residual=1))
    batch = frames.training(0, 0)
    module.loss(Frame(), *module._decode(batch))  # Constants are made on the CPU, and cast on their way.

    class OnlySingle(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            kinds = {leaf.dtype for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)}
            assert not kinds & {torch.float64, torch.complex128}, function
            return result

    with OnlySingle():
        assert module.loss(Frame(), *module._decode(batch)).isfinite()


@pytest.mark.slow
def test_a_run_has_a_median_and_counts_its_misfits(shell):
    shell("simulate", "receiver=two_step", "frames=101", "batch_size=20", "snr_db=25", "figures=[]", "out=run")
    sent, row = draw_frames(Frame(), RandomTargets(), 25, 101), first_row("run")
    estimate = load_receiver("two_step")(sent.samples, sent.noise_var)
    nmse = channel_error(Frame(), sent.paths, estimate.channel) / channel_energy(Frame(), sent.paths)
    assert float(row["median_nmse_db"]) == pytest.approx(10 * math.log10(nmse.median()), abs=0.5)
    assert 0 < float(row["misfit_rate"]) == pytest.approx(1 - estimate.fits.double().mean())


def test_a_receiver_without_errors_gets_an_upper_limit():
    none, some = ([{"bit_errors": 3 * n, "frame_errors": n}] * 5 for n in (0, 2))
    assert paired(none, some, "ber") == pytest.approx((0, 0, 0.369))


def test_only_real_receivers_are_offered(shell):
    shell.refuses("choose from diffuse, ep_csi", "simulate", "receiver=nonsense")
