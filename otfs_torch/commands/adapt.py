"""`otfs-torch adapt`: learn a radio's amplifier and frequency response from its recording."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import torch

from otfs_torch.channel import Paths
from otfs_torch.commands.train import placement, recorded_frames
from otfs_torch.config import Config, receiver_of, tensor_type
from otfs_torch.errors import InputError, flag, text, whole
from otfs_torch.pipelines.source import front_end_of, sent_bits, source_of, stream_of
from otfs_torch.plots.canvas import save
from otfs_torch.plots.distortion import distortion_figure, response_figure
from otfs_torch.receivers import follow
from otfs_torch.recordings import frames_of
from otfs_torch.train import adapt
from otfs_torch.train.adaptation import FEWEST_FRAMES
from otfs_torch.train.radio import equip, response_of, transmitter_of


def run(config: Config, path: Path, typed: Collection[str]) -> None:
    """Adapt to the frames of `path`, and write the weights and a picture of what was learned to `out`."""
    if config["out"] is None:
        raise InputError("name the folder to write to: `otfs-torch adapt FILE out=DIR`")
    like, (config, recording, frame, array) = tensor_type(config), source_of(config, path, typed)
    frame.check_one_transmitter("adapt")
    receiver, folder = receiver_of(config, frame, None), Path(text("out", config["out"]))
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
        print(f"{receiver.name} takes one antenna: to decode all at once, adapt with receiver=turbo")
