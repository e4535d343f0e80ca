"""Trained parameters as safetensors files, which hold no code."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save

from otfs_torch import __version__
from otfs_torch.errors import InputError, choice, some_of, warn
from otfs_torch.receivers.loop.receiver import Receiver
from otfs_torch.receivers.stored.describing import OBJECT, config_of
from otfs_torch.receivers.stored.migration import migrate
from otfs_torch.stages import CancelInterference, PowerMapProx, RadioResponse
from otfs_torch.support.files import atomic, existing_file
from otfs_torch.support.nested import flattened
from otfs_torch.waveform import Frame
from otfs_torch.waveform.constellation import BITS_PER_SYMBOL
from otfs_torch.waveform.frame import stored_frame

FORMAT = 1
_HEADER = "otfs_torch"
# Units, prefix, band, phases and labels leave the learning problem as it is.
_LEARNED_ON = (
    *("M", "N", "modulation", "pilot_amplitude", "pilot_region", "guard", "delay_window", "doppler_window"),
    *("layout", "pilot_power", "chirp", "zero_rows", "block_prefix", "delay_pulse", "doppler_pulse", "waveform"),
)
_BAND = ("sample_rate", "carrier_frequency", "band")
_RADIO = ".transmitter."
_NOT_ARCHITECTURE = ("name", "weights", "shipped", "noise_estimator", "chunk_cells", "double")


def _own_state(receiver: Receiver) -> dict[str, torch.Tensor]:
    """Without the shipped weights of an estimator that was added for several transmitters."""
    added = receiver.frame.transmitters > 1
    return {k: v for k, v in receiver.state_dict().items() if not (added and k.startswith("noise_estimator."))}


def save_weights(
    receiver: Receiver, path: str | Path, command: str = "", training: Mapping[str, Any] | None = None
) -> None:
    """Write the receiver's parameters, with its config, its frame and the `command` that trained it.

    Args:
        training: its `seed`, and a digest of all its other settings as `recipe`.
    """
    header = {
        "format": FORMAT,
        "version": __version__,
        "receiver": receiver.name,
        "config": {key: value for key, value in config_of(receiver).items() if key not in ("weights", "shipped")},
        "frame": receiver.frame.settings(),
        "modulations": receiver.modulations,
        "command": command,
    } | ({"training": dict(training)} if training else {})
    # Copies, as one module may serve as two stages. A complex tensor is stored as pairs of real numbers.
    held = {name: value.detach().cpu().resolve_conj() for name, value in _own_state(receiver).items()}
    tensors = {name: (torch.view_as_real(v) if v.is_complex() else v).contiguous().clone() for name, v in held.items()}
    with atomic(path) as scratch:
        scratch.write_bytes(save(tensors, {_HEADER: json.dumps(header)}))


def read_header(name: str | Path) -> dict[str, Any]:
    """What a weights file says of itself. One from release 0.1.0 has an empty `config`."""
    path = existing_file(name)
    try:
        with safe_open(path, "pt") as file:
            header = {"config": {}, "modulations": []} | json.loads((file.metadata() or {})[_HEADER])
        header["modulations"] = [choice("modulation", name, BITS_PER_SYMBOL) for name in header["modulations"]]
        version, header["frame"], header["config"] = header["format"], dict(header["frame"]), dict(header["config"])
    except (SafetensorError, KeyError, TypeError, ValueError, RecursionError):
        raise InputError(f"{path} is not a weights file: use the weights.safetensors that `train` writes") from None
    if version != FORMAT:
        raise InputError(f"{path} has weights format {version}, and this release reads {FORMAT}: upgrade otfs-torch")
    return dict(header, config=migrate(header["config"], str(header.get("version"))))


def _frame_changes(header: Mapping[str, Any], frame: Frame, keys: Sequence[str]) -> str:
    trained = stored_frame(header["frame"])
    served = ["modulation"] if len(header["modulations"]) > 1 else []  # A mix leaves nothing that is particular to one.
    values = ((key, getattr(trained, key), getattr(frame, key)) for key in keys if key not in served)
    shown = ((key, *(list(v) if isinstance(v, tuple) else v for v in pair)) for key, *pair in values)
    return ", ".join(f"{key}={then} (here {now})" for key, then, now in shown if then != now)


def _warn_of_other_frames(
    path: Path, header: Mapping[str, Any], receiver: Receiver, loaded: Mapping[str, torch.Tensor]
) -> None:
    """A radio's response belongs to a band, its amplifier to no frame, and whatever else was learned to one."""
    responses = [f"{name}." for name, stage in receiver.named_modules() if isinstance(stage, RadioResponse)]
    if responses and (details := _frame_changes(header, receiver.frame, _BAND)):
        warn(f"{path.name} holds a radio's response in another band: {details}")
    # These networks serve every frame.
    anywhere = [
        f"{name}." for name, stage in receiver.named_modules() if isinstance(stage, PowerMapProx | CancelInterference)
    ]
    others = (v for k, v in loaded.items() if not k.startswith((*responses, *anywhere)) and _RADIO not in k)
    if any(values.any() for values in others) and (details := _frame_changes(header, receiver.frame, _LEARNED_ON)):
        warn(f"{path.name} was trained on another frame: {details}")


def _config_changes(header: Mapping[str, Any], receiver: Receiver) -> str:
    if not (header["config"] and receiver.config):
        return ""
    then, now = (flattened(side, targets=True) for side in (header["config"], config_of(receiver)))
    # A stage that was given as an object is known only by its class, and a parameter's value is no setting.
    unknown = [key.removesuffix(OBJECT) for key in then if key.endswith(OBJECT)]
    unknown += [key.removesuffix("_target_") for key, value in then.items() if value == "otfs_torch.stages.trainable"]
    then, now = ({k: v for k, v in side.items() if not k.startswith(tuple(unknown))} for side in (then, now))
    keys = [key for key in then | now if then.get(key) != now.get(key) and key not in _NOT_ARCHITECTURE]
    left_out = tuple(f"{key}." for key, value in then.items() if value is None)  # A stage may sit out the training.
    keys = [key for key in keys if not key.startswith(left_out)]
    if header.get("version") != __version__:  # The presets have gained keys since.
        keys = [key for key in keys if key in then]
    return some_of([f"{key}={then.get(key)} (here {now.get(key)})" for key in keys])


def load_weights(receiver: Receiver, path: str | Path, untrained: Sequence[str] | None = None) -> None:
    """Load parameters into `receiver`. Ones that do not fit are an error, ones from another frame a warning.

    Args:
        untrained: for a receiver that was changed on purpose, prefixes of the parameters that either may lack.
    """
    header = read_header(path)
    path = existing_file(path)
    wanted = _own_state(receiver)
    changes = _config_changes(header, receiver)
    tensors = {name: value for name, value in wanted.items() if name.startswith(tuple(untrained or ()))}
    for name, value in load_file(path).items():
        paired = name in wanted and wanted[name].is_complex() and value.shape == (*wanted[name].shape, 2)
        if name in wanted or not name.startswith(tuple(untrained or ())):
            tensors[name] = torch.view_as_complex(value) if paired else value
    for name in sorted(wanted.keys() | tensors.keys()):
        found, needed = (list(side[name].shape) if name in side else "absent" for side in (tensors, wanted))
        if found != needed:
            reason = f"{name} is {found} in the file and {needed} in the receiver"
            reason = f"it is for {header.get('receiver')} with {changes}" if changes else reason
            advice = f"Use receiver={path}" if changes else "Give the receiver the options it was trained with"
            raise InputError(
                f"{path.name} does not fit this {receiver.name}: {reason}. {advice}, or set receiver.weights=null"
            )
        if not torch.isfinite(tensors[name]).all():
            raise InputError(f"{path.name}: {name} holds NaN or infinity")
    receiver.load_state_dict(receiver.state_dict() | tensors)
    receiver.untrained = []
    receiver.modulations = list(header["modulations"])
    if changes and untrained is None:
        warn(f"{path.name} was trained with other settings of the receiver: {changes}")
    _warn_of_other_frames(path, header, receiver, {k: v for k, v in tensors.items() if v is not wanted[k]})
