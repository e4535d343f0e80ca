"""One training run in a folder: logs, checkpoints, resuming and the weights."""

import inspect
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.utilities import rank_zero_only
from safetensors.torch import load_file, save

from otfs_torch.errors import InputError, Interrupted, check_keys, whole
from otfs_torch.receivers import Receiver, save_weights
from otfs_torch.receivers.stored.migration import is_before
from otfs_torch.receivers.stored.weights import read_header
from otfs_torch.support.files import atomic, check_output, claimed, guarding_inputs
from otfs_torch.support.threads import own_threads, using_threads
from otfs_torch.train.checkpoints import SafeCheckpoints, version_of
from otfs_torch.train.module import ReceiverModule

CHECKPOINT = "last.ckpt"
WEIGHTS = "weights.safetensors"
LAYOUT = "layout.npz"
LINK = "link.safetensors"
ADAPTED = {"adapted": True}  # In place of a record of the training.
_TRAINER: dict[str, Any] = {
    "accelerator": "cpu",
    "max_epochs": 1,
    "gradient_clip_val": 0.2,
    "enable_model_summary": False,
}


class _SaveEachEpoch(Checkpoint):
    def __init__(self, folder: Path, command: str) -> None:
        self.folder = folder
        self.command = command

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self.on_train_end(trainer, module)
        trainer.save_checkpoint(self.folder / CHECKPOINT, weights_only=False)

    def on_train_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        """Other callbacks may set the weights after the last epoch, as averaging does."""
        if trainer.is_global_zero and isinstance(module, ReceiverModule) and not module.adapts:  # That judges first.
            self._write_results(module)

    @torch.no_grad()
    def _write_results(self, module: ReceiverModule) -> None:
        receiver = module.receiver
        if module.learned_frame:
            module.learned_frame.save(self.folder / LAYOUT)
            receiver = receiver.variant(frame=module.learned_frame())
        if module.link:
            with atomic(self.folder / LINK) as scratch:
                scratch.write_bytes(save({k: v.contiguous().clone() for k, v in module.link.state_dict().items()}))
        save_weights(receiver, self.folder / WEIGHTS, self.command, module.training_record())


def listed(given: Any) -> list[Any]:
    """Lightning's objects, which a config may give as one, as a list or by name."""
    if given is None or (isinstance(given, bool) and given):
        return []
    return list(given.values()) if isinstance(given, dict) else given if isinstance(given, list) else [given]


def _check_results(module: ReceiverModule, folder: Path) -> None:
    """Refuse to replace a file that no earlier part of this run has written."""
    for name, part in ((LAYOUT, module.learned_frame), (LINK, module.link)):
        if part and check_output(folder / name).exists() and not (folder / CHECKPOINT).exists():
            raise InputError(f"{folder / name} exists, and would be overwritten: choose another folder with out=")
    if module.link and (folder / CHECKPOINT).exists():
        begun = SafeCheckpoints().load_checkpoint(folder / CHECKPOINT)
        if is_before(version_of(begun), 0, 5):  # Those releases left the link as it was.
            module.link = None


@contextmanager
def _process_left_alone() -> Iterator[None]:
    """Lightning changes signal handlers, and under DDP the threads unless OMP_NUM_THREADS is set."""
    log = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    given = "OMP_NUM_THREADS" in os.environ
    level = log.level
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    log.setLevel(logging.WARNING)
    os.environ.setdefault("OMP_NUM_THREADS", str(own_threads()))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(does not have many workers|smaller than the logging interval)")
            warnings.filterwarnings("ignore", ".*LeafSpec")  # Lightning's own use of a deprecated torch class.
            warnings.filterwarnings("ignore", "SWA is currently only supported every epoch")  # It has its own rate.
            yield
    finally:
        log.setLevel(level)
        if not given:
            del os.environ["OMP_NUM_THREADS"]
        for number, handler in handlers.items():
            if signal.getsignal(number) != handler:
                signal.signal(number, handler)


def _run(trainer: lightning.Trainer, module: ReceiverModule, folder: Path) -> None:
    """Lightning ends Ctrl-C with a silent exit, and SIGTERM with one that looks like success."""
    checkpoint = folder / CHECKPOINT
    stopped = False
    try:
        trainer.fit(module, ckpt_path=checkpoint if checkpoint.exists() else None)
    except SystemExit as error:
        if not (stopped := isinstance(error.__context__, KeyboardInterrupt) or trainer.received_sigterm):
            raise
    module.trainer = trainer  # With `ddp_spawn`, only its copies in the other processes have had one.
    if stopped:
        saved = f"the last whole epoch is saved in {folder}" if checkpoint.exists() else "no epoch is saved yet"
        code = 128 + (signal.SIGTERM if trainer.received_sigterm else signal.SIGINT)
        raise Interrupted(f"{saved}; to resume, run the same command with out={folder}", code)


def check_folder(folder: Path, command: str) -> None:
    """Refuse the folder of `train` for `adapt`, and the reverse: each would overwrite the other's weights."""
    if not (folder / WEIGHTS).is_file():
        return
    with guarding_inputs():  # This look does not make them an input.
        header = read_header(folder / WEIGHTS)
        other = {"train": "adapt", "adapt": "train"}[command]
    made_by = "training" in header and ("adapt" if header["training"] == ADAPTED else "train")
    if made_by == other or (not made_by and str(header.get("command")).startswith(f"otfs-torch {other}")):
        raise InputError(
            f"{folder} holds the weights of `{other}`, which `{command}` would overwrite: choose another out="
        )


def take_over(receiver: Receiver, folder: Path) -> None:
    """Begin with what an earlier `adapt` has left in the folder, so that only something better replaces it."""
    check_folder(folder, "adapt")
    if not (path := folder / WEIGHTS).is_file():
        return
    earlier, own = load_file(path), receiver.state_dict()
    if any(name not in own or own[name].shape != values.shape for name, values in earlier.items()):
        raise InputError(f"{folder} holds another kind of adaptation, which would be lost: choose another out=")
    receiver.load_state_dict(own | earlier)


def fit(
    module: ReceiverModule,
    folder: str | Path,
    tensorboard: bool = False,
    command: str = "",
    threads: int = 1,
    **options: Any,
) -> Path:
    """Train, resuming from the folder's checkpoint if it has one, and return the path of the weights.

    Args:
        tensorboard: log there as well as to CSV.
        command: recorded in the weights.
        threads: of torch in each process. More gain nothing on small frames, and spin on a busy machine.
        options: for `lightning.Trainer`, such as `max_epochs`. A `logger` runs beside the CSV.
    """
    folder = Path(folder).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    check_output(folder / WEIGHTS)
    check_folder(folder, "adapt" if module.adapts else "train")
    _check_results(module, folder)
    options["enable_progress_bar"] = options.get("enable_progress_bar", True) and sys.stdout.isatty()
    check_keys(options, inspect.signature(lightning.Trainer.__init__).parameters, "trainer.")
    loggers: list[Logger] = [CSVLogger(folder, name="csv")]
    if tensorboard:
        try:
            loggers.append(TensorBoardLogger(folder, name="tensorboard"))
        except ModuleNotFoundError:
            raise InputError("tensorboard=true needs the tensorboard package: pip install tensorboard") from None
    options = _TRAINER | options
    own = listed(options.pop("logger", None))
    if not all(isinstance(logger, Logger) for logger in own):
        raise InputError("trainer.logger must be Lightning loggers: give each its _target_. The CSV is always written")
    loggers += own
    for key in ("max_epochs", "max_steps", "accumulate_grad_batches", "log_every_n_steps"):
        if options.get(key) is not None:  # Lightning finds out only in the middle of the run.
            whole(f"trainer.{key}", options[key], -1 if key.startswith("max") else 1)
    callbacks = [_SaveEachEpoch(folder, command), *listed(options.pop("callbacks", None))]
    plugins = listed(options.pop("plugins", None))
    if any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        raise InputError("trainer.plugins cannot replace how checkpoints are stored: they are read without unpickling")
    with using_threads(whole("threads", threads, 1)), _process_left_alone():
        try:
            trainer = lightning.Trainer(
                logger=loggers,
                callbacks=callbacks,
                plugins=[SafeCheckpoints(), *plugins],
                default_root_dir=folder,
                use_distributed_sampler=False,
                **options,
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"the trainer's settings cannot be used: {error}") from error
        with claimed(folder, "0") if getattr(rank_zero_only, "rank", 0) == 0 else nullcontext():
            _run(trainer, module, folder)
    return folder / WEIGHTS
