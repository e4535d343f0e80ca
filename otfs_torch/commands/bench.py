"""`otfs-torch bench`."""

import platform
import time
from pathlib import Path

import torch
from tqdm import tqdm

from otfs_torch.channel import draw_frames
from otfs_torch.config import Config, build_array, build_code, build_frame, build_scenario, receiver_of, tensor_type
from otfs_torch.errors import text
from otfs_torch.experiments.benchmark import benchmark, peak_mb
from otfs_torch.experiments.results import Row, is_table, table, write_csv
from otfs_torch.receivers.loading import receiver_config
from otfs_torch.support.files import check_replaceable

_TRAINING_STEPS = 4  # The first is not timed: it also builds the constants.
_TITLES = {
    "receiver": "receiver",
    "frames": "frames",
    "ms_per_frame": "ms/frame",
    "frames_per_s": "frames/s",
    "times_signal": "x signal",
    "speedup": "x reference",
    "dense_solves": "dense solves",
    "latency_ms": "latency ms",
    "peak_mb": "peak MB",
    "parameters": "parameters",
    "mflop_per_frame": "MFLOP/frame",
    "ber": "BER",
    "detection_rate": "detected",
    "false_alarm_rate": "false",
    "nmse_db": "NMSE dB",
}


def _training_row(name: str, config: Config) -> Row:
    """Steps on batches of fresh frames: drawing them, the loss, its gradient and the update."""
    from otfs_torch.train import Loss  # Lightning takes seconds to import.

    like, frame, array = tensor_type(config), build_frame(config["frame"]), build_array(config)
    receiver = receiver_of({**config, "receiver": receiver_config(name)}, frame, array).to(like.device).thaw()
    scenario, optimizer, ends = build_scenario(config["scenario"]), torch.optim.AdamW(receiver.parameters()), []
    for step in range(_TRAINING_STEPS):
        settings = config["snr_db"], config["frames"], config["seed"] + step
        sent = draw_frames(frame, scenario, *settings, array=array, code=build_code(config)).to(like.device)
        optimizer.zero_grad()
        Loss()(
            frame, receiver(sent.samples.to(like), sent.noise_var if config["known_noise"] else None), sent
        ).backward()
        optimizer.step()
        ends.append(time.perf_counter())
    seconds = (ends[-1] - ends[0]) / (len(ends) - 1) / config["frames"]
    return {"frames": config["frames"], "seconds_per_frame": seconds, "frames_per_s": 1 / seconds, "peak_mb": peak_mb()}


def run(config: Config) -> None:
    """Print the benchmark's table, and write it to `out`."""
    out = None if config["out"] is None else check_replaceable(Path(text("out", config["out"])).expanduser(), is_table)
    device = tensor_type(config).device
    print(f"torch {torch.__version__} on {device}, {torch.get_num_threads()} threads, {platform.machine()}")
    rows = list(tqdm(benchmark(config, _training_row), unit="row", leave=False, disable=None))
    print(table(rows, _TITLES))
    if out:
        write_csv(out, rows)
