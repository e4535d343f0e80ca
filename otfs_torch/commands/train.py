"""`otfs-torch train`."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import LambdaCallback

from otfs_torch.commands.source import frame_of
from otfs_torch.config import Config, build_frame, build_hardware, build_scenario, tensor_type
from otfs_torch.errors import InputError, flag, text, warn
from otfs_torch.receivers import build_receiver, load_receiver
from otfs_torch.recordings import Recording, Stream, frames_of, open_recording
from otfs_torch.threads import using_threads
from otfs_torch.train import Loss, ReceiverModule, RecordedFrames, SimulatedFrames, fit
from otfs_torch.train.data import Frames
from otfs_torch.waveform import Frame

MAX_TRAINING_SAMPLES = 1 << 25


def _recorded(recording: Recording, frame: Frame, batch_size: int, seed: int) -> RecordedFrames:
    stream = Stream.of(recording, frame)
    if stream.length > MAX_TRAINING_SAMPLES:
        raise InputError(
            f"{recording.path}: training holds a recording in memory, up to {MAX_TRAINING_SAMPLES} samples"
        )
    turbo, samples, levels = load_receiver("turbo", frame), [], []
    for block in frames_of(stream, frame):
        usable = block.samples.isfinite().all(1) & (block.samples != 0).any(1)
        samples.append(block.samples[usable])
        levels.append(turbo(samples[-1]).noise_var if block.noise_var is None else block.noise_var[usable])
    return RecordedFrames(torch.cat(samples), torch.cat(levels), batch_size, seed)


def placement(device: torch.device, options: Config) -> dict[str, Any]:
    """Lightning's arguments, with those that put the run on `device`."""
    if device.index is None or device.type != "cuda":
        return {"accelerator": device.type, **options}
    if options.get("devices", 1) != 1:
        raise InputError(f"device={device} is one device: give device={device.type} with trainer.devices")
    return {"accelerator": device.type, **options, "devices": [device.index]}


def _frames(config: Config, typed: Collection[str]) -> tuple[Frame, Frames]:
    data = dict(config["data"])
    if (file := data.pop("file")) is None:
        frame = build_frame(config["frame"])
        if "scenario.targets" in typed and "data.targets" not in typed:
            data["targets"] = None
        return frame, SimulatedFrames(
            frame, build_scenario(config["scenario"]), seed=config["seed"], hardware=build_hardware(config), **data
        )
    if unused := [
        key
        for key in typed
        if key.startswith(("scenario", "hardware", "data.snr_db", "data.targets", "data.modulations"))
    ]:
        warn(f"{min(unused)} is for simulated frames, and has no effect with data.file")
    recording = open_recording(text("data.file", file))
    frame = frame_of(config, recording, typed)
    return frame, _recorded(recording, frame, data["batch_size"], config["seed"])


def run(config: Config, folder: Path, command: str, typed: Collection[str], started: Callable[[], None]) -> float:
    """Train in `folder`, and return the last validation loss."""
    like, (frame, frames) = tensor_type(config), _frames(config, typed)
    receiver = build_receiver(config["receiver"], frame)
    if receiver.told:
        raise InputError(f"{receiver.name} is a bound, which cannot be trained")
    options = {
        key: config[key]
        for key in ("learning_rate", "weight_decay", "steps_per_epoch", "validation_batches", "known_noise", "freeze")
    }
    module = ReceiverModule(receiver, frames, Loss(**config["loss"]), single=like.dtype == torch.complex64, **options)
    trainer = placement(torch.device(config["device"]), config["trainer"])
    trainer["callbacks"] = [
        LambdaCallback(on_fit_start=lambda trainer, _: started() if trainer.is_global_zero else None)
    ]
    with using_threads(config["threads"] or 1):  # More gain nothing on arrays this small.
        weights = fit(module, folder, flag("tensorboard", config["tensorboard"]), command, **trainer)
    if module.trainer.is_global_zero:
        print(f"use the result with: receiver={receiver.name} receiver.weights={weights}")
    return float(module.trainer.callback_metrics.get("val_loss", torch.nan))
