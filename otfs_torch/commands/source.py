"""The recording that a command was given, with its frame and the bits that were sent."""

import dataclasses
import math
from collections.abc import Collection
from pathlib import Path
from typing import Literal

import numpy as np

from otfs_torch.config import Config, build_frame
from otfs_torch.errors import InputError, flag, number, positive, text, warn
from otfs_torch.frontend import FrontEnd
from otfs_torch.frontend.preamble import LONGEST, checked_word
from otfs_torch.recordings import Recording, Stream, open_recording
from otfs_torch.recordings.bits import bits_path, read_bits
from otfs_torch.waveform import Frame


def recording_of(config: Config, path: Path) -> Recording:
    """The file, with the config's `sample_rate` and `noise_var` in place of its own."""
    variable = None if config["variable"] is None else text("variable", config["variable"])
    recording = open_recording(path, variable, config["datatype"])
    if config["sample_rate"] is not None:
        recording = dataclasses.replace(recording, sample_rate=positive("sample_rate", config["sample_rate"]))
    if config["noise_var"] is not None:
        recording = dataclasses.replace(recording, noise_var=np.array([number("noise_var", config["noise_var"], 0)]))
    return recording


def frame_of(config: Config, recording: Recording, typed: Collection[str]) -> Frame:
    """What the user typed wins over what the file states, and that over the preset."""
    stated = {key: value for key, value in recording.frame_settings.items() if f"frame.{key}" not in typed}
    if "M" not in recording.frame_settings:
        return build_frame(config["frame"] | stated)
    own = {key: value for key, value in config["frame"].items() if f"frame.{key}" in typed}
    frame = build_frame(stated | own)
    if "frame" in typed and frame != build_frame(config["frame"]):
        warn(f"{recording.path} holds another frame than the preset, and it is used: type frame.KEY= to change a key")
    return frame


def sent_bits(config: Config, recording: Recording, frame: Frame) -> np.ndarray | None:
    """[frames, bits] from `bits`, from a dataset's labels, or from the file that `transmit` left beside it."""
    if config["bits"] is not None:
        return read_bits(text("bits", config["bits"]), frame.num_bits)
    if (stored := recording.labels.get("bits")) and stored.shape[1:] == (frame.num_bits,):
        first = config["start"] // frame.cells
        return stored.read((slice(first, config["frames"] and first + config["frames"]), slice(None)))
    beside = bits_path(recording.path)
    return read_bits(beside, frame.num_bits) if beside.exists() and not config["start"] else None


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
    return Stream.of(recording, frame, config["axes"], flag("conjugate", config["conjugate"]))
