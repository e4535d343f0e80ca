"""The results of `receive` as JSON, or its paths as CSV, written frame by frame."""

import csv
import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import chain, count, repeat
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import orjson
import torch
from torch import Tensor

from otfs_torch.channel import Array
from otfs_torch.channel.array import locate
from otfs_torch.channel.spans import window_spans
from otfs_torch.errors import InputError
from otfs_torch.receivers import Estimate, Status
from otfs_torch.recordings.bits import as_text
from otfs_torch.recordings.framing import Block
from otfs_torch.solvers.ambiguity import ambiguity, window_steps
from otfs_torch.solvers.wiener import short_time_spectrum
from otfs_torch.support.files import MAX_LOADED_BYTES, atomic, claimed, is_stream, read_text, reading
from otfs_torch.support.tensors import abs2
from otfs_torch.waveform.domains import kept_times, spectrum_of
from otfs_torch.waveform.frame import Frame

FORMAT = 1
_PATH_COLUMNS = ("delay", "doppler", "delay_s", "doppler_hz", "range_m", "range_rate_mps", "delay_std", "doppler_std")
ANGLE_COLUMNS = ["azimuth_deg", "azimuth_std_deg"]
POSITION_COLUMNS = ["x_m", "y_m"]
_BEGINNINGS = re.compile(
    rb'\{\s*"format": ?\d+,\s*"(receiver|intervals)"|channel,start,gain_re|time_s,range_m,range_rate_mps'
)
_AS_EARLY = 0.25  # Paths within this many bins of the earliest one may be the direct path.
_MAP_MARGIN = 2  # A map shows this many bins around the window.
_MAP_POINTS = 64  # It has about this many points on each axis.
Record = dict[str, Any]


def columns_for(array: Array | None, transmitter: np.ndarray | None) -> list[str]:
    """What a CSV gains from an array's geometry, and from the transmitter's place."""
    return ANGLE_COLUMNS * bool(array and array.has_geometry) + POSITION_COLUMNS * (transmitter is not None)


def _signal_power(block: Block, estimate: Estimate) -> Tensor:
    """What is left [B] of each frame's power without the noise and the interference."""
    samples = block.samples.flatten(1)
    cleaned = samples if estimate.interference is None else samples - estimate.interference
    return abs2(cleaned).mean(1) - estimate.noise_var


def snr_db(block: Block, estimate: Estimate) -> Tensor:
    """The power of each frame's signal over its noise [B]."""
    return 10 * (_signal_power(block, estimate) / estimate.noise_var).clamp(1e-3, 1e9).log10()


def interference_db(block: Block, estimate: Estimate) -> Tensor:
    """The power of the interference over that of the signal [B]; minus infinity where there is none."""
    signal = torch.maximum(_signal_power(block, estimate), 1e-3 * estimate.noise_var)
    return 10 * (estimate.interference_power / signal).log10()


def stored_spectrogram(frame: Frame, block: Block, estimate: Estimate, row: int, first: int) -> Record:
    """One frame at the first antenna, before and after its interference was taken out, in whole dB under the peak."""
    assert estimate.interference is not None
    before = block.samples[row].flatten()[: frame.cells]
    both = torch.stack([before, before - estimate.interference[row, : frame.cells]])
    window = 2 ** max(round(math.log2(frame.cells) / 2), 1)
    power = abs2(short_time_spectrum(both[:, kept_times(frame, both).argsort()], window)).roll(window // 2, 2)
    levels = (10 * (power / power.max()).clamp(min=1e-6).log10()).round().int().tolist()
    sizes = {"duration_s": frame.cells / frame.sample_rate, "band_hz": frame.sample_rate}
    return {"frame": first + row, **sizes, "before_db": levels[0], "after_db": levels[1]}


def range_doppler_map(frame: Frame, samples: Tensor, bits: Tensor) -> Record:
    """One frame's `samples` [A, Q] correlated with the frame of its `bits`, in whole dB under the peak."""
    windows = [(low - _MAP_MARGIN, high + _MAP_MARGIN) for low, high in frame.window]
    per_bin = max(1, min(6, int(_MAP_POINTS / max(high - low for low, high in windows))))
    delays, dopplers = (window_steps(window, per_bin, samples)[: 4 * _MAP_POINTS] for window in windows)
    spectrum = spectrum_of(frame, frame.constellation.map(bits[None]))
    power = abs2(ambiguity(frame, spectrum, samples, delays.double() / per_bin, dopplers, per_bin)).sum(0)
    ends = [steps[[0, -1]].double() / per_bin for steps in (delays, dopplers)]
    return {
        "range_m": (ends[0] * frame.delay_resolution * frame.wave_speed).tolist(),
        "range_rate_mps": (-ends[1] * frame.doppler_resolution * frame.wavelength).tolist(),
        "db": (10 * (power / power.max()).nan_to_num().clamp(min=1e-6).log10()).round().int().tolist(),
    }


def stored_power_map(frame: Frame, estimate: Estimate, first: int) -> Record:
    """That of the first field among the frames from number `first` on, in whole dB under its peak."""
    assert estimate.power_map is not None
    power = estimate.power_map[row := int(estimate.is_field.int().argmax())]
    delay, doppler = ([span.shifts[0], span.shifts[-1]] for span in window_spans(frame))
    levels = (10 * (power / power.max()).clamp(min=1e-6).log10()).round().int().tolist()
    return {"frame": first + row, "delay": delay, "doppler": doppler, "db": levels}


def _add_positions(frame: Frame, paths: list[Record], transmitter: np.ndarray) -> None:
    """The direct path is the strongest of the earliest. It is put at the transmitter, and ranges count from it."""
    earliest = min(path["delay"] for path in paths)
    direct = next(path for path in paths if path["delay"] < earliest + _AS_EARLY)
    for path in paths:
        delay_std_s = math.hypot(path.get("delay_std", 0), direct.get("delay_std", 0)) * frame.delay_resolution
        beyond = path["range_m"] - direct["range_m"]
        place = locate(
            transmitter, beyond, path["azimuth_deg"], delay_std_s * frame.wave_speed, path["azimuth_std_deg"]
        )
        position, covariance = (transmitter, np.zeros((2, 2))) if path is direct else place
        path |= {"direct": path is direct, "position_m": position.tolist(), "position_cov_m2": covariance.tolist()}


def records(frame: Frame, block: Block, estimate: Estimate, transmitter: np.ndarray | None = None) -> Iterator[Record]:
    """One JSON object for each frame of a block. Its `symbols` are still an array; see `as_plain`."""
    paths = estimate.paths
    wavelength = frame.wavelength / estimate.noise_var.new_tensor(block.retuned or [1])[:, None]
    columns = {
        "delay": paths.delay,
        "doppler": paths.doppler,
        "delay_s": paths.delay * frame.delay_resolution,
        "doppler_hz": paths.doppler * frame.doppler_resolution,
        "gain": torch.view_as_real(paths.gain),
        "range_m": paths.delay * frame.delay_resolution * frame.wave_speed,
        "range_rate_mps": -paths.doppler * frame.doppler_resolution * wavelength,
        "delay_std": paths.delay_std,
        "doppler_std": paths.doppler_std,
        "score": paths.score,
        "gains": None if paths.gains is None else torch.view_as_real(paths.gains.mT.resolve_conj()),
        "azimuth_deg": paths.azimuth,
        "azimuth_std_deg": paths.azimuth_std,
        "plane_wave": paths.plane_wave,
    }
    arrays = {name: values.numpy() for name, values in columns.items() if values is not None}
    symbols = torch.view_as_real(estimate.equalised).double().nan_to_num(0, 0, 0).contiguous().numpy().round(3)
    snrs, expected = snr_db(block, estimate).tolist(), estimate.expected_ber.tolist()
    fields = estimate.is_field.tolist()
    bits = estimate.bits.numpy()
    levels = estimate.noise_var.tolist()
    interference = interference_db(block, estimate).tolist()
    plain = {name: getattr(estimate, name).tolist() for name in ("fits", "linewidth_hz", "iterations")}
    for row, (slots, status) in enumerate(
        zip(paths.count.tolist(), map(Status, estimate.status.tolist()), strict=True)
    ):
        record: Record = {
            "start": block.start[row],
            "bits": as_text(bits[row]) if status.decoded else "",
            "noise_var": levels[row] if status.decoded else None,
            "status": status.name.lower(),
            "snr_db": round(snrs[row], 2) if status.decoded and math.isfinite(snrs[row]) else None,
            "fits": plain["fits"][row],
            "expected_ber": expected[row] if status.decoded else None,
            "linewidth_hz": plain["linewidth_hz"][row],
            "interference_db": round(interference[row], 2) if math.isfinite(interference[row]) else None,
            "iterations": plain["iterations"][row],
            "paths": [{name: values[row, slot].tolist() for name, values in arrays.items()} for slot in range(slots)],
            "symbols": symbols[row] if status.decoded else [],
        }
        if transmitter is not None and slots:
            _add_positions(frame, record["paths"], transmitter)
        removed = {"carrier_offset_hz": block.carrier_offset_hz, "clock_offset_ppm": block.clock_offset_ppm}
        removed |= {"time_s": block.time_s}
        if estimate.info_bits is not None:
            record["info_bits"] = as_text(estimate.info_bits[row].numpy()) if status.decoded else ""
            record["crc_ok"] = None if estimate.crc_ok is None else bool(estimate.crc_ok[row])
        record |= {"field": True} if fields[row] else {}
        record |= {"gain_step": True} if block.stepped and block.stepped[row] else {}
        yield record | {name: values[row] for name, values in removed.items() if values is not None}


def as_plain(record: Record) -> Record:
    """With lists in place of arrays."""
    return {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in record.items()}


def json_line(record: Record) -> str:
    """Python's own encoder would take a quarter of a millisecond for the symbols of one frame."""
    return orjson.dumps(record, option=orjson.OPT_SERIALIZE_NUMPY).decode()


@contextmanager
def result_output(path: Path) -> Iterator[TextIO]:
    """A text file that no other job writes, and that appears if the block ends well. A FIFO gets it as it grows."""
    whole = nullcontext(path) if is_stream(path) else atomic(path)
    with claimed(path), whole as target, target.open("a", 1 if target is path else -1, "utf-8", newline="") as file:
        yield file


@contextmanager
def json_list(file: TextIO, opening: Record, name: str, closing: Record) -> Iterator[Callable[[Record], None]]:
    """A function that adds a line to the list of this `name`. The object ends with whatever `closing` then holds."""
    separators = chain([""], repeat(","))

    def add(record: Record) -> None:
        file.write(f"{next(separators)}\n{json_line(record)}")

    file.write(f'{json.dumps(opening)[:-1]}, "{name}": [')
    yield add
    ending = (f",\n{json.dumps(key)}: {json.dumps(value, separators=(',', ':'))}" for key, value in closing.items())
    file.write(f"\n]{''.join(ending)}}}\n")


@contextmanager
def result_writer(
    path: Path, receiver: str, closing: Record, extra: Sequence[str] = ()
) -> Iterator[Callable[[Record], None]]:
    """A function that takes each frame's record. JSON ends with `closing`, and CSV gets the `extra` columns."""
    with result_output(path) as file:
        if path.suffix.lower() == ".json":
            with json_list(file, {"format": FORMAT, "receiver": receiver}, "frames", closing) as add:
                yield add
            return
        table = csv.writer(file)
        numbers = count()
        names = ["channel", "start", "gain_re", "gain_im", *_PATH_COLUMNS, "time_s", *extra]

        def add_rows(record: Record) -> None:
            record = record | {"channel": next(numbers)}
            for path in record["paths"]:
                parts = ("gain_re", "gain_im", *POSITION_COLUMNS), (*path["gain"], *path.get("position_m", ()))
                table.writerow(map((record | path | dict(zip(*parts, strict=False))).get, names))

        table.writerow(names)
        yield add_rows


def is_result(contents: bytes) -> bool:
    """Whether a file begins as a result of `receive` or `sense` does, or is a picture of one."""
    return bool(_BEGINNINGS.match(contents)) or (contents.startswith(b"\x89PNG") and b"Matplotlib" in contents)


def read_result(path: Path) -> Record:
    """The contents of a JSON result of `receive` or of `sense`, checked."""
    with reading(path, "a result of `receive` or `sense`"):
        result = json.loads(read_text(path, MAX_LOADED_BYTES))
        if result["format"] != FORMAT:
            raise InputError(f"{path} has format {result['format']}, and this release reads {FORMAT}")
        if "intervals" in result:
            return dict(result)
        numbers = [(p["delay_s"], p["doppler_hz"], *p["gain"]) for f in result["frames"] for p in f["paths"]]
        if not result["receiver"] or not all(len(row) == 4 and all(map(math.isfinite, row)) for row in numbers):
            raise ValueError("a path is incomplete")
    return dict(result)
