"""The recording that a command was given, with its frame and the bits that were sent."""

import math
import re
from itertools import chain
from pathlib import Path
from typing import Literal

import numpy as np
import torch

from otfs_torch.channel import Array
from otfs_torch.channel.array import point
from otfs_torch.coding import CodedFrame, Coding, load_code
from otfs_torch.config import Config, build_code, build_frame
from otfs_torch.errors import InputError, flag, number, positive, text, warn
from otfs_torch.frontend import FrontEnd
from otfs_torch.frontend.preamble import LONGEST, checked_word
from otfs_torch.pipelines.antennas import chosen, split, stated_count
from otfs_torch.recordings import Recording, Stream, open_recording
from otfs_torch.recordings.bits import bits_path, read_bits
from otfs_torch.recordings.sigmf_captures import joined
from otfs_torch.support.files import MAX_TEXT_BYTES, read_text
from otfs_torch.waveform import Frame
from otfs_torch.waveform.frame_settings import LAYOUT_KEYS


def recording_of(config: Config, source: Path | Recording) -> Recording:
    """The file and any further `files`, with the config's `sample_rate` and `noise_var` in place of their own."""
    variable = None if config["variable"] is None else text("variable", config["variable"])
    count = stated_count(config)
    if isinstance(source, Recording):
        recording = source
    elif more := config["files"] if isinstance(config["files"], list) else [config["files"]]:
        recording = joined(
            [open_recording(text("files", name), variable, config["datatype"]) for name in (source, *more)]
        )
    else:
        recording = split(open_recording(source, variable, config["datatype"], count), count, config["axes"])
    if config["sample_rate"] is not None:
        recording = recording.changed(sample_rate=positive("sample_rate", config["sample_rate"]))
    if config["noise_var"] is not None:
        recording = recording.changed(noise_var=np.array([number("noise_var", config["noise_var"], 0)]))
    return recording


def source_of(config: Config, source: Path | Recording) -> tuple[Config, Recording, Frame, Array | None]:
    """The config with the file's code, the antennas of the file that are to be used, their frame and their array."""
    recording = recording_of(config, source)
    frame = frame_of(config, recording)
    some, array = chosen(config, recording, frame)
    return ({**config, "code": coding_of(config, recording, frame)}, some.changed(path=recording.path), frame, array)


def _holds_padding(stored: Config, rows: int | None, padding: int) -> bool:
    return bool(stored.get("zero_rows", 0) >= padding and rows in (None, stored["M"] - padding))


def frame_of(config: Config, recording: Recording) -> Frame:
    """What the user typed wins over what the file states, and that over the preset."""
    given = {".".join(key.split(".")[:2]) for key in config["given"]}
    stated = {key: value for key, value in recording.frame_settings.items() if f"frame.{key}" not in given}
    if "M" not in recording.frame_settings:
        return build_frame(config["frame"] | stated)
    own = {key: value for key, value in config["frame"].items() if f"frame.{key}" in given}
    if (padding := own.get("block_padding")) and _holds_padding(recording.frame_settings, own.get("M"), padding):
        # The file's frame has taken the padding in as rows, and these keys would add it again.
        baked = (
            chain(*LAYOUT_KEYS.values(), ["layout", "pilot_phase"])
            if isinstance(recording.frame_settings.get("layout"), dict)
            else ()
        )
        again = {"M", "block_padding", "subcarrier_spacing", "zero_rows", *baked}
        again |= {"waveform"} if recording.frame_settings.get("waveform") == "zp_ofdm" else set()
        own = {key: value for key, value in own.items() if key not in again}
    frame = build_frame(recording.frame_settings | own)
    if "frame" in config["given"] and frame != build_frame(config["frame"]):
        warn(f"{recording.path} holds another frame than the preset, and it is used: type frame.KEY= to change a key")
    return frame


def coding_of(config: Config, recording: Recording, frame: Frame) -> Coding | None:
    """The config's code, or else the one that the file states. Those two have to agree."""
    coding = build_code(config)
    stated = recording.code
    if not isinstance(stated, dict):
        return coding
    keys = {key: stated.get(key) for key in ("k", "crc", "scramble")} | {"standard": stated.get("standard", False)}
    keys["target_rate"] = stated.get("target_rate")
    if stated.get("name") == "ldpc" and not (coding and coding.own) and (coding or "code" not in config["given"]):
        given = {"k" if key == "code.rate" else key.removeprefix("code.") for key in config["given"]}
        if not coding or isinstance(config["code"], dict):  # Keys that were not typed come from the file.
            unsaid = {
                key: value
                for key, value in keys.items()
                if key not in given and not (key == "k" and coding and (coding.k or coding.rate))
            }
            coding = load_code(coding or "ldpc", **unsaid)
    if coding and (own := coding.on(frame).described()) != stated:
        then, now = ({"standard": False} | side for side in (stated, own))
        key = next(key for key in now | then if now.get(key) != then.get(key))
        raise InputError(f"{recording.path} was sent with code.{key}={then.get(key)}, not {now.get(key)}")
    return coding


def payload_code(config: Config, coding: Coding | None, frame: Frame) -> CodedFrame | None:
    """The code that carries the config's `payload`, if it has one."""
    if config["payload"] is not None and not (coding and coding.crc):
        raise InputError("a payload needs a code with a CRC: give code=ldpc, and leave code.crc on")
    return coding.on(frame) if coding and config["payload"] is not None else None


def bits_on_the_air(path: str | Path, frame: Frame, coding: Coding | None) -> np.ndarray:
    """From a file of bits. Those of a file whose lines are as long as a frame's information are encoded."""
    if (
        coding is None
        or len(re.sub("[^01]", "", read_text(path).strip().partition("\n")[0])) != coding.on(frame).info_bits
    ):
        return read_bits(path, frame.num_bits)
    return coding.on(frame).encode(torch.from_numpy(read_bits(path, coding.on(frame).info_bits))).numpy()


def sent_bits(config: Config, recording: Recording, frame: Frame) -> np.ndarray | None:
    """[frames, bits] from `bits`, from a dataset's labels, or from the file that `transmit` left beside it."""
    if config["bits"] is not None:
        return bits_on_the_air(text("bits", config["bits"]), frame, build_code(config))
    if (stored := recording.labels.get("bits")) and stored.shape[1:] == (frame.num_bits,):
        first = config["start"] // frame.cells
        return stored.read((slice(first, config["frames"] and first + config["frames"]), slice(None)))
    if recording.is_live or not (beside := bits_path(recording.path)).exists():
        return None
    if beside.stat().st_size > MAX_TEXT_BYTES:
        warn(f"{beside} is past the limit of {MAX_TEXT_BYTES >> 20} MB, so no errors are counted")
        return None
    return bits_on_the_air(beside, frame, build_code(config))


def transmitter_of(config: Config, array: Array | None) -> np.ndarray | None:
    """The config's `transmitter_m`."""
    if config["transmitter_m"] is not None and not (array and array.has_geometry):
        raise InputError("positions need azimuths: with transmitter_m, give array.spacing or array.positions_m")
    return None if config["transmitter_m"] is None else point("transmitter_m", config["transmitter_m"])


def preamble_of(config: Config) -> np.ndarray | None:
    """The samples of the config's `preamble` file, which may be real."""
    if config["preamble"] is None:
        return None
    word = open_recording(text("preamble", config["preamble"]))
    if math.prod(word.shape) > LONGEST:
        raise InputError(f"{word.path} is past the limit of {LONGEST} samples for a preamble")
    return checked_word(word.read((slice(None),) * len(word.shape)))


def front_end_of(config: Config) -> FrontEnd | Literal[False]:
    """What `frames_of` takes as `sync`."""
    options = {key: config[key] for key in ("carrier_offset_hz", "preamble_gap")}
    front_end = FrontEnd(**config["frontend"], **options, preamble=preamble_of(config))
    if flag("sync", config["sync"]):
        return front_end
    if front_end != FrontEnd() or front_end.preamble is not None:
        raise InputError("carrier_offset_hz, preamble and frontend are settings of synchronisation: add sync=true")
    return False


def stream_of(config: Config, recording: Recording, frame: Frame) -> Stream:
    axes = config["axes"] and str(config["axes"]).lower().replace("a", "")
    return Stream.of(recording, frame, axes, flag("conjugate", config["conjugate"]))
