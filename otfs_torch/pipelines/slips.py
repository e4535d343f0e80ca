"""Finding the settings under which a recording gives the bits that are known to have been sent."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.config import Config
from otfs_torch.errors import InputError
from otfs_torch.pipelines.source import front_end_of, stream_of
from otfs_torch.receivers import load_receiver
from otfs_torch.recordings import Recording, frames_of
from otfs_torch.waveform import Frame

SUSPECT_BER = 0.15  # Noise rarely makes so many errors in frames that fit. Wrong labels make 0.25 or more.
_CELLS = 512  # Enough frames for so many cells are tried.
_TRIED = 6  # The likeliest settings that are decoded in full.
_OTHER = {"band": ("one_sided", "centred"), "fill": ("rows", "columns"), "mapping": ("3gpp", "matlab")}


def _first_frames(config: Config, recording: Recording, frame: Frame, count: int) -> Tensor | None:
    stream = stream_of(config, recording, frame)
    sync = front_end_of(config)
    block = next(frames_of(stream, frame, sync, config["start"], count if sync else config["frames"]), None)
    return None if block is None else block.samples[:count]


def _candidates(frame: Frame, samples: Tensor, bits: Tensor) -> Iterator[tuple[float, Frame]]:
    """Each band and labelling with the pilot phase that suits it, and how well the symbols then agree."""
    for band in _OTHER["band"]:
        banded = replace(frame, band=band)
        # Data are not fed back, so the symbols keep the pilot's error of phase.
        grid = banded.place(load_receiver("two_step", banded)(samples).equalised, pilot=False)
        for fill, mapping in product(_OTHER["fill"], ["3gpp"] if frame.constellation.own else _OTHER["mapping"]):
            other = replace(banded, fill=fill, mapping=mapping)
            sent = other.place(other.constellation.map(bits), pilot=False)
            match = complex((sent.conj() * grid).sum() / (sent.norm() * grid.norm() + 1e-300))
            phase = frame.pilot_phase - math.degrees(np.angle(match))
            phase = 15 * round(phase / 15) if abs(phase - 15 * round(phase / 15)) < 5 else round(phase)
            yield abs(match), other
            if abs((phase - frame.pilot_phase + 180) % 360 - 180) > 7:
                yield abs(match), replace(other, pilot_phase=180 - (180 - phase) % 360)


def _spelled(frame: Frame, other: Frame) -> list[str]:
    values: dict[str, Any] = {key: getattr(other, key) for key in (*_OTHER, "pilot_phase")}
    changed = {key: value for key, value in values.items() if value != getattr(frame, key)}
    return [f"frame.{key}={value:{'g' if key == 'pilot_phase' else ''}}" for key, value in changed.items()]


def likely_slip(config: Config, recording: Recording, frame: Frame, sent: np.ndarray) -> tuple[list[str], float] | None:
    """The fewest settings to change, as they are typed, with the BER that they give on the first frames."""
    trials = []
    with warnings.catch_warnings(), torch.inference_mode():
        warnings.simplefilter("ignore")
        for conjugate in (config["conjugate"], not config["conjugate"]):
            try:
                count = min(math.ceil(_CELLS / frame.cells), len(sent))
                if (samples := _first_frames({**config, "conjugate": conjugate}, recording, frame, count)) is None:
                    continue
                bits = torch.from_numpy(sent[: len(samples)])
                candidates = [pair for pair in _candidates(frame, samples, bits) if pair[0] > 0.4]
            except InputError:  # This frame is past the limits of the search.
                return None
            for _, other in sorted(candidates, key=lambda pair: -pair[0])[:_TRIED]:
                ber = float((load_receiver("turbo", other)(samples).bits != bits).double().mean())
                words = [f"conjugate={str(conjugate).lower()}"] if conjugate != config["conjugate"] else []
                trials.append((words + _spelled(frame, other), ber))
    best = min((ber for _, ber in trials), default=1.0)
    close = [trial for trial in trials if trial[1] <= min(1.5 * best + 0.003, SUSPECT_BER)]
    # In BPSK the other mapping is the other sign of the pilot; the former is the commoner slip.
    fix = min(close, key=lambda trial: (len(trial[0]), "pilot_phase" in "".join(trial[0])), default=None)
    return fix if fix and fix[0] else None
