"""The modules of earlier releases that have moved. Importing one gives the names of its successors."""

from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_RECEIVERS = {
    "loop": ("receiver", "sequence", "inputs", "coded", "tracing", "registry"),
    "stored": ("loading", "weights", "history", "shipped", "exporting"),
    "wrappers": ("following", "sounding", "next_pilot", "fallback"),
    "results": ("estimate", "verdict"),
}
SUCCESSORS = {
    **{f"receivers.{name}": [f"receivers.{group}.{name}"] for group, names in _RECEIVERS.items() for name in names},
    "receivers.chunks": ["support.threads"],
    "receivers.noise_level": ["receivers.loop.registry"],
    "channel.position": ["channel.array"],
    "stages.modulation": ["stages.paper.modulation", "stages.distortion"],
    "stages.paths.channel_step": ["stages.paper.channel_step", "stages.paper.anm_prox"],
    "stages.paths.prox": ["stages.paper.anm_prox"],
    "stages.symbols.gradient": ["stages.paper.symbol_step"],
    "stages.symbols.penalty": ["stages.paper.penalty"],
}


class MovedModules(MetaPathFinder, Loader):
    """Python asks it last, for modules that it has not found."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and inner in SUCCESSORS else None

    def exec_module(self, module: ModuleType) -> None:
        for successor in SUCCESSORS[module.__name__.partition(".")[2]]:
            names = vars(import_module(f"{__package__}.{successor}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})
