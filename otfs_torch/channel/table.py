"""A scenario that replays channels from a CSV table of paths."""

import copy
import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import torch

from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenarios import MAX_PATHS, check_delays
from otfs_torch.errors import InputError, flag, text, warn
from otfs_torch.support.files import read_text
from otfs_torch.support.numbers import decimal_marks, number_in
from otfs_torch.support.tensors import energy
from otfs_torch.waveform import Frame

COLUMNS = ("gain_re", "gain_im", "delay_s", "doppler_hz")
_AZIMUTH = "azimuth_deg"
MAX_TABLE_SLOTS = 1 << 22  # Channels times the paths of the fullest one.
_CHANNEL_COLUMN = re.compile(
    r"(ch|chan|channel|frame|link|reali[sz]ation|snapshot)s?_?(id|idx|index|no|nr|num|number)?"
)


class PathTable:
    """Frame number i gets channel i modulo the number of channels, in the order of the file.

    Args:
        path: a CSV with a row a path and the columns gain_re, gain_im, delay_s, doppler_hz and, for more
            than one channel, channel. An array with a geometry takes azimuth_deg, if it is there.
        normalise: scale each channel so that the powers of its paths add up to 1.
    """

    def __init__(self, path: str | Path, normalise: bool = False) -> None:
        channels = _read_channels(Path(text("scenario.path", path)))
        fullest = max(map(len, channels))
        if fullest > MAX_PATHS or fullest * len(channels) > MAX_TABLE_SLOTS:
            raise InputError(
                f"{path}: {len(channels)} channels of up to {fullest} paths are past the limits of "
                f"{MAX_PATHS} paths a channel and {MAX_TABLE_SLOTS} in all"
            )
        rows = [torch.tensor(channel, dtype=torch.float64, device="cpu") for channel in channels]
        real, imag, self.delay_s, self.doppler_hz, *azimuth = torch.nn.utils.rnn.pad_sequence(rows, True).unbind(-1)
        self.gain = torch.complex(real, imag)
        if azimuth:
            self.azimuth_deg = azimuth[0]
        if flag("scenario.normalise", normalise):
            power = energy(self.gain)[:, None]
            self.gain = self.gain / torch.where(power > 0, power, 1).sqrt()
        self.path = Path(path)
        self.rows = range(len(channels))

    @property
    def typical_power(self) -> float:
        """The median over the channels."""
        return float(energy(self.gain).median())

    def part(self, rows: range) -> Self:
        """With only these of its channels."""
        other = copy.copy(self)
        other.rows = rows
        return other

    def __call__(self, frame: Frame, numbers: range, generator: torch.Generator) -> Paths:
        check_delays(frame, self.delay_s / frame.delay_resolution, f"{self.path}: its delay_s")
        rows = [self.rows[number % len(self.rows)] for number in numbers]
        delay, doppler = self.delay_s[rows], self.doppler_hz[rows]
        paths = Paths.of(self.gain[rows], delay / frame.delay_resolution, doppler / frame.doppler_resolution)
        return paths.replace(azimuth=self.azimuth_deg[rows]) if hasattr(self, "azimuth_deg") else paths


def _column_name(cell: str) -> str:
    return re.sub(r"[\W_]+", "_", cell.lower()).strip("_")


def _rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """The line number and the cells by column of each row under the header, whatever stands above it."""
    lines = read_text(path, errors="replace").split("\n")
    for start, line in enumerate(lines[:100]):
        for delimiter in ",;\t| ":
            header = [_column_name(cell) for cell in line.strip(" ").split(delimiter) if cell or delimiter != " "]
            if not set(COLUMNS) <= set(header):
                continue
            if "channel" not in header:
                header = ["channel" if _CHANNEL_COLUMN.fullmatch(name) else name for name in header]
            if "channel" not in header and (others := [n for n in header if n and n not in (*COLUMNS, _AZIMUTH)]):
                warn(f"{path} has no column `channel`, so all rows are one channel; {', '.join(others)} is not read")
            titles = list(
                map(_column_name, next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True)))
            )
            if repeated := [name for name in (*COLUMNS, _AZIMUTH, "channel") if header.count(name) > 1]:
                raise InputError(f"{path}, line {start + 1}: the column {repeated[0]} appears twice")
            body = (line.strip(" ") for line in lines[start + 1 :])
            reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
            for row in reader:
                cells = [cell.strip() for cell in row]
                where = start + 1 + reader.line_num
                if not any(cells) or cells[0].startswith("#") or list(map(_column_name, cells)) == titles:
                    continue
                if any(cells[len(header) :]):
                    raise InputError(
                        f"{path}, line {where}: {len(cells)} cells under {len(header)} columns; "
                        "with decimal commas, separate the cells by semicolons"
                    )
                yield where, dict(zip(header, cells + [""] * len(header), strict=False))
            return
    raise InputError(f"{path}: found no header line with the columns {', '.join(COLUMNS)}")


def _read_channels(path: Path) -> list[list[list[float]]]:
    try:
        rows = list(_rows(path))
    except csv.Error as error:
        raise InputError(f"{path} is not a readable CSV file: {error}") from None
    if not rows:
        raise InputError(f"{path} has a header but no paths")
    columns = [*COLUMNS, *([_AZIMUTH] if any(row.get(_AZIMUTH) for _, row in rows) else [])]
    marks = decimal_marks(row[name] for _, row in rows for name in columns)
    channels: dict[str, list[list[float]]] = {}
    for line, row in rows:
        values = [number_in(row[name], marks, f"{path}, line {line}, {name}") for name in columns]
        if row.get("channel") == "":
            raise InputError(f"{path}, line {line}: the channel cell is empty")
        channels.setdefault(row.get("channel", "").lower(), []).append(values)
    return list(channels.values())
