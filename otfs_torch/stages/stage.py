"""What all of the library's stages have in common."""

import inspect
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import nn


class Stage(nn.Module):
    """A module that knows the arguments it was made with, so that a weights file can describe it."""

    _made_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        stage = super().__new__(cls)
        vars(stage)["_made_with"] = arguments, keywords
        return stage

    def arguments(self) -> dict[str, Any]:
        """By name. A module among them is the one that the stage holds now."""
        signature = inspect.signature(type(self).__init__)
        arguments, keywords = self._made_with
        given = dict(signature.bind(self, *arguments, **keywords).arguments)
        del given["self"]
        held = {name: module for name, module in self.named_children() if name in signature.parameters}
        return given | {name: module for name, module in held.items() if not hasattr(module, "rule")}


def trainable(value: float | Sequence[float]) -> nn.Parameter:
    """A coefficient as a parameter, for a config. In Python, `nn.Parameter` does the same."""
    return nn.Parameter(torch.tensor(value, dtype=torch.get_default_dtype()))


class Convolution(nn.Conv2d):
    """A class of this library, so that it does not count as a user's own layer."""


class Layers(nn.ModuleList):
    """The same."""
