"""Samples as text: I and Q in two columns, or complex numbers such as 1.5-2i."""

import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from otfs_torch.errors import InputError, warn
from otfs_torch.recordings.arrays import PART_NAMES, of_real_array
from otfs_torch.recordings.recording import Recording
from otfs_torch.support.files import read_text
from otfs_torch.support.numbers import decimal_marks, number_in

_MOST_TITLE_LINES = 30
_NUMBER = r"(?:\d[\d.,]*|[.,]\d+)(?:e[+-]?\d+)?"
_COMPLEX = re.compile(rf"\(?(?:([+-]?{_NUMBER})(?=[+-])\+?)?([+-]?(?:{_NUMBER})?)\*?[ij]\)?", re.IGNORECASE)
_NUMERIC = re.compile(r"""[\s"'(=]*[+-]?(\.?\d[-+\d\s"'().*eij]*|nan|inf)""", re.IGNORECASE)
_COMMENT = re.compile(r"""[ "]*(%|#(?!N/A|[A-Z/0]+[!?]))""")  # #DIV/0! is a cell.
Table = list[tuple[int, list[str]]]


def _cells(lines: list[tuple[int, str]], delimiter: str) -> Table:
    rows = csv.reader((line.strip(" ") for _, line in lines), delimiter=delimiter, skipinitialspace=True)
    return [(where, [re.sub(r"[\s']", "", cell) for cell in row]) for (where, _), row in zip(lines, rows, strict=False)]


def _delimiter(lines: list[str]) -> str:
    """What parts the cells. A comma does not, if it is the decimal mark of one complex number or of spaced columns."""
    text = re.sub(r'"[^"]*"', "0", "\n".join(line.strip() for line in lines[:200]))
    if found := next((mark for mark in ";\t|" if mark in text), None):
        return found
    if re.search(r"[\dij)] +[-+(]?[\d.]", re.sub(r"(?<=\d) +(?=[+-] *[\d.,e+-]+\*?[ij])", "", text)):
        return " "
    return ";" if re.search(r",\d+(e[+-]?\d+)? *[+-] *\d+,\d+(e[+-]?\d+)?[ij]", text, re.IGNORECASE) else ","


def _has_numbers(line: str) -> bool:
    """Whether a line is a row of samples, and no title or comment."""
    cells = [cell for cell in re.split(r"[,;\t|]", line) if cell.strip()]
    return not _COMMENT.match(line) and any(_NUMERIC.fullmatch(cell) for cell in cells)


def _table(path: Path) -> tuple[list[str], Table]:
    """The names above the columns, if any, and the rows of numbers with their line numbers."""
    text = unicodedata.normalize("NFKC", read_text(path, errors="replace")).replace("\N{MINUS SIGN}", "-")
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if re.search(r"\w", line)]
    first = next((i for i, (_, line) in enumerate(lines[:_MOST_TITLE_LINES]) if _has_numbers(line)), None)
    if first is None:
        raise InputError(f"{path} holds no samples: write two columns for I and Q, or numbers such as 1.5-2i")
    title = lines[first - 1][1] if first else None
    body = [(n, line) for n, line in lines[first:] if line != title and not _COMMENT.match(line)]
    delimiter = _delimiter([line for _, line in body])
    if delimiter == " ":  # MATLAB and Octave print 1 + 2i.
        body = [(n, re.sub(r"(?<=\d) *([+-]) *(?=[\d.,e+-]+\*?[ij])", r"\1", line)) for n, line in body]
    names = _cells([(0, title.lstrip("#% "))], delimiter)[0][1] if title else []
    return [name.lower() for name in names], _cells(body, delimiter)


def _parts(cell: str) -> tuple[str, ...]:
    """The real part and, if there is one, the imaginary part."""
    if not (match := _COMPLEX.fullmatch(cell)):
        return (cell,)
    return match[1] or "0", match[2] + ("1" if match[2] in ("", "+", "-") else "")


def _columns_of_parts(path: Path, names: list[str]) -> list[int]:
    """Those of I and of Q for each antenna in turn, under headers such as I,Q,I,Q or I1,Q1,I2,Q2."""
    bare = [re.sub(r"[_.]?\d+$", "", name) for name in names]
    for parts in PART_NAMES:
        real, imag = ([column for column, name in enumerate(bare) if name == part] for part in parts)
        if real and imag:
            if len(real) != len(imag):
                raise InputError(f"{path} has {len(real)} columns named {parts[0]}, and {len(imag)} named {parts[1]}")
            return [column for pair in zip(real, imag, strict=True) for column in pair]
    return []


def open_text(path: Path, variable: str | None = None) -> Recording:
    if variable is not None:
        raise InputError(f"{path} holds samples alone: leave variable= out")
    try:
        names, table = _table(path)
    except csv.Error as error:
        raise InputError(f"{path} is not a readable table: {error}") from None
    used = sorted({column for _, row in table for column, cell in enumerate(row) if _has_numbers(cell)})
    if notes := {column + 1 for _, row in table for column, cell in enumerate(row) if cell and column not in used}:
        warn(f"{path}: column {min(notes)} holds no numbers, and is not read")
    named = _columns_of_parts(path, names)
    rows = [(where, [_parts(row[c] if c < len(row) else "") for c in named or used]) for where, row in table]
    marks = decimal_marks(part for _, row in rows for cell in row for part in cell)
    values = np.array(
        [
            [complex(*(number_in(p, marks, f"{path}, line {where}") for p in cell)) for cell in row]
            for where, row in rows
        ]
    )
    if any(len(cell) == 2 for _, row in rows for cell in row):
        return Recording(path, values.shape, values.__getitem__)
    if len(named) > 2:
        pairs = np.ascontiguousarray(values.real).view(complex)
        return Recording(path, pairs.shape, pairs.__getitem__).along(1)
    if min(values.shape) > 2:
        raise InputError(f"{path} has {values.shape[1]} columns of real numbers: name two of them I and Q in a header")
    return of_real_array(path, values.shape, values.real.__getitem__)
