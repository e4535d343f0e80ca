"""Why a recording's frames do not fit, as far as its samples show it."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from otfs_torch.channel.aliases import has_rival
from otfs_torch.channel.medium import Rays
from otfs_torch.errors import InputError
from otfs_torch.frontend.survey import clipped_share, loudest
from otfs_torch.receivers import Estimate, Status, load_receiver
from otfs_torch.receivers.results.verdict import CLEARLY_LESS
from otfs_torch.recordings import Stream
from otfs_torch.waveform import Frame

_ON_THE_EDGE = 0.02  # A path within this many bins of the window's edge lies on it.
_STRONG = 0.1  # Paths under this share of the strongest one's power reach the edge whatever the fault is.
_COMMON = 0.3  # The share of the frames that do not fit in which a sign has to show.
# Other settings are tried on frames of this many cells in all, so that a hint costs about a second.
_TRIAL_CELLS = 1 << 12


@dataclass
class Misfits:
    """The `count` of decoded frames that do not fit, how many of them touch each edge, and the first few."""

    frame: Frame
    count: int = 0
    capped: int = 0
    aliased: int = 0
    disturbed: int = 0
    on_edge: dict[str, int] = field(default_factory=lambda: {"delay": 0, "doppler": 0})
    samples: list[Tensor] = field(default_factory=list)

    def add(self, samples: Tensor, estimate: Estimate) -> None:
        wrong = (estimate.status < Status.NOT_FINITE) & ~estimate.fits
        paths = estimate.paths[wrong]
        self.count = self.count + int(wrong.sum())
        self.capped += int(paths.active.all(1).sum())
        self.disturbed += int((estimate.interference_power[wrong] > 0).sum())
        if wrong.any():
            self.aliased += int(has_rival(Rays(self.frame, estimate.channel[wrong])).sum())
        power = paths.gain.abs().square()
        strong = paths.active & (power >= _STRONG * power[:, :1])
        for axis, (low, high) in zip(self.on_edge, self.frame.window, strict=True):
            inside = (getattr(paths, axis) - (low + high) / 2).abs() < (high - low) / 2 - _ON_THE_EDGE
            self.on_edge[axis] += int((strong & ~inside).any(1).sum())
        self.samples += samples[wrong][: max(1, _TRIAL_CELLS // self.frame.cells) - len(self.samples)].clone()

    def _decoded(self, frame: Frame) -> Estimate:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return load_receiver("turbo", frame)(torch.stack(self.samples))

    def _cures(self, before: Estimate, **changes: Any) -> bool:
        """Whether most frames fit with these settings, and leave clearly less. A wrong model can fit noisy frames."""
        with suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            after = self._decoded(replace(self.frame, **changes))
            cured = after.fits & (after.residual_var < CLEARLY_LESS * before.residual_var)
            return bool(cured.double().mean() > 1 - _COMMON)
        return False

    def _trials(self, receiver: str) -> Iterator[str]:
        """The settings under which most of these frames fit."""
        if (before := self._decoded(self.frame)).fits.double().mean() > 1 - _COMMON:
            if receiver not in ("turbo", "isac"):
                yield "they fit with receiver=turbo"
            return
        if self._cures(before, band=(band := "centred" if self.frame.band == "one_sided" else "one_sided")):
            yield f"they fit with frame.band={band}"
        for (axis, count), (low, high) in zip(self.on_edge.items(), self.frame.window, strict=True):
            wider = ({f"{axis}_window": (low - more, high + more)} for more in (1, high - low, 3 * (high - low)))
            if count > _COMMON * self.count and any(self._cures(before, **changes) for changes in wider):
                yield f"strong paths lie on the edge of frame.{axis}_window={[low, high]}, so widen that window"

    def advice(self, stream: Stream, receiver: str) -> str:
        """The likely causes, or else what to check."""
        causes: list[str] = []
        with suppress(InputError):  # `turbo` refuses the frame: it is too large, or has no pilot, or several.
            causes += self._trials(receiver)
        if self.aliased > _COMMON * self.count:
            causes.append(
                "the pilots cannot tell their channel from a shifted one, so bring the channel inside the window or "
                "send denser pilots"
            )
        if self.capped > _COMMON * self.count:
            causes.append("they use up receiver.max_paths, so raise that or try receiver=diffuse")
        signal = stream.recorded or stream.signal
        if not stream.recording.is_live and (share := clipped_share(loudest(signal, 0, signal.length))):
            causes.append(f"{share:.1%} of the samples are clipped, so lower the radio's gain")
        if not causes and self.disturbed > self.count / 2:  # What a wrong setting leaves can pass for interference.
            causes.append("some of the interference is left, so learn it with `adapt interference_only=true`")
        return "; ".join(causes) or (
            "check band, modulation, timing, noise_var, and that the search window and guard cover the channel"
        )
