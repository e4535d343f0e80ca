"""`otfs-torch adapt`: learn a radio's amplifier and filters, a band's interference, or a site's clutter."""

from dataclasses import replace
from pathlib import Path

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
from otfs_torch.recordings import Stream, frames_of
from otfs_torch.support.threads import using_threads
from otfs_torch.train import adapt, adapt_to_clutter, adapt_to_site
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
    usual = _FOR_INTERFERENCE if interference_only else _FOR_CLUTTER if clutter_only else _FOR_RADIO
    config = {**config, **{key: value for key, value in usual.items() if config[key] is None}}
    if interference_only:
        _learn_interference(config, path)
    elif clutter_only:
        _learn_clutter(config, path)
    else:
        _learn_radio(config, path)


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


def _learn_interference(config: Config, path: Path) -> None:
    usual = defaults_of("adapt")[0]
    if key := next((key for key in _NEED_FRAMES if config[key] != usual[key]), None):
        raise InputError(f"{key} is for a recording of our frames: leave it out with interference_only=true")
    config, recording, frame, array = source_of(config, path)
    receiver = receiver_of({**config, "receiver": receiver_in_place("robust", config)}, frame, array)
    runs = _runs_of(config, stream_of(config, recording.changed(from_radio=False), frame), frame)
    steps = whole("epochs", config["epochs"], 1) * whole("steps_per_epoch", config["steps_per_epoch"], 1)
    options = {key: config[key] for key in ("batch_size", "learning_rate", "seed")}
    with using_threads(config["threads"] or 1):
        result = adapt_to_site(
            receiver.to(tensor_type(config).device),
            runs,
            text("out", config["out"]),
            steps,
            command=f"otfs-torch adapt {path.name} interference_only=true",
            **options,
        )
    print(
        f"error over the noise on {result.held_back} samples held back: {result.before_db:.1f} dB before, "
        f"{result.after_db:.1f} dB after, a gain of {result.before_db - result.after_db:.1f} dB"
    )
    if not result.kept:
        print("nothing was gained, so the starting weights are kept")
    print("wrote", result.weights)
    print(f"use the result with: receiver={result.weights}")


def _learn_clutter(config: Config, path: Path) -> None:
    usual = defaults_of("adapt")[0]
    if key := next(
        (key for key in ("paths", "follow", "bits", "noise_var", "device") if config[key] != usual[key]), None
    ):
        raise InputError(f"{key} has no effect with clutter_only=true: leave it out")
    config, recording, frame, array = source_of(config, path)
    receiver = receiver_of({**config, "receiver": receiver_in_place("isac_clutter", config)}, frame, array)
    blocks = frames_of(
        stream_of(config, recording, frame), frame, front_end_of(config), config["start"], config["frames"]
    )
    samples = recorded_frames(blocks, config["batch_size"], config["seed"]).samples.to(tensor_type(config))
    steps = whole("epochs", config["epochs"], 1) * whole("steps_per_epoch", config["steps_per_epoch"], 1)
    options = {key: config[key] for key in ("batch_size", "learning_rate", "seed")}
    options["command"] = f"otfs-torch adapt {path.name} clutter_only=true"
    with using_threads(config["threads"] or 1):
        result = adapt_to_clutter(receiver, samples, text("out", config["out"]), steps, **options)
    shares = ", ".join(f"{method} {share:.2f}" for method, share in result.found.items())
    print(f"made-up targets found in {result.held_back} frames held back: {shares}; the {result.kept} is kept")
    print("wrote", result.weights)
    print(f"use the result with: receiver={result.weights}")


def _learn_radio(config: Config, path: Path) -> None:
    like = tensor_type(config)
    config, recording, frame, array = source_of(config, path)
    frame.check_one_transmitter("adapt")
    receiver = receiver_of(config, frame, None)
    folder = Path(text("out", config["out"]))
    equip(receiver, config["paths"] is not None)
    blocks = frames_of(
        stream_of(config, recording, frame), frame, front_end_of(config), config["start"], config["frames"]
    )
    bits = None if config["bits"] is None else sent_bits(config, recording, frame)
    frames = recorded_frames(blocks, config["batch_size"], config["seed"], bits)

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
    print("wrote", result.weights, *(save(figure, folder / name) for name, figure in figures.items()))
    print(f"use the result with: receiver={result.weights}")
    try:
        receiver.variant(array=array).check(frame)
    except InputError:
        print(f"{receiver.name} takes one antenna: to decode all at once, adapt with receiver=isac")
