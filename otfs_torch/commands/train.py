"""`otfs-torch train`."""

import logging
from pathlib import Path

import torch

from otfs_torch.config import Config, build_frame, build_scenario, prepare
from otfs_torch.errors import InputError, flag
from otfs_torch.receivers import build_receiver, load_receiver
from otfs_torch.recordings import Stream, frames_of, open_recording
from otfs_torch.train import Loss, ReceiverModule, RecordedFrames, SimulatedFrames, fit
from otfs_torch.train.data import Frames
from otfs_torch.waveform import Frame

MAX_TRAINING_SAMPLES = 1 << 25


def _recorded(path: str, frame: Frame, batch_size: int, seed: int) -> RecordedFrames:
    stream = Stream.of(open_recording(path), frame)
    if stream.length > MAX_TRAINING_SAMPLES:
        raise InputError(f"{path}: training holds a recording in memory, up to {MAX_TRAINING_SAMPLES} samples")
    turbo, samples, levels = load_receiver("turbo", frame), [], []
    for block in frames_of(stream, frame):
        usable = block.samples.isfinite().all(1) & (block.samples != 0).any(1)
        samples.append(block.samples[usable])
        levels.append(turbo(samples[-1]).noise_var if block.noise_var is None else block.noise_var[usable])
    return RecordedFrames(torch.cat(samples), torch.cat(levels), batch_size, seed)


def run(config: Config, folder: Path, command: str) -> float:
    """Train in `folder`, and return the last validation loss."""
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    like, frame, data = prepare(config), build_frame(config["frame"]), dict(config["data"])
    receiver = build_receiver(config["receiver"], frame)
    if receiver.told:
        raise InputError(f"{receiver.name} is a bound, which cannot be trained")
    frames: Frames
    if (file := data.pop("file")) is None:
        frames = SimulatedFrames(frame, build_scenario(config["scenario"]), seed=config["seed"], **data)
    else:
        frames = _recorded(str(file), frame, data["batch_size"], config["seed"])
    options = {key: config[key] for key in ("learning_rate", "weight_decay", "steps_per_epoch", "validation_batches")}
    module = ReceiverModule(receiver, frames, Loss(**config["loss"]), single=like.dtype == torch.complex64, **options)
    trainer = {"accelerator": like.device.type} | config["trainer"]
    weights = fit(module, folder, flag("tensorboard", config["tensorboard"]), command, **trainer)
    if module.trainer.is_global_zero:
        print(f"use the result with: receiver={receiver.name} receiver.weights={weights}")
    return float(module.trainer.callback_metrics.get("val_loss", torch.nan))
