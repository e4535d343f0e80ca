"""What all pictures share: colours, panels and saving."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from otfs_torch.errors import whole
from otfs_torch.support.files import atomic, check_replaceable

# Okabe and Ito's palette, which readers with any colour vision can tell apart, and two more.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999", "#882255")
RANGE_DB = 40  # Of a picture, under its peak.
_WIDTHS = {1: 3.5, 2: 7.16}  # In inches, as in the IEEE's journals.
_POINTS = 8  # The size of a journal's captions.
_COLUMNS = ContextVar("columns", default=2)


def literal(words: object) -> str:
    """A user's words, kept from being read as mathematics or, for a leading underscore, as a hidden label."""
    text = str(words).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


@contextmanager
def printed_in(columns: object) -> Iterator[None]:
    """Within this block, figures are as wide as one column of a journal, or two."""
    token = _COLUMNS.set(whole("columns", columns, 1, 2))
    try:
        yield
    finally:
        _COLUMNS.reset(token)


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """Gridded panels, side by side or in one column on top of each other. Made without pyplot and its global state."""
    narrow = _COLUMNS.get() == 1
    height = 2.3 * count if narrow else 2.2 + 1.6 / count**2
    figure = Figure(figsize=(_WIDTHS[_COLUMNS.get()], height), layout="constrained")
    axes = list(figure.subplots(*((count, 1) if narrow else (1, count)), squeeze=False).flat)
    for panel in axes:
        panel.grid(alpha=0.25)
    return figure, axes


def legend_below(figure: Figure, handles: Sequence[Any]) -> Figure:
    """Add a legend in as many columns as fit, and make the figure taller by its rows."""
    width, height = figure.get_size_inches()
    entry = 0.55 + 0.062 * max((len(handle.get_label()) for handle in handles), default=1)  # Inches.
    columns = max(1, min(len(handles), int(width / entry)))
    figure.set_size_inches(width, height + 0.17 * math.ceil(len(handles) / columns))
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=_POINTS,
        handlelength=3,
        columnspacing=1,
    )
    return figure


def lettered(figure: Figure) -> Figure:
    """With no text larger than a journal's captions."""
    for panel in figure.axes:
        panel.tick_params(which="both", labelsize=_POINTS - 1)
    for text in figure.findobj(Text):
        text.set_fontsize(min(float(text.get_fontsize()), _POINTS))
    return figure


def is_figure(contents: bytes) -> bool:
    return b"Matplotlib" in contents


def save_as(figure: Figure, path: Path, dpi: int = 170, checked: bool = False) -> Path:
    """Write the figure in the format that `path` ends in. It replaces only a figure, unless that was `checked`."""
    if not checked:
        check_replaceable(path, is_figure)
    with atomic(path) as scratch, rc_context({"pdf.fonttype": 42}):
        lettered(figure).savefig(scratch, dpi=dpi)
    return path


def save(figure: Figure, stem: Path) -> Path:
    """Write a PDF with TrueType fonts and a PNG, and return the path of the PNG."""
    logging.getLogger("fontTools").setLevel(logging.WARNING)  # Under Hydra it would list every glyph.
    save_as(figure, stem.with_name(stem.name + ".pdf"))
    figure.set_layout_engine("none")  # The panels are in their places now, and placing them is slow.
    return save_as(figure, stem.with_name(stem.name + ".png"))
