"""`otfs-torch layout`: a picture of a frame."""

from pathlib import Path

from otfs_torch.config import Config, build_frame
from otfs_torch.errors import text
from otfs_torch.plots.canvas import save
from otfs_torch.plots.layout import layout_figure


def run(config: Config) -> None:
    """Print the frame's sizes, and draw it."""
    frame, out = build_frame(config["frame"]), Path(text("out", config["out"]))
    print(
        f"{frame.num_symbols} symbols and {frame.num_bits} bits in {frame.length} samples at {frame.sample_rate:g} Hz"
    )
    print("wrote", save(layout_figure(frame), out.with_suffix("") if out.suffix.lower() in (".png", ".pdf") else out))
