"""What all pictures share: colours, panels and saving."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from otfs_torch.files import atomic

# Okabe and Ito's palette, which readers with any colour vision can tell apart, and two more.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999", "#882255")


def literal(words: object) -> str:
    """A user's words, kept from being read as mathematics or, for a leading underscore, as a hidden label."""
    text = str(words).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """A row of gridded panels, made without pyplot and its global state."""
    figure = Figure(figsize=(2.2 + 4.2 * count, 4.0), layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for panel in axes:
        panel.grid(alpha=0.25)
    return figure, axes


def save(figure: Figure, stem: Path) -> Path:
    """Write a PDF and a PNG, and return the path of the PNG."""
    for suffix in (".pdf", ".png"):
        with atomic(path := stem.with_name(stem.name + suffix)) as scratch:
            figure.savefig(scratch, dpi=130)
    return path
