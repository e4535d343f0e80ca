"""Trained parameters as safetensors files, which hold no code."""

import json
from collections.abc import Sequence
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from otfs_torch import __version__
from otfs_torch.errors import InputError, warn
from otfs_torch.files import atomic, existing_file
from otfs_torch.nested import flattened
from otfs_torch.receivers.receiver import Receiver
from otfs_torch.waveform.frame import DEFAULTS

FORMAT = 1
_HEADER = "otfs_torch"
# Units, prefix, band, phases and labels leave the learning problem as it is.
_LEARNED_ON = (
    *("M", "N", "modulation", "pilot_amplitude", "pilot_region", "guard", "delay_window", "doppler_window"),
    *("layout", "pilot_power", "chirp", "zero_rows", "block_prefix", "delay_pulse", "doppler_pulse", "waveform"),
)


def save_weights(receiver: Receiver, path: str | Path, command: str = "") -> None:
    """Write the receiver's parameters, with its frame and the `command` that trained it."""
    header = {
        "format": FORMAT,
        "version": __version__,
        "receiver": receiver.name,
        "frame": receiver.frame.settings(),
        "command": command,
    }
    tensors = {name: value.detach().cpu().contiguous() for name, value in receiver.state_dict().items()}
    with atomic(path) as scratch:
        scratch.write_bytes(save(tensors, {_HEADER: json.dumps(header)}))


def load_weights(receiver: Receiver, path: str | Path, untrained: Sequence[str] = ()) -> None:
    """Load parameters into `receiver`. Ones that do not fit are an error, ones from another frame a warning.

    Args:
        untrained: prefixes of parameters that keep their values if the file lacks them.
    """
    path = existing_file(path)
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})[_HEADER])
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
        version, trained_on = header["format"], dict(header["frame"])
    except (SafetensorError, KeyError, TypeError, ValueError):
        raise InputError(f"{path} is not a weights file: use the weights.safetensors that `train` writes") from None
    if version != FORMAT:
        raise InputError(f"{path} has weights format {version}, and this release reads {FORMAT}: upgrade otfs-torch")

    wanted = receiver.state_dict()
    tensors = {name: value for name, value in wanted.items() if name.startswith(tuple(untrained))} | tensors
    for name in sorted(wanted.keys() | tensors.keys()):
        found, needed = (list(side[name].shape) if name in side else "absent" for side in (tensors, wanted))
        if found != needed:
            raise InputError(
                f"{path.name} does not fit this {receiver.name}: {name} is {found} in the file and {needed} in the "
                "receiver. Give the receiver the options it was trained with, or set receiver.weights=null"
            )
        if not torch.isfinite(tensors[name]).all():
            raise InputError(f"{path.name}: {name} holds NaN or infinity")
    receiver.load_state_dict(tensors)

    then, now = (flattened(json.loads(json.dumps(DEFAULTS | side))) for side in (trained_on, receiver.frame.settings()))
    if changed := [key for key in _LEARNED_ON if then[key] != now[key]]:
        details = ", ".join(f"{key}={then[key]} (here {now[key]})" for key in changed)
        warn(f"{path.name} was trained on another frame: {details}")
