"""`otfs-torch layout`: a picture of a frame."""

from pathlib import Path

import numpy as np

from otfs_torch.config import Config, build_frame
from otfs_torch.errors import text
from otfs_torch.plots.canvas import save
from otfs_torch.plots.layout import layout_figure
from otfs_torch.plots.waveform import peak_to_average_db, random_frames, waveform_figure


def run(config: Config) -> None:
    """Print the frame's sizes, and draw it."""
    frame = build_frame(config["frame"])
    out = Path(text("out", config["out"]))
    print(
        f"{frame.num_symbols} symbols and {frame.num_bits} bits in {frame.length} samples at {frame.sample_rate:g} Hz"
    )
    stem = out.with_suffix("") if out.suffix.lower() in (".png", ".pdf") else out
    figures = {(f"_{number}" if number else ""): layout_figure(frame, number) for number in range(frame.transmitters)}
    samples = random_frames(first := frame.of_transmitter(0))
    peaks = peak_to_average_db(first, samples)
    print(f"peak over average power: {np.median(peaks):.1f} dB in the median frame, {peaks[-1]:.1f} dB at most")
    figures["_waveform"] = waveform_figure(first, samples, peaks)
    print("wrote", *(save(figure, stem.with_name(stem.name + end)) for end, figure in figures.items()))
