"""The rows of the benchmark that run more than a receiver: training, and `receive` on a stream."""

import time
from collections.abc import Iterator

import numpy as np
import torch

from otfs_torch.channel import draw_frames
from otfs_torch.config import Config, build_array, build_code, build_frame, build_scenario, receiver_of, tensor_type
from otfs_torch.experiments.benchmark import Job, peak_mb
from otfs_torch.experiments.results import Row
from otfs_torch.pipelines.receive import listen
from otfs_torch.receivers.stored.loading import receiver_config
from otfs_torch.waveform import add_prefix

_TRAINING_STEPS = 4  # The first is not timed: it also builds the constants.
_BURST = 500  # Frames, which a stream repeats.
_BLOCK = 8192  # Samples that arrive at a time.
_WARM_UP = 40  # Frames that are not timed, as they load the kernels.


def _training(name: str, config: Config) -> Row:
    """Steps on batches of fresh frames: drawing them, the loss, its gradient and the update."""
    from otfs_torch.train import Loss  # Lightning takes seconds to import.

    like = tensor_type(config)
    frame = build_frame(config["frame"])
    array = build_array(config)
    scenario = build_scenario(config["scenario"])
    receiver = receiver_of({**config, "receiver": receiver_config(name)}, frame, array).to(like.device).thaw()
    optimizer = torch.optim.AdamW(receiver.parameters())
    ends = []
    for step in range(_TRAINING_STEPS):
        settings = config["snr_db"], config["frames"], config["seed"] + step
        sent = draw_frames(frame, scenario, *settings, array=array, code=build_code(config)).to(like.device)
        estimate = receiver(sent.samples.to(like), sent.noise_var if config["known_noise"] else None)
        optimizer.zero_grad()
        Loss()(frame, estimate, sent).backward()
        optimizer.step()
        ends.append(time.perf_counter())
    seconds = (ends[-1] - ends[0]) / (len(ends) - 1) / config["frames"]
    return {"frames": config["frames"], "seconds_per_frame": seconds, "frames_per_s": 1 / seconds, "peak_mb": peak_mb()}


def _repeated(samples: np.ndarray, length: int) -> Iterator[np.ndarray]:
    for first in range(0, length, _BLOCK):
        yield samples.take(range(first, min(first + _BLOCK, length)), mode="wrap")


def _listening(name: str, config: Config, samples: np.ndarray) -> Row:
    """All that `receive sync=true follow=true` does, up to each frame's record."""
    frame = build_frame(config["frame"])
    count = config["frames"]
    settings = {"frame": config["frame"], "code": build_code(config), "receiver": name, "device": config["device"]}
    settings |= {"sync": True, "follow": True, "sample_rate": frame.sample_rate}
    list(listen(_repeated(samples, _WARM_UP * frame.length), **settings))
    start = time.perf_counter()
    fitting = sum(one["fits"] for one in listen(_repeated(samples, count * frame.length), **settings))
    seconds = (time.perf_counter() - start) / count
    row = {"frames": count, "seconds_per_frame": seconds, "times_signal": seconds * frame.sample_rate / frame.length}
    return row | {"fitting": fitting, "peak_mb": peak_mb()}


def _stream(name: str, config: Config) -> Row:
    frame = build_frame(config["frame"])
    scenario = build_scenario(config["scenario"])
    settings = config["snr_db"], _BURST, config["seed"]
    sent = draw_frames(frame, scenario, *settings, code=build_code(config), sequence=_BURST)
    return _listening(name, config, add_prefix(frame, sent.samples).numpy().ravel())


def _silence(name: str, config: Config) -> Row:
    return _listening(name, config, np.random.default_rng(config["seed"]).normal(size=1 << 21).view(complex))


JOBS: dict[str, Job] = {"train": _training, "stream": _stream, "silence": _silence}
