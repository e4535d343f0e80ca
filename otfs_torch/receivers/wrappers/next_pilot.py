"""Frames that begin with their only pilot symbols. Only the next frame's show how the channel moves."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.receivers.results.estimate import Estimate
from otfs_torch.receivers.wrappers import Decoder
from otfs_torch.waveform import Frame, Layout
from otfs_torch.waveform.domains import by_antenna, leading_pilots


def with_next_pilot(frame: Frame) -> Frame:
    """The frame with its leading pilot symbols once more at its end."""
    pilot, data = (
        np.concatenate([grid, grid[:, : leading_pilots(frame)]], 1) for grid in (frame.pilot_grid, frame.data_mask)
    )
    low, high = frame.doppler_window
    longer = data.shape[1] / frame.N
    plain = {"pilot_phase": 0.0, "pilot_amplitude": None, "pilot_spacing": Frame.pilot_spacing, "N": data.shape[1]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Whatever there is to say was said of the frame itself.
        layout = Layout(pilot, data, frame.constellation.own)
        return replace(frame, layout=layout, doppler_window=(low * longer, high * longer), **plain)


@dataclass(frozen=True)
class NextPilot:
    """Decodes each `frame` with the pilot of the one behind it. `decode` is for the `longer` frame of the two."""

    decode: Decoder
    frame: Frame
    longer: Frame

    def __call__(self, samples: Tensor, noise_var: Tensor | None) -> Estimate:
        """The `samples` of each frame go on into the next. Dopplers are in the bins of the frame itself."""
        estimate = self.decode(samples[..., : self.longer.cells], noise_var)

        def rescaled(paths: Paths) -> Paths:
            share = self.frame.N / self.longer.N
            return paths.replace(
                doppler=paths.doppler * share,
                doppler_std=None if paths.doppler_std is None else paths.doppler_std * share,
            )

        if estimate.interference is not None:
            own = by_antenna(self.longer, estimate.interference)[..., : self.frame.cells]
            estimate = estimate.replace(interference=own.flatten(1))
        return estimate.replace(paths=rescaled(estimate.paths), channel=rescaled(estimate.channel))
