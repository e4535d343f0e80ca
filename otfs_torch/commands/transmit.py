"""`otfs-torch transmit`: bits to a waveform file, or to what a receiver in a scene records."""

import json
from collections.abc import Collection
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import Array
from otfs_torch.channel.scene import Scene
from otfs_torch.coding import Coding
from otfs_torch.config import Config, build_code, build_frame, build_interferer, build_sounding, with_own_guard
from otfs_torch.errors import InputError, flag, text, warn, whole
from otfs_torch.frontend.air import Air
from otfs_torch.frontend.filters import PULSE_REACH, interpolate
from otfs_torch.frontend.rendering import render
from otfs_torch.frontend.signal import Signal
from otfs_torch.pipelines.source import payload_code, preamble_of
from otfs_torch.recordings import write_waveform
from otfs_torch.recordings.bits import as_text, bits_path, read_bits
from otfs_torch.recordings.payload import MAX_BYTES, frames_of_payload
from otfs_torch.recordings.raw import SampleType
from otfs_torch.recordings.readers import TYPED
from otfs_torch.recordings.receipts import digest, receipt_of, write_receipts
from otfs_torch.recordings.sense_file import truth_path
from otfs_torch.support.files import check_output, claimed, existing_file, is_input, write_text
from otfs_torch.support.presets import preset
from otfs_torch.support.randomness import seeded_generator
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import samples_of

MAX_SAMPLES = 1 << 25
_PEAK = 0.9  # Of full scale, which leaves a converter's own filter room to overshoot.
_TRUTHS = 65  # The times at which the truth of a scene is noted.
_AUDIO_RATES = (48_000, 96_000, 192_000)


def _information(config: Config, frame: Frame, coding: Coding | None, typed: Collection[str], most: int) -> Tensor:
    """The bits [F, ...] to send, before any code."""
    size = coding.on(frame).info_bits if coding else frame.num_bits
    if payload_code(config, coding, frame):
        if config["bits"] is not None:
            raise InputError("give either payload or bits")
        if (source := existing_file(text("payload", config["payload"]))).stat().st_size > MAX_BYTES:
            raise InputError(f"{source} is past the limit of {MAX_BYTES} bytes for a payload")
        bits = torch.from_numpy(frames_of_payload(source.read_bytes(), size))
    elif config["bits"] is not None:
        bits = torch.from_numpy(read_bits(source := Path(text("bits", config["bits"])), size))
    else:
        shape = whole("frames", config["frames"], 1, most), size
        return torch.randint(2, shape, generator=seeded_generator(config["seed"]), dtype=torch.uint8)
    if ("seed" in typed and not config["scene"]) or ("frames" in typed and config["frames"] != len(bits)):
        warn(f"frames and seed are for random bits: all {len(bits)} frames of {source} are sent")
    if len(bits) > most:
        raise InputError(f"{source} fills {len(bits)} frames, past the limit of {most} for one waveform of this frame")
    return bits


def _lead(config: Config) -> np.ndarray | None:
    """The preamble and its gap."""
    word, gap = preamble_of(config), whole("preamble_gap", config["preamble_gap"], 0, MAX_SAMPLES >> 6)
    if word is None and gap:
        raise InputError("preamble_gap is the gap behind a preamble: give preamble=")
    return None if word is None else np.pad(word, (0, gap))


def _frames(frame: Frame, sounding: Frame | None, bits: Tensor) -> np.ndarray:
    """[F, MN], each behind a `sounding` frame if there is one."""
    samples = samples_of(frame, frame.place(frame.constellation.map(bits))).numpy()
    if sounding is None:
        return samples
    pilot = samples_of(sounding, torch.from_numpy(sounding.pilot_grid)).numpy()
    return np.stack(np.broadcast_arrays(pilot, samples), 1).reshape(-1, frame.cells)


def _audio_rate(frame: Frame) -> int | None:
    """The lowest rate of a sound card that holds the frame's band on its carrier, if any does."""
    rate = next((rate for rate in _AUDIO_RATES if frame.carrier_frequency + frame.sample_rate < rate / 2), None)
    if rate and frame.carrier_frequency < frame.sample_rate:
        raise InputError(
            f"a band of {frame.sample_rate:g} Hz does not fit on a carrier of {frame.carrier_frequency:g} Hz: "
            "lower frame.subcarrier_spacing"
        )
    return rate


def _on_carrier(samples: np.ndarray, rate: float, frame: Frame, audio_rate: int) -> np.ndarray:
    """The real signal at `audio_rate`."""
    numbers = np.arange(int(len(samples) * audio_rate / rate))
    values = interpolate(Signal.of(samples), numbers * (rate / audio_rate), PULSE_REACH)
    return np.asarray((values * np.exp(2j * np.pi * frame.carrier_frequency / audio_rate * numbers)).real)


def _with_scene(config: Config, typed: Collection[str]) -> tuple[Config, Scene | None]:
    """The scene, if there is one, and the config with its frame and its length where the user gave none."""
    if not (settings := dict(config["scene"])):
        if config["interferer"]:
            raise InputError("an interferer is heard at the receiver, so it needs a scene: add scene=street")
        return config, None
    if (own := settings.pop("interferer", None)) is not None and "interferer" not in typed:
        if not isinstance(own, dict) or not own.keys() & {"name", "_target_"}:
            raise InputError("scene.interferer needs its kind, as in {name: clicks, power_db: -10}")
        kind = preset("interferer", own["name"]) if "name" in own else {}
        config = {**config, "interferer": kind | {key: value for key, value in own.items() if key != "name"}}
    name, count = settings.pop("frame", None), settings.pop("frames", None)
    if name is not None and "frame" not in typed:
        own = {key: value for key, value in config["frame"].items() if f"frame.{key}" in typed}
        config = {**config, "frame": with_own_guard(preset("frame", name) | own, typed)}
    return {**config, "frames": config["frames"] if count is None or "frames" in typed else count}, Scene.of(settings)


def _put_in_place(staged: Path, folder: Path, overwrite: bool) -> list[Path]:
    """Move the files of `staged` into `folder`: all of them, or none if one would replace someone else's."""
    moves = {new: folder / new.name for new in sorted(staged.iterdir())}
    for new, target in moves.items():
        check_output(target)
        if target.exists() and not (overwrite or receipt_of(target) or digest(target) == digest(new)):
            raise InputError(f"{target} exists, and is not as `transmit` left it: give overwrite=true to replace it")
    return [new.replace(target) for new, target in moves.items()]


def run(config: Config, path: Path | None, typed: Collection[str]) -> None:
    """Write back-to-back frames with their prefixes, and the bits beside them."""
    if (path is None) == (config["out"] is None):
        raise InputError("name the file to write once: `otfs-torch transmit burst.sigmf-meta`")
    path, (config, scene) = check_output(path or text("out", config["out"])), _with_scene(config, typed)
    frame, array = build_frame(config["frame"]), scene.array if scene else None
    if scene:
        frame.check_one_transmitter("a scene")
    array = Array(frame.transmitters) if frame.transmitters > 1 else array  # A channel for each.
    shaped, air, datatype = any(axis.shaped for axis in frame.axes), Air(frame), config["datatype"]
    is_wav, sounding = path.suffix.lower() == ".wav", build_sounding(config, frame)
    audio_rate = _audio_rate(frame) if is_wav else None
    least = 1 + bool(shaped or audio_rate or scene) * (2 if frame.band == "one_sided" else 1)
    usual = 4 if audio_rate or (shaped and not scene) else least
    oversampling = whole("oversampling", usual if config["oversampling"] is None else config["oversampling"], least, 64)
    each = air.length * (1 + bool(sounding)) * max(oversampling, (audio_rate or 0) / frame.sample_rate)
    coded = coding.on(frame) if (coding := build_code(config)) else None
    bits = _information(config, frame, coding, typed, int(MAX_SAMPLES // each // (array.elements if array else 1)))
    bits, stated = (coded.encode(bits), coded.described()) if coded else (bits, None)
    if air.length == frame.cells and frame.data_mask[-1].any():
        warn("this frame has no prefix, so a real channel would smear frames together: use frame=sdr for a radio")
    rows = _frames(frame, sounding, bits).reshape(-1, frame.transmitters, frame.cells)
    samples = np.stack([air.waveform(own, oversampling, _lead(config)) for own in rows.swapaxes(0, 1)])
    if scene:
        samples = render(scene, frame, samples[0], oversampling, config["seed"], build_interferer(config))
    rate = frame.sample_rate * oversampling if oversampling > 1 else None
    if rate and audio_rate:
        samples, rate = np.stack([_on_carrier(row, rate, frame, audio_rate) for row in samples]), audio_rate
    if rate or is_wav or SampleType.named(datatype or TYPED.get(path.suffix.lower(), "cf32_le")).part.kind != "f":
        samples = samples * (_PEAK / abs(samples).max())  # It is for a radio or a loudspeaker.
    with claimed(bits_path(path)), TemporaryDirectory(prefix=".partial-", dir=path.parent) as staged:
        write_waveform(
            new := Path(staged, path.name), frame, samples if array else samples[0], rate, datatype, array, stated
        )
        if not is_input(bits_path(path)):
            write_text(bits_path(new), "".join(as_text(row) + "\n" for row in bits.numpy()))
        if scene and rate:
            write_text(truth_path(new), json.dumps(scene.truth(np.linspace(0, samples.shape[1] / rate, _TRUTHS))))
        written = _put_in_place(Path(staged), path.parent, flag("overwrite", config["overwrite"]))
        write_receipts(written, sample_rate=rate, datatype=datatype, code=stated)
    size = f"{samples.shape[1]} samples at {rate or frame.sample_rate:g} Hz" + f" from {len(samples)} antennas" * bool(
        array
    )
    print(f"{len(bits)} frames, {size}, peak {abs(samples).max():.2f}")
    print("wrote", *written)
