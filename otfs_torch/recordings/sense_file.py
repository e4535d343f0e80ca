"""The results of `sense` as JSON, or its detections as CSV, written interval by interval."""

import csv
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from otfs_torch.recordings.result_file import FORMAT, POSITION_COLUMNS, Record, json_list, result_output

_COLUMNS = ("time_s", "range_m", "range_rate_mps", "snr_db", "range_std_m", "range_rate_std_mps")


def truth_path(recording: Path) -> Path:
    """Where `transmit` saves the truth of a scene."""
    return recording.with_suffix(".truth.json")


@contextmanager
def sense_writer(path: Path, closing: Record, extra: Sequence[str] = ()) -> Iterator[Callable[[Record], None]]:
    """A function that takes each interval. JSON ends with `closing`, and CSV gets the `extra` columns."""
    with result_output(path) as file:
        if path.suffix.lower() == ".json":
            with json_list(file, {"format": FORMAT}, "intervals", closing) as add:
                yield add
            return
        table = csv.writer(file)
        names = [*_COLUMNS, *extra, "track"]

        def add_rows(interval: Record) -> None:
            for found in interval["detections"]:
                place = dict(zip(POSITION_COLUMNS, found.get("position_m", ()), strict=False))
                table.writerow(map((interval | found | place).get, names))

        table.writerow(names)
        yield add_rows
