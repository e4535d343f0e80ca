"""Which of the shipped weights a receiver gets. That depends on its stages and its frame, and never on its name."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from safetensors.torch import load_file

from otfs_torch.receivers.loop.receiver import Receiver
from otfs_torch.receivers.stored.weights import read_header
from otfs_torch.support.nested import flattened
from otfs_torch.support.presets import folder_of, preset
from otfs_torch.waveform import Frame
from otfs_torch.waveform.constellation import BITS_PER_SYMBOL
from otfs_torch.waveform.frame import stored_frame


def _files() -> list[Path]:
    return sorted(folder_of("weights").glob("*.safetensors"))


@cache
def trained_config(path: Path) -> dict[str, Any]:
    """The config, by dotted keys, that a shipped file was trained with. The oldest files name only a preset."""
    header = read_header(path)
    return flattened(header["config"] or preset("receiver", header["receiver"]), targets=True)


@cache
def _trained_frame(path: Path) -> Frame:
    return stored_frame(read_header(path)["frame"])


@cache
def _parameter_names(path: Path) -> set[str]:
    return set(load_file(path))


def _stages(flat: Mapping[str, Any]) -> set[tuple[str, str]]:
    return {(key, str(value)) for key, value in flat.items() if key.endswith("._target_")}


def nearest_shipped(config: Mapping[str, Any], frame: Frame) -> Path | None:
    """The file with the most stages in common with this `config`, if those are most of either's.

    Among the files of that receiver, the stages' settings decide, then the frame's guard, and last its alphabet.
    """
    now = flattened(config, targets=True)

    def common(path: Path) -> int:
        theirs, ours = _stages(trained_config(path)), _stages(now)
        return len(theirs & ours) * (2 * len(theirs & ours) > min(len(theirs), len(ours)))

    def distance(path: Path) -> tuple[int, bool, int]:
        then = trained_config(path)
        trained = _trained_frame(path)
        bits = BITS_PER_SYMBOL[trained.modulation] - frame.constellation.bits_per_symbol
        changes = sum(then.get(key) != now.get(key) for key in then | now)
        return changes, trained.has_guard != frame.has_guard, abs(bits)

    if not common(closest := max(_files(), key=common)):
        return None
    kind = read_header(closest)["receiver"]
    return min((path for path in _files() if read_header(path)["receiver"] == kind), key=distance)


def needs_training(receiver: Receiver) -> bool:
    """Whether the receiver has all the parameters of one whose weights ship."""
    names = receiver.state_dict().keys()
    return bool(names) and any(_parameter_names(path) <= names for path in _files())
