"""`otfs-torch transmit`: bits to a waveform file, or to what a receiver in a scene records."""

import json
import sys
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import Array
from otfs_torch.channel.scene import Scene
from otfs_torch.coding import CodedFrame, Coding
from otfs_torch.commands.streaming import send
from otfs_torch.config import Config, build_code, build_frame, build_interferer, build_sounding, with_own_guard
from otfs_torch.errors import InputError, flag, text, warn, whole
from otfs_torch.frontend.air import Air
from otfs_torch.frontend.filters import PULSE_REACH, interpolate
from otfs_torch.frontend.rendering import render
from otfs_torch.frontend.signal import Signal
from otfs_torch.pipelines.source import payload_code, preamble_of
from otfs_torch.recordings.bits import bits_path, read_bits, write_bits
from otfs_torch.recordings.payload import MAX_BYTES, frames_of_payload
from otfs_torch.recordings.raw import SampleType
from otfs_torch.recordings.readers import RAW, SIGMF, TYPED
from otfs_torch.recordings.receipts import digest, receipt_of, write_receipts
from otfs_torch.recordings.sense_file import truth_path
from otfs_torch.recordings.writers import write_pieces
from otfs_torch.support.files import (
    check_output,
    claimed,
    existing_file,
    is_input,
    is_stream,
    put_in_place,
    scratch_folder,
    write_text,
)
from otfs_torch.support.presets import preset
from otfs_torch.support.randomness import seeded_generator
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import samples_of

MAX_SAMPLES = 1 << 25  # Of a waveform that is made in memory,
MAX_STREAMED = 1 << 30  # and of one that goes to a raw or SigMF file piece by piece.
_PIECE_SAMPLES = 1 << 20
_PEAK = 0.9  # Of full scale, which leaves a converter's own filter room to overshoot.
_TRUTHS = 65  # The times at which the truth of a scene is noted.
_AUDIO_RATES = (48_000, 96_000, 192_000)


def _information(config: Config, frame: Frame, coding: Coding | None, most: int) -> Tensor:
    """The bits [F, ...] to send, before any code."""
    size = coding.on(frame).info_bits if coding else frame.num_bits
    if payload_code(config, coding, frame):
        if config["bits"] is not None:
            raise InputError("give either payload or bits")
        source = text("payload", config["payload"])
        bits = torch.from_numpy(frames_of_payload(_payload(source), size))
    elif config["bits"] is not None:
        bits = torch.from_numpy(read_bits(source := text("bits", config["bits"]), size))
    else:
        shape = whole("frames", config["frames"], 1, most), size
        return torch.randint(2, shape, generator=seeded_generator(config["seed"]), dtype=torch.uint8)
    if ("seed" in config["given"] and not config["scene"]) or (
        "frames" in config["given"] and config["frames"] != len(bits)
    ):
        warn(f"frames and seed are for random bits: all {len(bits)} frames of {source} are sent")
    if len(bits) > most:
        raise InputError(
            f"{source} fills {len(bits)} frames, past the limit of {most} for such a waveform: "
            "raw and SigMF files without a scene take the most"
        )
    return bits


def _lead(config: Config) -> np.ndarray | None:
    """The preamble and its gap."""
    word = preamble_of(config)
    gap = whole("preamble_gap", config["preamble_gap"], 0, MAX_SAMPLES >> 6)
    if word is None and gap:
        raise InputError("preamble_gap is the gap behind a preamble: give preamble=")
    return None if word is None else np.pad(word, (0, gap))


class _Waveform:
    """The frames of some information bits as they go out, piece by piece, with a row for each transmitter."""

    def __init__(self, config: Config, frame: Frame, info: Tensor, code: CodedFrame | None, oversampling: int) -> None:
        self.frame = frame
        self.air = Air(frame)
        self.oversampling = oversampling
        self.lead = _lead(config)
        self.sounding = build_sounding(config, frame)
        parts = info.split(max(1, _PIECE_SAMPLES // (self.air.length * oversampling)))
        self.bits = [code.encode(part) for part in parts] if code else list(parts)

    def _stream(self, bits: Tensor) -> np.ndarray:
        """[T, n] at one sample a bin. Each frame is behind a `sounding` frame, if there is one."""
        frame = self.frame
        samples = samples_of(frame, frame.place(frame.constellation.map(bits))).numpy()
        if self.sounding is not None:
            pilot = samples_of(self.sounding, torch.from_numpy(self.sounding.pilot_grid)).numpy()
            samples = np.stack(np.broadcast_arrays(pilot, samples), 1)
        rows = samples.reshape(-1, frame.transmitters, frame.cells).swapaxes(0, 1)
        return self.air.send(rows).reshape(frame.transmitters, -1)

    def _streams(self, times: int | None) -> Iterator[np.ndarray]:
        for _ in count() if times is None else range(times):
            if self.lead is not None:
                yield np.tile(self.lead, (self.frame.transmitters, 1))
            yield from map(self._stream, self.bits)

    def pieces(self, times: int | None) -> Iterator[np.ndarray]:
        """Of so many repetitions; None is without end."""
        return self.air.shaped(self._streams(times), self.oversampling)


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


def _with_scene(config: Config) -> tuple[Config, Scene | None]:
    """The scene, if there is one, and the config with its frame and its length where the user gave none."""
    if not (settings := dict(config["scene"])):
        if config["interferer"]:
            raise InputError("an interferer is heard at the receiver, so it needs a scene: add scene=street")
        return config, None
    if (own := settings.pop("interferer", None)) is not None and "interferer" not in config["given"]:
        if not isinstance(own, dict) or not own.keys() & {"name", "_target_"}:
            raise InputError("scene.interferer needs its kind, as in {name: clicks, power_db: -10}")
        kind = preset("interferer", own["name"]) if "name" in own else {}
        config = {**config, "interferer": kind | {key: value for key, value in own.items() if key != "name"}}
    name, frames = settings.pop("frame", None), settings.pop("frames", None)
    if name is not None and "frame" not in config["given"]:
        own = {key: value for key, value in config["frame"].items() if f"frame.{key}" in config["given"]}
        config = {**config, "frame": with_own_guard(preset("frame", name) | own, config["given"])}
    return {
        **config,
        "frames": config["frames"] if frames is None or "frames" in config["given"] else frames,
    }, Scene.of(settings)


def _put_in_place(staged: Path, folder: Path, overwrite: bool) -> list[Path]:
    """Move the files of `staged` into `folder`: all of them, or none if one would replace someone else's."""
    moves = {new: folder / new.name for new in sorted(staged.iterdir())}
    for new, target in moves.items():
        check_output(target)
        if target.is_file() and not (
            overwrite or is_stream(target) or receipt_of(target) or digest(target) == digest(new)
        ):
            raise InputError(f"{target} exists, and is not as `transmit` left it: give overwrite=true to replace it")
    return [put_in_place(new, target) for new, target in moves.items()]


def _repetitions(config: Config, to_stream: bool) -> int | None:
    if config["repeat"] is True and (config["scene"] or not to_stream):
        raise InputError("repeat=true never ends, so it is for `transmit -` or a FIFO, without a scene: give a number")
    return (
        None if config["repeat"] is True else whole("repeat", 1 if config["repeat"] is False else config["repeat"], 1)
    )


def _oversampling(config: Config, frame: Frame, has_scene: bool, audio_rate: int | None) -> int:
    shaped = any(axis.shaped for axis in frame.axes)
    least = 1 + bool(shaped or audio_rate or has_scene) * (2 if frame.band == "one_sided" else 1)
    usual = 4 if audio_rate or (shaped and not has_scene) else least
    return whole("oversampling", usual if config["oversampling"] is None else config["oversampling"], least, 64)


def _to_pipe(pipe: Path | None, pieces: Iterable[np.ndarray], kind: SampleType) -> None:
    """Until the reader has had enough. None is standard output."""
    with pipe.open("a") if pipe else nullcontext(sys.stdout) as output:
        for piece in pieces:
            if not send(output, kind.encode(piece.T.ravel())):
                return


def _payload(source: str) -> bytes:
    """Of a file, or of standard input for `-`."""
    path = Path(source).expanduser()
    if source == "-":
        data = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        with (path if is_stream(path) else existing_file(path, may_be_empty=True)).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(f"{source} is past the limit of {MAX_BYTES} bytes for a payload")
    return data


def run(config: Config, path: Path | str | None) -> None:
    """Write back-to-back frames with their prefixes, and the bits beside them."""
    if (path is None) == (config["out"] is None):
        raise InputError("name the file to write once: `otfs-torch transmit burst.sigmf-meta`")
    name = path or text("out", config["out"])
    target = None if name == "-" else check_output(name)
    suffix = target.suffix.lower() if target else ""
    pipe = target if target and is_stream(target) and suffix in ("", *RAW) else None  # It is fed as standard output is.
    target = None if pipe else target
    config, scene = _with_scene(config)
    frame = build_frame(config["frame"])
    array = scene.array if scene else None
    if scene:
        frame.check_one_transmitter("a scene")
    array = Array(frame.transmitters) if frame.transmitters > 1 else array  # A channel for each.
    air = Air(frame)
    times = _repetitions(config, not target)
    kind = SampleType.named(config["datatype"] or TYPED.get(suffix, "cf32_le"))
    audio_rate = _audio_rate(frame) if suffix == ".wav" else None
    oversampling = _oversampling(config, frame, bool(scene), audio_rate)
    rate = frame.sample_rate * oversampling if oversampling > 1 else None

    streamed = (not target or suffix in (*RAW, *SIGMF[:2])) and not scene
    each = (
        air.length * (1 + (config["sounding"] is not None)) * max(oversampling, (audio_rate or 0) / frame.sample_rate)
    )
    each *= (array.elements if array else 1) * (times or 1 if target or scene else 1)
    code = coding.on(frame) if (coding := build_code(config)) else None
    info = _information(config, frame, coding, int((MAX_STREAMED if streamed else MAX_SAMPLES) // each))
    if air.length == frame.cells and frame.data_mask[-1].any():
        warn("this frame has no prefix, so a real channel would smear frames together: use frame=sdr for a radio")
    waveform = _Waveform(config, frame, info, code, oversampling)
    if not streamed:
        samples = np.concatenate(list(waveform.pieces(times)), 1)
        if scene:
            samples = render(scene, frame, samples[0], oversampling, config["seed"], build_interferer(config))
        if rate and audio_rate:
            samples = np.stack([_on_carrier(row, rate, frame, audio_rate) for row in samples])
            rate = audio_rate
    length, peak = 0, 0.0
    for piece in waveform.pieces(min(times or 2, 2) if not target else times) if streamed else [samples]:
        length = length + piece.shape[1]
        peak = max(peak, float(abs(piece).max(initial=0)))
    # A radio or a loudspeaker needs it within full scale.
    gain = _PEAK / peak if rate or suffix == ".wav" or kind.part.kind != "f" else 1.0
    pieces = (piece * gain for piece in (waveform.pieces(times) if streamed else [samples]))
    antennas = f" from {array.elements} antennas" if array else ""
    if target is None:
        print(
            f"{len(info)} frames in {kind.name} at sample_rate={rate or frame.sample_rate:g}{antennas}", file=sys.stderr
        )
        _to_pipe(pipe, pieces, kind)
        return

    stated = code.described() if code else None
    with claimed(bits_path(target)), TemporaryDirectory(prefix=".partial-", dir=scratch_folder(target)) as staged:
        write_pieces(new := Path(staged, target.name), frame, pieces, rate, config["datatype"], array, stated)
        if not (is_input(bits_path(target)) or is_stream(target)):
            write_bits(bits_path(new), waveform.bits)
        if scene and rate:
            write_text(truth_path(new), json.dumps(scene.truth(np.linspace(0, length / rate, _TRUTHS))))
        written = _put_in_place(Path(staged), target.parent, flag("overwrite", config["overwrite"]))
        write_receipts(
            [path for path in written if not is_stream(path)],
            sample_rate=rate,
            datatype=config["datatype"],
            code=stated,
        )
    size = f"{length} samples at {rate or frame.sample_rate:g} Hz{antennas}"
    print(f"{len(info) * (times or 1)} frames, {size}, peak {peak * gain:.2f}")
    print("wrote", *written)
