"""`otfs-torch receive`: decode a file block by block."""

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from otfs_torch.channel import EffectiveChannel
from otfs_torch.config import Config, build_frame, prepare
from otfs_torch.errors import InputError, flag, number, positive, warn
from otfs_torch.receivers import Estimate, Status, build_receiver
from otfs_torch.recordings import Block, Recording, Stream, frames_of, open_recording
from otfs_torch.recordings.bits import bits_path, read_bits
from otfs_torch.recordings.result_file import records, result_writer
from otfs_torch.tensors import abs2
from otfs_torch.waveform import Frame, demodulate


def _frame(config: Config, recording: Recording, overrides: Sequence[str]) -> Frame:
    """What the user typed wins over what the file states, and that over the preset."""
    typed = {word.lstrip("+").partition("=")[0] for word in overrides}
    stated = {key: value for key, value in recording.frame_settings.items() if f"frame.{key}" not in typed}
    if "guard" in stated and "frame.max_delay_s" not in typed:
        stated |= {"max_delay_s": None, "max_doppler_hz": None}
    return build_frame(config["frame"] | stated)


def _outputs(setting: object, source: Path) -> list[Path]:
    names = setting if isinstance(setting, list) else [] if setting is None else [setting]
    paths = [Path(str(name)).expanduser() for name in names]
    for path in paths:
        if path.suffix.lower() not in (".json", ".csv"):
            raise InputError(f"out={path} must end in .json or .csv")
        if path.exists() and path.samefile(source):
            raise InputError(f"out={path} is an input of this command")
    return paths


def misfits(frame: Frame, samples: Tensor, estimate: Estimate) -> Tensor:
    """The frames [B] whose residual is well above the noise, or has a peak that noise would not make."""
    explained = EffectiveChannel(frame, estimate.channel.to(samples)).send(estimate.symbols.to(samples))
    left = abs2(demodulate(frame, samples - explained))
    level = torch.maximum(estimate.noise_var, 1e-4 * abs2(samples).mean(1))
    peaked = left.amax((1, 2)) > (math.log(frame.cells) + 14) * torch.maximum(left.mean((1, 2)), level)
    return (peaked | (left.mean((1, 2)) > 4 * level)) & (estimate.status < Status.NOT_FINITE)


@dataclasses.dataclass
class _Summary:
    """Counts over the blocks of one file."""

    sent: np.ndarray | None
    statuses: Counter[Status] = dataclasses.field(default_factory=Counter)
    paths: int = 0
    misfits: int = 0
    errors: int = 0
    scored: int = 0
    snr_db: float = 0.0

    def add(self, block: Block, estimate: Estimate) -> None:
        first, decoded = self.statuses.total(), estimate.status < Status.NOT_FINITE
        self.statuses.update(map(Status, estimate.status.tolist()))
        self.paths += int(estimate.paths.count.sum())
        snr = (abs2(block.samples).mean(1) / estimate.noise_var - 1).clamp(1e-3, 1e9)
        self.snr_db += float(10 * snr[decoded].log10().sum())
        if self.sent is not None:
            wrong = self.sent[first : first + len(decoded)] != estimate.bits.numpy()[: max(len(self.sent) - first, 0)]
            wrong = wrong[decoded.numpy()[: len(wrong)]]
            self.errors, self.scored = self.errors + int(wrong.sum()), self.scored + wrong.size

    def show(self, receiver: str) -> None:
        frames, decoded = self.statuses.total(), sum(n for status, n in self.statuses.items() if status.decoded)
        counts = ", ".join(f"{count} {status.name.lower()}" for status, count in sorted(self.statuses.items()))
        print(f"{frames} frames with {receiver}: {counts}")
        if decoded:
            print(f"{self.paths / decoded:.2f} paths a frame, mean received SNR {self.snr_db / decoded:.1f} dB")
        if self.scored:
            print(f"{self.errors} bit errors in {self.scored} bits: BER {self.errors / self.scored:.2e}")
        for status, count in self.statuses.items():
            if not status.decoded:
                warn(f"{count} of {frames} frames were not decoded: {status.message}")
        if self.sent is not None and len(self.sent) != frames:
            warn(f"the bits are for {len(self.sent)} frames and {frames} were found: scored in order from the first")
        if self.misfits:
            warn(
                f"the residual shows that the model does not fit {self.misfits} of {frames} frames: check band, "
                "modulation, timing, noise_var, and that the search window and guard cover the channel"
            )


def run(config: Config, path: Path, overrides: Sequence[str]) -> None:
    """Decode `path`, print a summary and write the files in `out`."""
    like, recording = prepare(config), open_recording(path, config["variable"] and str(config["variable"]))
    if config["sample_rate"] is not None:
        recording = dataclasses.replace(recording, sample_rate=positive("sample_rate", config["sample_rate"]))
    if config["noise_var"] is not None:
        recording = dataclasses.replace(recording, noise_var=np.array([number("noise_var", config["noise_var"], 0)]))
    frame = _frame(config, recording, overrides)
    receiver = build_receiver(config["receiver"], frame).to(like.device)
    if receiver.told:
        raise InputError(f"{receiver.name} is a bound that needs the true {receiver.told}: it runs in `simulate` only")
    stream, sync = Stream.of(recording, frame, config["axes"]), flag("sync", config["sync"])
    bits = config["bits"] or (bits_path(path) if bits_path(path).exists() and not config["start"] else None)
    summary = _Summary(None if bits is None else read_bits(str(bits), frame.num_bits))
    outputs = _outputs(config["out"], Path(str(bits or path)))

    with ExitStack() as stack, torch.inference_mode():
        writers = [stack.enter_context(result_writer(output, receiver.name)) for output in outputs]
        bar = stack.enter_context(tqdm(total=stream.length, unit="sample", unit_scale=True, leave=False, disable=None))
        for block in frames_of(stream, frame, sync, config["start"], config["frames"]):
            estimate = receiver(block.samples.to(like), block.noise_var).map(lambda values: values.cpu())
            if writers:
                for index, record in enumerate(records(frame, block, estimate), summary.statuses.total()):
                    for write in writers:
                        write(index, record)
            summary.add(block, estimate)
            if receiver.layers:  # The others leave a residual by design.
                summary.misfits += int(misfits(frame, block.samples, estimate).sum())
            bar.update(block.start[-1] / stream.step - bar.n)

    if summary.statuses:
        summary.show(receiver.name)
    else:
        print(f"no frames found in {path}: nothing in its {stream.length} samples looks like this frame's pilot")
    for output in outputs:
        print("wrote", output)
