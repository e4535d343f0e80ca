"""`otfs-torch adapt`: learn a radio's amplifier and filters, a band's interference, or a site's clutter."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.commands.train import MAX_TRAINING_SAMPLES, placement, recorded_frames
from otfs_torch.config import Config, receiver_of, tensor_type
from otfs_torch.errors import InputError, flag, text, warn, whole
from otfs_torch.pipelines.settings import defaults_of, receiver_in_place
from otfs_torch.pipelines.source import front_end_of, sent_bits, source_of, stream_of
from otfs_torch.plots.canvas import save
from otfs_torch.plots.distortion import distortion_figure, response_figure
from otfs_torch.receivers import follow
from otfs_torch.recordings import Recording, Stream, frames_of
from otfs_torch.support.threads import using_threads
from otfs_torch.train import RecordedFrames, adapt, adapt_to_clutter, adapt_to_site
from otfs_torch.train.adaptation import FEWEST_FRAMES
from otfs_torch.train.radio import equip, response_of, transmitter_of
from otfs_torch.waveform import Frame

_FOR_RADIO = {"steps_per_epoch": 50, "batch_size": 32, "learning_rate": 0.03}
_FOR_INTERFERENCE = {"steps_per_epoch": 800, "batch_size": 24, "learning_rate": 0.003}
_FOR_CLUTTER = {"steps_per_epoch": 500, "batch_size": 32, "learning_rate": 0.003}
_NEED_FRAMES = ("paths", "follow", "bits", "noise_var", "sync", "carrier_offset_hz", "frontend", "preamble")


def run(config: Config, path: Path) -> None:
    """Adapt to the recording in `path`, and write the weights to `out`."""
    if config["out"] is None:
        raise InputError("name the folder to write to: `otfs-torch adapt FILE out=DIR`")
    interference_only = flag("interference_only", config["interference_only"])
    if (clutter_only := flag("clutter_only", config["clutter_only"])) and interference_only:
        raise InputError("give only one of clutter_only and interference_only")
    learn = _learn_interference if interference_only else _learn_clutter if clutter_only else _learn_radio
    usual = _FOR_INTERFERENCE if interference_only else _FOR_CLUTTER if clutter_only else _FOR_RADIO
    config = {**config, **{key: value for key, value in usual.items() if config[key] is None}}
    weights, *pictures = learn(config, path)
    print("wrote", weights, *pictures)
    print(f"use the result with: receiver={weights}")


def _refuse_any(keys: Iterable[str], config: Config, reason: str) -> None:
    usual = defaults_of("adapt")[0]
    if key := next((key for key in keys if config[key] != usual[key]), None):
        raise InputError(f"{key} {reason}")


def _recipe(config: Config, path: Path, mode: str) -> dict[str, Any]:
    """The arguments that `adapt_to_site` and `adapt_to_clutter` share."""
    steps = whole("epochs", config["epochs"], 1) * whole("steps_per_epoch", config["steps_per_epoch"], 1)
    options = {
        "folder": text("out", config["out"]),
        "steps": steps,
        "command": f"otfs-torch adapt {path.name} {mode}=true",
    }
    return options | {key: config[key] for key in ("batch_size", "learning_rate", "seed")}


def _frames(config: Config, recording: Recording, frame: Frame) -> RecordedFrames:
    stream = stream_of(config, recording, frame)
    blocks = frames_of(stream, frame, front_end_of(config), config["start"], config["frames"])
    bits = None if config["bits"] is None else sent_bits(config, recording, frame)
    return recorded_frames(blocks, config["batch_size"], config["seed"], bits)


def _runs_of(config: Config, stream: Stream, frame: Frame) -> Tensor:
    """The samples [R, n] at the frame's rate: a row for each antenna, or for each frame that was stored by itself."""
    first = round(whole("start", config["start"]) / stream.step)
    stop = stream.length if config["frames"] is None else first + whole("frames", config["frames"], 1) * stream.stride
    stop = min(stop, stream.length)
    most = MAX_TRAINING_SAMPLES // 4 // len(stream.antennas)
    if stop - first > most:
        warn(f"only the first {most} samples of {stream.recording.path} are used: choose others with start=")
    count = max(min(stop - first, most), 0) // (length := 1 if stream.continuous else stream.stride) * length
    rows = torch.from_numpy(np.stack([one.read(first, first + count) for one in stream.antennas]))
    return rows if stream.continuous else rows.reshape(-1, length)


def _learn_interference(config: Config, path: Path) -> list[Path]:
    _refuse_any(_NEED_FRAMES, config, "is for a recording of our frames: leave it out with interference_only=true")
    config, recording, frame, array = source_of(config, path)
    receiver = receiver_of({**config, "receiver": receiver_in_place("robust", config)}, frame, array)
    runs = _runs_of(config, stream_of(config, recording.changed(from_radio=False), frame), frame)
    with using_threads(config["threads"] or 1):
        receiver = receiver.to(tensor_type(config).device)
        result = adapt_to_site(receiver, runs, **_recipe(config, path, "interference_only"))
    print(
        f"error over the noise on {result.held_back} samples held back: {result.before_db:.1f} dB before, "
        f"{result.after_db:.1f} dB after, a gain of {result.before_db - result.after_db:.1f} dB"
    )
    if not result.kept:
        print("nothing was gained, so the starting weights are kept")
    return [result.weights]


def _learn_clutter(config: Config, path: Path) -> list[Path]:
    unused = "paths", "follow", "bits", "noise_var", "device"
    _refuse_any(unused, config, "has no effect with clutter_only=true: leave it out")
    config, recording, frame, array = source_of(config, path)
    receiver = receiver_of({**config, "receiver": receiver_in_place("isac_clutter", config)}, frame, array)
    samples = _frames(config, recording, frame).samples.to(tensor_type(config))
    with using_threads(config["threads"] or 1):
        result = adapt_to_clutter(receiver, samples, **_recipe(config, path, "clutter_only"))
    shares = ", ".join(f"{method} {share:.2f}" for method, share in result.found.items())
    print(f"made-up targets found in {result.held_back} frames held back: {shares}; the {result.kept} is kept")
    return [result.weights]


def _learn_radio(config: Config, path: Path) -> list[Path]:
    like = tensor_type(config)
    config, recording, frame, array = source_of(config, path)
    frame.check_one_transmitter("adapt")
    receiver = receiver_of(config, frame, None)
    folder = Path(text("out", config["out"]))
    equip(receiver, config["paths"] is not None)
    frames = _frames(config, recording, frame)
    if flag("follow", config["follow"]):
        level = frames.noise_var if frames.noise_var.isfinite().all() else None
        runs = frames.samples.reshape(len(frames.samples), -1, frame.cells).unbind(1)
        with torch.no_grad():
            paths = Paths.concat([follow(receiver, run, level).channel for run in runs])
        frames = replace(frames, start=paths[torch.arange(len(paths)).view(len(runs), -1).T.flatten()])
    frames = frames.by_antenna() if array else frames  # All antennas hear the same transmitter.
    options = {"epochs": whole("epochs", config["epochs"], 1), "command": f"otfs-torch adapt {path.name}"}
    options |= {key: config[key] for key in ("steps_per_epoch", "learning_rate", "paths")}
    options |= {"threads": config["threads"] or 1, "single": like.dtype == torch.complex64}
    result = adapt(receiver, frames, folder, **placement(torch.device(config["device"]), options))
    print(
        f"residual on {result.held_back} frames held back: "
        f"{result.before_db:.1f} dB before, {result.after_db:.1f} dB after"
    )
    if not result.kept:
        print("nothing was gained, so the starting weights are kept")
    figures = {"distortion": distortion_figure(transmitter_of(receiver), frame)}
    if len(frames.samples) < FEWEST_FRAMES:
        print(f"the amplifier is left as it was: learning it takes {FEWEST_FRAMES} frames")
    if response := response_of(receiver):
        figures["response"] = response_figure(response, frame)
    try:
        receiver.variant(array=array).check(frame)
    except InputError:
        print(f"{receiver.name} takes one antenna: to decode all at once, adapt with receiver=isac")
    return [result.weights, *(save(figure, folder / name) for name, figure in figures.items())]
