"""Lightning's features work as Lightning documents them."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import StochasticWeightAveraging
from lightning.pytorch.plugins.environments import LightningEnvironment
from safetensors.torch import load_file
from torch.optim import lr_scheduler

import otfs_torch as ot
from otfs_torch.train import ReceiverModule, SimulatedFrames, fit

pytestmark = pytest.mark.slow
ALWAYS_FALLS = partial(lr_scheduler.ReduceLROnPlateau, factor=0.5, patience=0, threshold=1e9, threshold_mode="abs")
TINY = "steps_per_epoch=1", "trainer.max_epochs=1", "validation_batches=1", "data.batch_size=3"
LAZY = """
import torch

class Stage(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.factor = torch.nn.Parameter(torch.ones(()))

    def forward(self, state):
        from lazy_helper import ONE
        return state.replace(llr=state.llr * self.factor * ONE)
"""


def trained(folder, recipe=None, **options):
    receiver = ot.load_receiver("unrolled", weights=None, layers=2)
    frames = SimulatedFrames(receiver.frame, batch_size=3)
    module = ReceiverModule(receiver, frames, steps_per_epoch=2, validation_batches=1, **recipe or {})
    fit(module, folder, enable_progress_bar=False, **options)
    return module


def rate_of(module):
    return module.trainer.optimizers[0].param_groups[0]["lr"]


def test_a_plateau_resumes_and_waits_for_validation(tmp_path):
    trained(tmp_path / "a", {"scheduler": ALWAYS_FALLS}, max_epochs=1)
    assert rate_of(trained(tmp_path / "a", {"scheduler": ALWAYS_FALLS}, max_epochs=3)) == 0.01 / 4
    assert (
        rate_of(trained(tmp_path / "b", {"scheduler": ALWAYS_FALLS}, max_epochs=4, check_val_every_n_epoch=2)) == 0.005
    )


def test_the_averaged_weights_are_written(tmp_path):
    module = trained(tmp_path, max_epochs=4, callbacks=[averaging := StochasticWeightAveraging(0.05, 1)])
    written, average = load_file(tmp_path / "weights.safetensors"), averaging._average_model.receiver.state_dict()
    torch.testing.assert_close(written, dict(average))
    assert not torch.equal(
        *(
            side[next(iter(written))]
            for side in (written, {k[9:]: v for k, v in torch.load(tmp_path / "last.ckpt")["state_dict"].items()})
        )
    )
    assert module.trainer.current_epoch == 4


def test_lbfgs_resumes(tmp_path):
    for epochs in (1, 2):
        module = trained(tmp_path, {"optimizer": partial(torch.optim.LBFGS, lr=0.1, max_iter=2)}, max_epochs=epochs)
    assert module.global_step == 4


def test_a_run_may_end_by_the_clock_and_have_plugins(tmp_path):
    module = trained(tmp_path, max_epochs=-1, max_time={"seconds": 1}, plugins=[LightningEnvironment()])
    assert rate_of(module) == 0.01
    assert (tmp_path / "weights.safetensors").exists()


def test_one_cycle_takes_all_its_steps(tmp_path):
    module = trained(tmp_path, {"scheduler": partial(lr_scheduler.OneCycleLR, max_lr=0.1, total_steps=4)}, max_epochs=2)
    assert module.lr_schedulers().last_epoch == 4
    with pytest.raises(ot.InputError, match="ends after 3 steps"):
        trained(
            tmp_path / "b", {"scheduler": partial(lr_scheduler.OneCycleLR, max_lr=0.1, total_steps=3)}, max_epochs=2
        )


@pytest.mark.parametrize(
    "more", [["hydra.job.chdir=true"], ["trainer.devices=2", "+trainer.strategy=ddp_spawn"]], ids=["chdir", "spawn"]
)
def test_a_users_modules_are_found_late_and_elsewhere(more, tmp_path):
    (tmp_path / "lazy_stage.py").write_text(LAZY)
    (tmp_path / "lazy_helper.py").write_text("ONE = 1")
    words = "train", *TINY, "receiver.layers=1", "+receiver.finish.mine._target_=lazy_stage.Stage", "out=run", *more
    done = subprocess.run(
        [sys.executable, "-P", "-m", "otfs_torch", *words], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    receiver = ot.load_receiver(Path(tmp_path, "run/receiver.yaml"))
    assert receiver.finish.mine.factor != 1
    assert receiver(ot.draw_frames(receiver.frame, ot.RandomTargets(), 20, 1).samples).llr.any()
