"""One training run in a folder: logs, checkpoints, resuming and the weights."""

import pickle
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO

from otfs_torch.errors import InputError
from otfs_torch.files import atomic
from otfs_torch.receivers import save_weights
from otfs_torch.train.module import ReceiverModule

CHECKPOINT, WEIGHTS = "last.ckpt", "weights.safetensors"
_TRAINER: dict[str, Any] = {
    "accelerator": "cpu",
    "max_epochs": 1,
    "gradient_clip_val": 0.2,
    "enable_model_summary": False,
}


class _SafeCheckpoints(TorchCheckpointIO):
    """Atomic to write, and never unpickled."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic(path) as scratch:
            torch.save(checkpoint, scratch)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        try:
            return dict(torch.load(path, map_location="cpu", weights_only=True))
        except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError, IndexError, TypeError, ValueError):
            raise InputError(f"{path} is damaged, or holds more than tensors: remove it to start again") from None


class _SaveEachEpoch(Checkpoint):
    def __init__(self, folder: Path, command: str) -> None:
        self.folder, self.command = folder, command

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if trainer.is_global_zero and isinstance(module, ReceiverModule):
            save_weights(module.receiver, self.folder / WEIGHTS, self.command)
        trainer.save_checkpoint(self.folder / CHECKPOINT, weights_only=False)


def fit(
    module: ReceiverModule, folder: str | Path, tensorboard: bool = False, command: str = "", **options: Any
) -> Path:
    """Train, resuming from the folder's checkpoint if it has one, and return the path of the weights.

    Args:
        tensorboard: log there as well as to CSV.
        command: recorded in the weights.
        options: for `lightning.Trainer`, such as `max_epochs`.
    """
    folder = Path(folder)
    loggers: list[Logger] = [CSVLogger(folder, name="csv")]
    if tensorboard:
        try:
            loggers.append(TensorBoardLogger(folder, name="tensorboard"))
        except ModuleNotFoundError:
            raise InputError("tensorboard=true needs the tensorboard package: pip install tensorboard") from None
    options = _TRAINER | options
    callbacks = [_SaveEachEpoch(folder, command), *options.pop("callbacks", [])]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(does not have many workers|smaller than the logging interval)")
        warnings.filterwarnings("ignore", ".*LeafSpec")  # Lightning's own use of a deprecated torch class.
        trainer = lightning.Trainer(
            logger=loggers,
            callbacks=callbacks,
            plugins=[_SafeCheckpoints()],
            default_root_dir=folder,
            use_distributed_sampler=False,
            **options,
        )
        trainer.fit(module, ckpt_path=folder / CHECKPOINT if (folder / CHECKPOINT).exists() else None)
    return folder / WEIGHTS
