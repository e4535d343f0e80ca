"""`otfs-torch train`."""

import math
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback
from omegaconf import OmegaConf

from otfs_torch.channel import Array
from otfs_torch.config import Config, build_frame, build_scenario, link_of, receiver_of, tensor_type
from otfs_torch.errors import InputError, flag, text, warn
from otfs_torch.pipelines.antennas import chosen, split, stated_count
from otfs_torch.pipelines.settings import defaults_of
from otfs_torch.pipelines.source import coding_of, frame_of
from otfs_torch.receivers import load_receiver
from otfs_torch.receivers.loop.registry import foreign_setting, instantiate, instantiate_callable
from otfs_torch.recordings import Block, Stream, frames_of, open_recording
from otfs_torch.recordings.dataset_file import labels_of
from otfs_torch.support.files import write_text
from otfs_torch.train import Loss, ReceiverModule, RecordedFrames, SimulatedFrames, fit
from otfs_torch.train.checkpoints import as_checkpointed
from otfs_torch.train.data import Frames
from otfs_torch.train.run import CHECKPOINT, LAYOUT, LINK, listed
from otfs_torch.waveform import Frame, LearnedFrame

MAX_TRAINING_SAMPLES = 1 << 25


def recorded_frames(
    blocks: Iterable[Block], batch_size: int, seed: int, bits: np.ndarray | None = None
) -> RecordedFrames:
    """The usable frames of a recording, in memory. A noise level that it does not state is NaN."""
    kept: list[Block] = []
    for block in blocks:
        kept.append(block)
        if sum(part.samples.numel() for part in kept) > MAX_TRAINING_SAMPLES:
            raise InputError(f"training holds a recording in memory, up to {MAX_TRAINING_SAMPLES} samples")
    if not kept:
        raise InputError("no frames were found to train on")
    samples = torch.cat([block.samples for block in kept])
    stated = [block.noise_var for block in kept if block.noise_var is not None]
    levels = torch.cat(stated) if stated else torch.full((len(samples),), torch.nan, dtype=torch.float64)
    if bits is not None and len(bits) < len(samples):
        raise InputError(
            f"the bits are for {len(bits)} frames, and the recording has {len(samples)}: give frames={len(bits)}"
        )
    usable = samples.isfinite().flatten(1).all(1) & (samples != 0).flatten(1).any(1)
    known = None if bits is None else torch.from_numpy(bits[: len(samples)])[usable]
    return RecordedFrames(samples[usable], levels[usable], batch_size, seed, known)


def placement(device: torch.device, options: Config) -> dict[str, Any]:
    """Lightning's arguments, with those that put the run on `device`."""
    if device.index is None or device.type != "cuda":
        return {"accelerator": device.type, **options}
    if options.get("devices", 1) != 1:
        raise InputError(f"device={device} is one device: give device={device.type} with trainer.devices")
    return {"accelerator": device.type, **options, "devices": [device.index]}


def _frames(config: Config) -> tuple[Frame, Array | None, Frames]:
    data = dict(config["data"])
    if (file := data.pop("file")) is None:
        frame = build_frame(config["frame"])
        if "scenario.targets" in config["given"] and "data.targets" not in config["given"]:
            data["targets"] = None
        data |= link_of(config) | {"seed": config["seed"]}
        data["learned"] = LearnedFrame(frame, config["learn_frame"]) if config["learn_frame"] else None
        return frame, data["array"], SimulatedFrames(frame, build_scenario(config["scenario"]), **data)
    if config["learn_frame"]:
        raise InputError("learn_frame changes what is sent, so it needs simulated frames: leave data.file out")
    simulated = (
        *("scenario", "hardware", "interferer", "clutter", "drift"),
        *("data.snr_db", "data.targets", "data.modulations"),
    )
    if unused := [key for key in config["given"] if key.startswith(simulated)]:
        warn(f"{min(unused)} is for simulated frames, and has no effect with data.file")
    recording = split(open_recording(text("data.file", file), antennas=(count := stated_count(config))), count, None)
    frame = frame_of(config, recording)
    all_given = ["code", "code.k", "code.crc", "code.scramble", "code.standard", "code.target_rate"]
    coding_of({**config, "given": all_given}, recording, frame)  # It only has to agree.
    recording, array = chosen(config, recording, frame)
    frames = recorded_frames(frames_of(Stream.of(recording, frame), frame), data["batch_size"], config["seed"])
    frames = replace(frames, sequence=config["sequence"])
    if recording.noise_var is None:  # The loss needs it.
        frames = replace(frames, noise_var=load_receiver("turbo", frame, array)(frames.samples).noise_var)
    return frame, array, replace(frames, labels=labels_of(recording, frame, frames.samples, frames.noise_var))


def _loss(config: Config) -> Any:
    usual = defaults_of("train")[0]["loss"]
    if config["learn_frame"] and config["loss"] == usual:  # What counts is the information that the frame carries.
        return Loss(bits=0, channel=0, cross_entropy=1)
    if "_target_" not in config["loss"]:
        return Loss(**config["loss"])
    # The shipped loss's weights are still there, from the defaults.
    return instantiate_callable({k: v for k, v in config["loss"].items() if k not in usual or usual[k] != v}, "loss")


def _recipe(config: Config) -> dict[str, Any]:
    """The arguments of `ReceiverModule` for an optimiser and a scheduler of the user's."""
    given = {key: dict(config[key] or {}) for key in ("optimizer", "scheduler")}
    usual = defaults_of("train")[0]
    if key := next((key for key, part in given.items() if part and "_target_" not in part), None):
        raise InputError(f"{key} needs a _target_, as in optimizer._target_=torch.optim.SGD")
    if optimizer := given["optimizer"]:
        for key, own in (("weight_decay", "weight_decay"), *([("learning_rate", "lr")] if "lr" in optimizer else [])):
            if config[key] != usual[key]:
                raise InputError(f"{key} is for the default optimiser: give optimizer.{own} alone")
        optimizer.setdefault("lr", config["learning_rate"])
    interval = given["scheduler"].pop("interval", None)
    made = {key: instantiate(part | {"_partial_": True}, key) for key, part in given.items() if part}
    return made | {"interval": interval}


def _named_in_one_word(config: Config, weights: Path) -> Path:
    """The weights, if they can rebuild their receiver. One with a user's own code gets a YAML file beside them."""
    if not foreign_setting(config):
        return weights
    code = config.get("code") or str(Path.cwd())
    with suppress(ValueError):  # On Windows, no path leads to another drive.
        code = os.path.relpath(Path(code).resolve(), weights.parent.resolve())
    own = {**config, "weights": weights.name, "code": Path(code).as_posix()}
    write_text(path := weights.with_name("receiver.yaml"), OmegaConf.to_yaml(own))
    return path


class _OnceAccepted(Callback):
    """Calls `started` when the checkpoint has been found to fit."""

    def __init__(self, started: Callable[[], None]) -> None:
        self.started = started

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.is_global_zero:
            self.started()


@torch.no_grad()
def _say_how_to_send(learned: LearnedFrame, path: Path) -> None:
    frame = learned()
    modulation = "" if frame.constellation.own else f" frame.modulation={frame.modulation}"
    print(f"use the frame with: frame.layout={path}{modulation}")
    if abs(change := 10 * math.log10(frame.mean_power / learned.start.mean_power)) > 0.005:
        print(f"snr_db counts the data alone: add {-change:+.2f} dB to it for the same total power as before")


def run(config: Config, folder: Path, command: str, started: Callable[[], None]) -> float:
    """Train in `folder`, and return the last validation loss."""
    config = as_checkpointed(config, folder / CHECKPOINT)
    like = tensor_type(config)
    frame, array, frames = _frames(config)
    receiver = receiver_of(config, frame, array)
    options = {
        key: config[key]
        for key in (
            "learning_rate",
            "weight_decay",
            "steps_per_epoch",
            "validation_batches",
            "known_noise",
            "freeze",
            "frame_clip",
            "layer_loss",
            "follow",
        )
    }
    module = ReceiverModule(
        receiver, frames, _loss(config), single=like.dtype == torch.complex64, **options | _recipe(config)
    )
    module.loss_settings = config["loss"] if "_target_" in config["loss"] else None
    trainer = placement(torch.device(config["device"]), instantiate(config["trainer"], "trainer"))
    own = listed(trainer.get("callbacks"))
    if not all(isinstance(callback, Callback) for callback in own):
        raise InputError("trainer.callbacks must be Lightning callbacks: give each its _target_")
    trainer["callbacks"] = [_OnceAccepted(started), *own]
    weights = fit(
        module, folder, flag("tensorboard", config["tensorboard"]), command, config["threads"] or 1, **trainer
    )
    if module.trainer.is_global_zero:
        if module.unreached:
            print(f"not trained, as no gradient reached it: {', '.join(module.unreached)}")
        if module.learned_frame:
            _say_how_to_send(module.learned_frame, folder / LAYOUT)
        if module.link:
            print(f"the link's parameters are in {folder / LINK}")
        print(f"use the result with: receiver={_named_in_one_word(config['receiver'], weights)}")
    return float(module.trainer.callback_metrics.get("val_loss", torch.nan))
