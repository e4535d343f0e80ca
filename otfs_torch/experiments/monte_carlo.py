"""One Monte Carlo job: a receiver on a scenario's frames, at each SNR, resumable."""

import hashlib
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from otfs_torch import __version__
from otfs_torch.channel import ImpulseResponses, PathTable, Transmission, draw_frames
from otfs_torch.channel.sequences import Sequences, check_follow, check_whole_sequences
from otfs_torch.channel.transmitters import Unequal
from otfs_torch.config import (
    Config,
    build_array,
    build_code,
    build_frame,
    build_scenario,
    build_sounding,
    link_of,
    receiver_of,
    tensor_type,
    worker_count,
)
from otfs_torch.errors import InputError, choice, flag, number, positive, text, warn, whole
from otfs_torch.experiments.identity import IDENTITY
from otfs_torch.experiments.progress import ERRORS, FILE_NAME, Progress
from otfs_torch.experiments.results import data_snr_db
from otfs_torch.experiments.store import Store
from otfs_torch.experiments.tally import Tally, tally
from otfs_torch.experiments.watch import Watch
from otfs_torch.receivers import Estimate, Receiver
from otfs_torch.receivers.loop.registry import with_estimator
from otfs_torch.receivers.stored.loading import is_weights, warn_if_untrained
from otfs_torch.receivers.stored.migration import as_begun, is_before
from otfs_torch.receivers.stored.shipped import spec_for
from otfs_torch.receivers.stored.weights import read_header
from otfs_torch.receivers.wrappers.following import follow_sequences
from otfs_torch.receivers.wrappers.sounding import Sounder
from otfs_torch.recordings import RecordedInterferer
from otfs_torch.support.own_code import own_digest
from otfs_torch.support.threads import using_threads
from otfs_torch.support.workers import Workers
from otfs_torch.waveform import Frame, Layout, demodulate

Task = tuple[
    float, range, Tally | None
]  # An SNR, the numbers of its frames, and their sums if an earlier run has them.

MAX_BATCH_CELLS = 1 << 23
_DEFAULT_BATCH_CELLS = 128_000  # A thousand of the paper's frames.


def run_receiver(
    receiver: Receiver,
    truth: Transmission,
    like: Tensor,
    known_noise: bool = True,
    trace: bool = False,
    sounder: Sounder | None = None,
    follow: int | None = None,
) -> tuple[Estimate, float]:
    """The estimate for simulated frames, and the seconds it took. Only a bound is told any of the truth.

    Args:
        follow: the length of the sequences within which the receiver's memory is handed on.
    """
    samples = truth.samples.to(like)
    told = truth.told(receiver.told)
    with torch.inference_mode():
        start = time.perf_counter()
        noise_var = truth.noise_var if known_noise else None
        if sounder and truth.sounding is not None and receiver.told != "paths":
            estimate = sounder.decode(truth.sounding.to(like), samples, noise_var, trace=trace, truth=told)
        elif follow:
            estimate = follow_sequences(receiver, follow, samples, noise_var, trace=trace, truth=told)
        else:
            estimate = receiver(samples, noise_var, trace=trace, truth=told)
        return estimate.map(lambda values: values.cpu()), time.perf_counter() - start


def _checked(config: Config, frame: Frame) -> dict[str, Any]:
    snrs = config["snr_db"] if isinstance(config["snr_db"], list) else [config["snr_db"]]
    if not snrs:
        raise InputError("snr_db is empty")
    # The run is known by the contents of a layout file, and can then do without it.
    if isinstance(layout := config["frame"].get("layout"), str) and layout.lower().endswith((".npz", ".mat")):
        config = {**config, "frame": config["frame"] | {"layout": Layout.read(layout).as_dict()}}
    if isinstance(config["frame"].get("waveform"), dict):  # A stored run names no code.
        arguments = {key: value for key, value in config["frame"]["waveform"].items() if key != "_target_"}
        config = {
            **config,
            "frame": config["frame"] | {"waveform": frame.settings()["waveform"]},
            "waveform": arguments,
        }
    if not frame.num_symbols:
        raise InputError("this frame has no data: give its layout as sounding=, and that of the data as frame.layout=")
    if isinstance(config.get("sounding"), str):
        config = {**config, "sounding": Layout.read(config["sounding"]).as_dict()}
    if config["label"] is not None:
        config = {**config, "label": text("label", config["label"])}
    shards = whole("shards", config["shards"], 1)
    whole("shard", config["shard"], 0, shards - 1)
    whole("frames", config["frames"], 1, 1 << 31)
    whole("seed", config["seed"])
    flag("known_noise", config["known_noise"])
    flag("trace", config["trace"])
    positive("gate", config["gate"])
    choice("snr_of", config["snr_of"], ("data", "total"))
    for key in ERRORS.values():
        whole(key, 1 if config.get(key) is None else config[key], 1)
    if config.get("target_block_errors") and not build_code(config):
        raise InputError("target_block_errors counts the frames that a code loses: add code=ldpc")
    cells = frame.cells * (array.elements if (array := build_array(config)) else 1)
    sequences = Sequences.of(config.get("sequence"), config.get("drift", 0.0))
    length = sequences.length if sequences else 1
    check_follow(flag("follow", config.get("follow", False)), config.get("sequence"))
    if config.get("follow") and config.get("sounding") is not None:
        raise InputError("with sounding=, each frame already starts from given paths: leave follow out")
    usual = max(1, _DEFAULT_BATCH_CELLS // cells // length) * length
    size = whole(
        "batch_size", usual if config["batch_size"] is None else config["batch_size"], 1, MAX_BATCH_CELLS // cells
    )
    check_whole_sequences("batch_size", size, length)
    snrs = list(dict.fromkeys(number("snr_db", snr, -100, 200) for snr in snrs))
    return dict(config) | {"snr_db": snrs, "batch_size": size}


def _digest(receiver: Receiver, *sources: object) -> str:
    """Of what the config names only by a path."""
    files = (source for source in sources if isinstance(source, PathTable | ImpulseResponses | RecordedInterferer))
    tables = (value for source in files for value in vars(source).values() if isinstance(value, Tensor))
    tensors = [*receiver.state_dict().values(), *tables]
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.cpu().numpy().tobytes())
    return digest.hexdigest()[:16] if any(tensor.numel() for tensor in tensors) else ""


def _training(config: Config) -> dict[str, Any] | None:
    training = read_header(path).get("training") if is_weights(path := str(config["receiver"].get("weights"))) else None
    return (
        {key: str(training.get(key)) for key in ("seed", "recipe")}
        if isinstance(training, dict) and "seed" in training
        else None
    )


def _trace_sums(estimate: Estimate) -> Tally:
    """Per iteration, over frames. A frame that has stopped keeps its objective and takes no more steps."""
    if estimate.trace is None or not estimate.trace.objective.numel():
        return {}
    layers = torch.arange(estimate.trace.objective.shape[1])
    last = torch.minimum(layers, (estimate.iterations[:, None] - 1).clamp(min=0))
    curves = {
        "objective": estimate.trace.objective.gather(1, last),
        "penalty": estimate.trace.penalty.gather(1, last),
        "inner_iterations": estimate.trace.inner_iterations,
        "running": layers < estimate.iterations[:, None],
    }
    return {f"{name}@{t}": value for name, curve in curves.items() for t, value in enumerate(curve.sum(0).tolist())}


def _example(frame: Frame, truth: Transmission, estimate: Estimate) -> dict[str, Any]:
    example: dict[str, Any] = {"grid": demodulate(frame, truth.samples.reshape(-1, frame.cells)[0]).abs().tolist()}
    for name, paths in (("truth", truth.paths[0]), ("estimate", estimate.paths[0])):
        example[name] = [values[paths.active].tolist() for values in (paths.delay, paths.doppler, paths.gain.abs())]
    return example


class _Batches:
    """Draws, decodes and scores the batches of one job, in whichever process."""

    def __init__(self, config: Config, frame: Frame) -> None:
        self.config = config
        self.like = tensor_type(config)
        self.scenario = build_scenario(config["scenario"])
        self.receiver = receiver = receiver_of(config, frame, build_array(config)).to(self.like.device)
        warn_if_untrained(receiver)
        self.sounder = Sounder(receiver, sounding) if (sounding := build_sounding(config, frame)) else None
        if self.sounder is None:
            receiver.check_pilot()
        self.link: dict[str, Any] = link_of(config) | {"sounding": sounding, "seed": config["seed"]}
        self.watch = Watch(self.scenario, receiver, max(config["snr_db"]), bool(config.get("interferer")))

    def __call__(self, task: Task) -> tuple[Tally, Counter[str], dict[str, Any] | None]:
        """The batch's sums, what the `watch` has seen in it, and its first frame for a picture."""
        config, receiver, frame = self.config, self.receiver, self.receiver.frame
        snr, numbers, sums = task
        if sums:
            return sums, Counter(), None
        snr_db = data_snr_db(frame, snr, config["snr_of"])
        truth = draw_frames(frame, self.scenario, snr_db, len(numbers), first=numbers.start, **self.link)
        follow = config["sequence"] if config["follow"] else None
        options = config["known_noise"], config["trace"], self.sounder, follow
        estimate, seconds = run_receiver(receiver, truth, self.like, *options)
        has_targets = getattr(self.scenario, "has_targets", True) and receiver.reports_targets
        with using_threads(1):
            sums = tally(
                frame, truth, estimate, seconds, receiver.array, has_targets, config["sequence"], config["gate"]
            )
            example = _example(frame, truth, estimate) if "example" in (config["figures"] or ()) else None
            return sums | _trace_sums(estimate), self.watch.see(truth, estimate), example


def _stores(config: Config, folder: Path, progress: Progress) -> list[Store]:
    """The job's own file, and that in the cache. The `progress` takes over their batches."""
    stores = [Store(folder / FILE_NAME, progress)]
    if earlier := [version for version in progress.version.split("+") if version != __version__]:
        unshared = ", and the cache is not used" if config["cache"] is not None else ""
        unshared += ". An edit of your own code since then goes unnoticed" if progress.sources else ""
        warn(f"{folder} holds batches from version {' and '.join(earlier)}: they are kept{unshared}")
    elif config["cache"] is not None:
        cache = Path(text("cache", config["cache"])).expanduser()
        stores.append(Store(cache / f"{progress.fingerprint}-{__version__}-{config['shard']}.json", progress))
    if progress.sources and (cached := sum(map(len, progress.batches.values()))):
        warn(
            f"{cached} batches of your own code are taken over. If a file that it reads has changed, other than one "
            "in its settings or an array that its source names, choose another out= and cache="
        )
    return stores


def _run(batches: _Batches, progress: Progress, stores: list[Store], started: Callable[[], None]) -> None:
    """Results come in order, and any past a point's target are left out. So the workers change no count."""
    config, receiver = batches.config, batches.receiver
    starts = progress.starts[config["shard"] :: config["shards"]]
    so_far: dict[float, Tally] = {snr: {} for snr in progress.snrs}
    seen = Counter[str]()

    def tasks() -> Iterator[Task]:
        for snr in progress.snrs:
            for numbers in map(progress.batch, starts):
                if progress.enough(so_far[snr]):
                    break
                yield snr, numbers, progress.done(snr, numbers)

    count = len(progress.snrs) * len(starts)
    left = count - sum(first in starts for snr in progress.snrs for first in progress.finished(snr))
    # A target on the errors may end the job at any time, so then only the time that a batch has taken counts.
    guess_s = receiver.rough_seconds(left * len(progress.batch(0))) * (
        not progress.enough(dict.fromkeys(ERRORS, 1 << 62))
    )
    workers = Workers(batches, worker_count(config))
    started()
    with closing(workers.map(tasks(), left, guess_s)) as results:
        name = config["label"] or receiver.name
        for (snr, numbers, done), (sums, counts, example) in tqdm(
            results, name, count, False, unit="batch", disable=None
        ):
            if progress.enough(so_far[snr]):
                continue
            so_far[snr] = {key: so_far[snr].get(key, 0) + sums.get(key, 0) for key in ERRORS}
            seen.update(counts)
            if not done:
                progress.add(snr, numbers, sums)
                progress.example = progress.example or example
                for store in stores:
                    store.add(snr, numbers.start, sums)
    for store in stores:
        if store.written or store is stores[0]:
            store.fold()
    batches.watch.conclude(seen)


def simulate(config: Config, folder: Path, started: Callable[[], None] = lambda: None) -> Progress:
    """Run whatever the job in `folder` has left to do, saving each batch. `started` is called once it is accepted."""
    frame = build_frame(config["frame"])
    own_settings = [config.get(key) for key in IDENTITY]
    config = _checked(config, frame)
    begun = Progress.load(path) if (path := folder / FILE_NAME).exists() else None
    if older := begun if begun and begun.version != __version__ else None:
        config = as_begun(config, older.config, older.version)
    batches = _Batches(config, frame)
    channels = batches.scenario.scenario if isinstance(batches.scenario, Unequal) else batches.scenario
    clutter = batches.link["clutter"]
    sources = own_digest(own_settings)
    inputs = _digest(batches.receiver, channels, batches.link["interferer"], clutter and clutter.scenario)
    if older:  # Earlier releases took the digests of code, and before 0.5 that of impulse responses, in other ways.
        sources = older.sources
        inputs = older.inputs if isinstance(channels, ImpulseResponses) and is_before(older.version, 0, 5) else inputs
    stored = {key: value for key, value in config.items() if key != "given"}
    stored["receiver"] = with_estimator(spec_for(config["receiver"], frame))
    progress = Progress(stored, inputs, sources=sources, training=_training(config))
    _run(batches, progress, _stores(config, folder, progress), started)
    return progress
