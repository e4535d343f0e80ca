"""The targets and the constellation in a result of `receive`."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from otfs_torch.plots.canvas import COLOURS, literal, panels

_MOST_SYMBOLS = 20_000


def targets_figure(result: dict[str, Any]) -> Figure:
    """Every frame's paths on the delay-Doppler plane, coloured by power, beside the equalised symbols."""
    figure, (left, right) = panels(2)
    frames = result["frames"]
    paths = [(p["doppler_hz"], 1e6 * p["delay_s"], np.hypot(*p["gain"])) for f in frames for p in f["paths"]]
    left.set(xlabel="Doppler (Hz)", ylabel="Delay (\N{MICRO SIGN}s)")
    left.set_title(f"{len(paths)} paths in {len(frames)} frames ({literal(result['receiver'])})")
    if paths:
        doppler, delay, gain = np.array(sorted(paths, key=lambda path: path[2])).T
        power = 20 * np.log10(np.maximum(gain / gain.max(), 1e-6))
        figure.colorbar(left.scatter(doppler, delay, 18, power), label="Power (dB below the strongest)")

    symbols = np.array([symbol for f in frames for symbol in f.get("symbols", [])][:_MOST_SYMBOLS]).reshape(-1, 2)
    right.plot(*symbols.T, ".", color=COLOURS[0], markersize=2, alpha=0.5, rasterized=True)
    right.set(xlabel="In phase", ylabel="Quadrature", title="Equalised symbols", aspect="equal")
    right.set(xlim=(-1.8, 1.8), ylim=(-1.8, 1.8))
    return figure
