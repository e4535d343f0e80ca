"""Receivers for Zak-OTFS integrated sensing and communication."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from otfs_torch.channel import Array, EffectiveChannel, Paths, RandomTargets, draw_frames
    from otfs_torch.coding import load_code
    from otfs_torch.config import load_clutter, load_frame, load_hardware, load_interferer, load_scenario
    from otfs_torch.errors import InputError
    from otfs_torch.pipelines.receive import listen, receive
    from otfs_torch.pipelines.sense import sense
    from otfs_torch.receivers import Estimate, Status, export, load_receiver
    from otfs_torch.waveform import Frame

__version__ = "0.6.0"
__all__ = [
    "Array",
    "EffectiveChannel",
    "Estimate",
    "Frame",
    "InputError",
    "Paths",
    "RandomTargets",
    "Status",
    "draw_frames",
    "export",
    "listen",
    "load_clutter",
    "load_code",
    "load_frame",
    "load_hardware",
    "load_interferer",
    "load_receiver",
    "load_scenario",
    "receive",
    "sense",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `otfs-torch --help` does not wait for torch.
    if name in __all__:
        for package in (
            "errors",
            "waveform",
            "coding",
            "channel",
            "receivers",
            "config",
            "pipelines.receive",
            "pipelines.sense",
        ):
            module = import_module(f"{__name__}.{package}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
