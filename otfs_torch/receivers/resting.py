"""Switching a module's gradients off as a whole, without losing what its user froze or lent to it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Self

from torch import nn


def _requires_grad_noted(module: nn.Module, requires_grad: bool = True) -> nn.Module:
    """A borrowed module's `requires_grad_`. Its flags were never off, so only this count shows that it was called."""
    for inner in module.modules():
        vars(inner)["_wakings"] = _wakings(inner) + 1
    return type(module).requires_grad_(module, requires_grad)


def _wakings(module: nn.Module) -> int:
    return int(vars(module).get("_wakings", 0))


class Resting(nn.Module):
    """A module that can `rest` and `thaw`."""

    def __init__(self) -> None:
        super().__init__()
        self.borrowed: list[nn.Module] = []  # The user's own objects, which `rest` leaves as they are.
        self.resting = False  # Whether those count as having their gradients off,
        self._wakings_then: list[int] = []  # as each does until the user switches its own on.

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        """As for any module. It notes what it switches off, so that `thaw` can tell that from frozen layers."""
        self.resting = self.resting and not requires_grad
        for module in self.modules():
            running = {name for name, value in module.named_parameters(recurse=False) if value.requires_grad}
            vars(module)["_resting"] = set() if requires_grad else running | vars(module).get("_resting", set())
        return super().requires_grad_(requires_grad)

    def rest(self, borrowed: Sequence[nn.Module]) -> Self:
        """Go into evaluation mode with gradients off. The `borrowed` modules only act so while this receiver runs."""
        self.borrowed = [inner for module in borrowed for inner in module.modules()]
        kept = [(module, module.training, vars(module).get("_resting", set())) for module in self.borrowed]
        running = [value for module in borrowed for value in module.parameters() if value.requires_grad]
        self.eval().requires_grad_(False)
        for module, training, resting in kept:
            vars(module).update(training=training, _resting=resting)
            vars(module)["requires_grad_"] = partial(_requires_grad_noted, module)
        for value in running:
            value.requires_grad_()
        self.resting, self._wakings_then = True, [_wakings(module) for module in self.borrowed]
        return self

    @contextmanager
    def _borrowed_in_own_mode(self) -> Iterator[None]:
        changed = [module for module in self.borrowed if module.training and not self.training]
        for module in changed:
            module.training = False
        try:
            yield
        finally:
            for module in changed:
                module.training = True

    def thaw(self) -> Self:
        """Switch on the gradients that are off for the whole receiver. Layers frozen by themselves stay so."""
        self.resting = False
        for module in self.modules():
            for name in vars(module).pop("_resting", ()):
                module.get_parameter(name).requires_grad_()
        return self

    def _awake_parameters(self) -> Iterator[nn.Parameter]:
        pairs = zip(self.borrowed, self._wakings_then, strict=True) if self.resting else ()
        idle = {id(value) for one, then in pairs if _wakings(one) == then for value in one.parameters(recurse=False)}
        # `torch.func` puts plain tensors in the parameters' places, and those are to get gradients.
        return (value for value in self.parameters() if id(value) not in idle or not isinstance(value, nn.Parameter))
