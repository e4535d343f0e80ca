"""A frame whose pilot and alphabet are parameters."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from otfs_torch.errors import InputError, choice
from otfs_torch.support.files import atomic
from otfs_torch.support.tensors import abs2
from otfs_torch.waveform.frame import DEFAULTS, Frame
from otfs_torch.waveform.frame_settings import LAYOUT_KEYS
from otfs_torch.waveform.layout import Layout

PARTS = ("pilot", "alphabet")


class LearnedFrame(nn.Module):
    """Calling it gives the `Frame` of the present parameters. Both the link and the receiver then use that.

    The pilot may change in the cells that hold no data, and where it lay on data in the frame that it began as.

    Args:
        parts: which of `pilot` and `alphabet` to learn. Both together also learn how they share the power.
    """

    def __init__(self, start: Frame, parts: Sequence[str] | str = PARTS) -> None:
        super().__init__()
        self.start = start
        self.parts = sorted(
            {choice("learn_frame", part, PARTS) for part in ([parts] if isinstance(parts, str) else parts)}
        )
        if not self.parts:
            raise InputError("name what to learn of the frame: pilot, alphabet or both")
        if "pilot" in self.parts and not start.pilot_energy:
            raise InputError("learning a pilot needs a frame that has one to start from")
        like = torch.zeros(0, dtype=torch.complex64, device="cpu")
        for name, values in (("pilot", start.flat_pilot(like)), ("alphabet", start.constellation.points(like))):
            pairs = torch.view_as_real(values.detach()).clone()
            setattr(self, name, nn.Parameter(pairs, requires_grad=name in self.parts))

    def _values(self) -> tuple[Tensor, Tensor]:
        """The pilot grid and the points, at the mean power of the frame that it began as."""
        start = self.start
        pilot, points = (torch.view_as_complex(self.get_parameter(name).cpu().double()) for name in PARTS)
        pilot = pilot.view(start.grid_shape) * torch.from_numpy(~start.data_mask | start.pilot_mask)
        if "alphabet" in self.parts:
            points = points - points.mean()  # The detectors begin with symbols of zero mean.
        of_pilot = abs2(pilot).sum()
        of_data = start.num_symbols * abs2(points).mean()
        if len(self.parts) == len(PARTS):
            factor = ((start.pilot_energy + start.num_symbols) / (of_pilot + of_data)).sqrt()
            return pilot * factor, points * factor
        pilot = pilot * (start.pilot_energy / of_pilot).sqrt() if start.pilot_energy else pilot
        return pilot, points * (start.num_symbols / of_data).sqrt()

    @property
    def _has_own_alphabet(self) -> bool:
        return "alphabet" in self.parts or self.start.constellation.own is not None

    def forward(self) -> Frame:
        """As every frame, it has symbols of unit energy. So its `sent_power` changes, and the noise has to follow."""
        pilot, points = self._values()
        start = self.start
        layout = Layout(
            pilot, start.data_masks.reshape(start.grid_shape), points if self._has_own_alphabet else None, "learned"
        )
        baked = ["pilot_phase", *chain(*LAYOUT_KEYS.values())]
        baked += ["modulation", "mapping"] if self._has_own_alphabet else []
        unset: dict[str, Any] = {key: DEFAULTS[key] for key in baked}
        return replace(start, layout=layout, **unset)

    @torch.no_grad()
    def save(self, path: str | Path) -> None:
        """Write a layout file, for `frame.layout=`."""
        pilot, points = (values.numpy() for values in self._values())
        data = self.start.data_masks.reshape(self.start.grid_shape)
        with atomic(path) as scratch, scratch.open("wb") as file:
            if self._has_own_alphabet:
                np.savez(file, pilot=pilot, data=data, alphabet=points)
            else:
                np.savez(file, pilot=pilot, data=data)
