"""`otfs-torch bench`."""

import platform
from pathlib import Path

import torch
from tqdm import tqdm

from otfs_torch.commands.bench_jobs import JOBS
from otfs_torch.config import Config, tensor_type
from otfs_torch.errors import text
from otfs_torch.experiments.benchmark import benchmark
from otfs_torch.experiments.results import is_table, table, write_csv
from otfs_torch.support.files import check_replaceable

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
    "fitting": "fit",
    "ber": "BER",
    "detection_rate": "detected",
    "false_alarm_rate": "false",
    "nmse_db": "NMSE dB",
}


def run(config: Config) -> None:
    """Print the benchmark's table, and write it to `out`."""
    out = None if config["out"] is None else check_replaceable(Path(text("out", config["out"])).expanduser(), is_table)
    device = tensor_type(config).device
    print(f"torch {torch.__version__} on {device}, {torch.get_num_threads()} threads, {platform.machine()}")
    rows = list(tqdm(benchmark(config, JOBS), unit="row", leave=False, disable=None))
    print(table(rows, _TITLES))
    if out:
        write_csv(out, rows)
