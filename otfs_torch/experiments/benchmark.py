"""Time, memory and accuracy of the receivers, beside the dense reference and one dense LMMSE solve."""

import math
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import torch

from otfs_torch import reference
from otfs_torch.channel import EffectiveChannel, Transmission, draw_frames
from otfs_torch.config import (
    Config,
    build_array,
    build_code,
    build_frame,
    build_scenario,
    receiver_of,
    tensor_type,
    thread_count,
)
from otfs_torch.errors import check_keys, flag, warn, whole
from otfs_torch.experiments.monte_carlo import MAX_BATCH_CELLS, run_receiver
from otfs_torch.experiments.operations import count_operations
from otfs_torch.experiments.results import Row
from otfs_torch.experiments.tally import summarise, tally
from otfs_torch.metrics import bit_errors
from otfs_torch.receivers import follow
from otfs_torch.receivers.stored.loading import receiver_config, warn_if_untrained
from otfs_torch.receivers.wrappers.following import fastest_run
from otfs_torch.solvers.linear import DENSE_UP_TO
from otfs_torch.support.threads import keep_freed_memory, using_threads
from otfs_torch.waveform import Frame, demodulate

REFERENCE = "dense reference"
DENSE_SOLVE = "dense LMMSE solve"
_SOLVE_FRAMES = 200  # Enough to hide the cost of the call.
_LATENCY_FRAMES = 9  # Their median leaves the first, slow call out.
_OWN = ("scenario", "snr_db", "array", "follow", "code")  # What a row of `others` may also set.

Job = Callable[[str, Config], Row]  # The row of the receiver with this name.


def _frames(config: Config, count: int) -> tuple[Frame, Transmission]:
    frame = build_frame(config["frame"])
    link: dict[str, Any] = {"array": build_array(config), "code": build_code(config)}
    link["sequence"] = count if config.get("follow") else None
    return frame, draw_frames(
        frame, build_scenario(config["scenario"]), config["snr_db"], count, config["seed"], **link
    )


def _receiver_row(name: str, config: Config) -> Row:
    like = tensor_type(config)
    frame, truth = _frames(config, config["frames"])
    receiver = receiver_of({**config, "receiver": receiver_config(name)}, frame, build_array(config)).to(like.device)
    warn_if_untrained(receiver)
    # The first call also builds the constants, and loads the kernels.
    singles = [
        run_receiver(receiver, truth[i : i + 1], like, config["known_noise"])[1]
        for i in range(min(_LATENCY_FRAMES, config["frames"]))
    ]
    if config.get("follow"):
        start = time.perf_counter()
        noise_var = truth.noise_var if config["known_noise"] else None
        estimate = follow(receiver, truth.samples.to(like), noise_var, fastest_run(receiver))
        estimate = estimate.to("cpu")
        seconds = time.perf_counter() - start
    else:
        estimate, seconds = run_receiver(receiver, truth, like, config["known_noise"])
    row = {"latency_ms": 1e3 * statistics.median(singles), "peak_mb": peak_mb()}
    row["times_signal"] = seconds * frame.sample_rate / (len(truth) * frame.length)
    row["parameters"] = sum(p.numel() * (1 + p.is_complex()) for p in receiver.parameters())
    if whole("counted_frames", config["counted_frames"]) and not config.get("follow"):
        few = truth[: config["counted_frames"]]
        given = few.samples.to(like), few.noise_var if config["known_noise"] else None
        told = few.told(receiver.told)
        row["mflop_per_frame"] = count_operations(lambda: receiver(*given, truth=told)) / len(few) / 1e6
    has_targets = getattr(build_scenario(config["scenario"]), "has_targets", True) and receiver.reports_targets
    return row | summarise(tally(frame, truth, estimate, seconds, receiver.array, has_targets))


def _reference_row(config: Config) -> Row:
    frame, truth = _frames(config, config["reference_frames"])
    model = reference.Model(frame.M, frame.N, frame.constellation.order, frame.pilot_region, frame.guard_reach)
    symbols = []
    start = time.perf_counter()
    for samples, noise_var in zip(truth.samples.numpy(), truth.noise_var.tolist(), strict=True):
        power = float(np.mean(abs(samples) ** 2))
        for iterate in reference.algorithm_2(model, samples / math.sqrt(power), noise_var / power):
            last = iterate.symbols
        symbols.append(last)
    seconds = (time.perf_counter() - start) / len(symbols)
    errors = bit_errors(truth.bits, frame.constellation.decide(torch.from_numpy(np.stack(symbols))))
    row = {"frames": len(symbols), "seconds_per_frame": seconds, "latency_ms": 1e3 * seconds}
    return row | {"ber": float(errors.sum() / truth.bits.numel()), "peak_mb": peak_mb()}


def _solve_row(config: Config) -> Row:
    """(H^H H + sigma^2 I)^-1 H^H y with H given: the least that any dense receiver does."""
    like = tensor_type(config)
    frame, truth = _frames(config, _SOLVE_FRAMES)
    matrix = EffectiveChannel(frame, truth.paths).matrix().to(like)
    grid = demodulate(frame, truth.samples).flatten(1).to(like)[..., None]
    ridge = float(truth.noise_var[0]) * torch.eye(frame.cells, device=like.device)
    times = []
    for _ in range(3):
        start = time.perf_counter()
        torch.linalg.solve(matrix.mH @ matrix + ridge, matrix.mH @ grid).cpu()
        times.append(time.perf_counter() - start)
    return {"frames": _SOLVE_FRAMES, "seconds_per_frame": min(times) / _SOLVE_FRAMES, "peak_mb": peak_mb()}


def peak_mb() -> float:
    """The most memory that this process has held."""
    if sys.platform == "win32":
        return math.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10)


def _inside(frame: Frame) -> bool:
    """Whether the guard stays clear of the grid's edges, and holds the pilot region."""
    sides = zip(frame.pilot_region, frame.guard_reach, (frame.M, frame.N), strict=True)
    return all(region <= reach < size / 2 for region, reach, size in sides)


def _checked_name(name: object) -> str:
    receiver_config(str(name))  # A mistake should not wait for the rows before it.
    return str(name)


def _jobs(config: Config) -> dict[str, Callable[[Config], Row]]:
    frame = build_frame(config["frame"])
    jobs: dict[str, Callable[[Config], Row]] = {}
    whole("frames", config["frames"], 1, MAX_BATCH_CELLS // frame.cells)
    small = frame.cells <= DENSE_UP_TO and not build_array(config)
    layout = {name: getattr(frame, name) for name in ("M", "N", "modulation", "pilot_region", "guard")}
    if whole("reference_frames", config["reference_frames"]):
        if small and frame.constellation.is_psk and frame.settings() == Frame().settings() | layout and _inside(frame):
            jobs[REFERENCE] = _reference_row
        else:
            warn(f"no dense reference: it takes PSK on up to {DENSE_UP_TO} cells, in the paper's band and window")
    if small:
        jobs[DENSE_SOLVE] = _solve_row
    names = config["receivers"] if isinstance(config["receivers"], list) else [config["receivers"]]
    return jobs | {str(name): partial(_receiver_row, _checked_name(name)) for name in names}


def _with_warnings(job: Callable[[Config], Row], config: Config) -> tuple[Row, list[str]]:
    """The row and its warnings, for the parent process to show in its own way."""
    keep_freed_memory()
    with warnings.catch_warnings(record=True) as caught, using_threads(thread_count(config)):
        return job(config), [str(warning.message) for warning in caught]


def _other_frames(config: Config, jobs: Mapping[str, Job]) -> Iterator[tuple[str, Callable[[Config], Row], Config]]:
    """The rows of `others`, for the receivers that were asked for. A row may choose one of the `jobs` by its key."""
    for label, other in (config.get("others") or {}).items():
        if other is not None:
            check_keys(other, ("frame", "receivers", "frames", *jobs, *_OWN), f"others.{label}.")
            own = {"frame": other["frame"], "frames": min(other["frames"], config["frames"])}
            own |= {key: other[key] for key in _OWN if key in other}
            chosen = (job for key, job in jobs.items() if flag(f"others.{label}.{key}", other.get(key, False)))
            job = next(chosen, _receiver_row)
            for name in other["receivers"]:
                if name in config["receivers"]:
                    yield f"{name}, {label}", partial(job, name), {**config, **own}


def benchmark(config: Config, jobs: Mapping[str, Job]) -> Iterator[Row]:
    """A row for each contender. Each runs alone in a new process, so that its peak memory is its own."""
    seconds = {REFERENCE: math.nan, DENSE_SOLVE: math.nan}
    for name, job, own in [*((name, job, config) for name, job in _jobs(config).items()), *_other_frames(config, jobs)]:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            row, messages = pool.submit(_with_warnings, job, own).result()
        for message in messages:
            warn(message)
        seconds[name] = row["seconds_per_frame"]
        ratios = {"speedup": seconds[REFERENCE] / seconds[name], "dense_solves": seconds[name] / seconds[DENSE_SOLVE]}
        yield {"receiver": name, "ms_per_frame": 1e3 * seconds[name]} | (ratios if own is config else {}) | row
