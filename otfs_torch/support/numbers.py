"""Numbers in the cells of a table, however a spreadsheet spelled them."""

import math
import re
from collections.abc import Iterable

from otfs_torch.errors import InputError

_MAY_BE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks of the cells that can be read in one way only. A cell such as 1,783 is then read like them."""
    return {max(".,", key=c.rfind) for c in cells if ("." in c or "," in c) and not _MAY_BE_GROUPED.fullmatch(c)}


def number_in(cell: str, marks: set[str], where: str) -> float:
    """The finite number in a cell, in a table with these `decimal_marks`."""
    text = re.sub(r"[\s']", "", cell).replace("\N{MINUS SIGN}", "-")
    if _MAY_BE_GROUPED.fullmatch(text) and (marks or {"."}) != {text[-4]}:
        raise InputError(f"{where}: {cell!r} may hold a decimal mark or a thousands mark; remove digit grouping")
    if "." in text and "," in text:
        text = text.replace(min(".,", key=text.rfind), "")
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{where}: {cell!r} is not a finite number")
    return value
