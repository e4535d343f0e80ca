"""Switching a module's gradients off and on as a whole, without touching what its user froze or lent to it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Self

from torch import nn


class Freezable(nn.Module):
    """A module that can `freeze` and `thaw`."""

    def __init__(self) -> None:
        super().__init__()
        self._frozen: list[nn.Parameter] = []  # What was switched off as a whole, and not layer by layer.
        self.borrowed: list[nn.Module] = []  # The user's own objects.

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        """As for any module. It notes what it switches off, so that `thaw` can tell that from frozen layers."""
        self._frozen = [] if requires_grad else self._frozen + [p for p in self.parameters() if p.requires_grad]
        return super().requires_grad_(requires_grad)

    def freeze(self, borrowed: Sequence[nn.Module], borrowed_parameters: Sequence[nn.Parameter]) -> Self:
        """Go into evaluation mode with gradients off. What is borrowed stays as it is."""
        self.borrowed = [inner for module in borrowed for inner in module.modules()]
        theirs = {*borrowed_parameters, *(value for module in borrowed for value in module.parameters())}
        self._frozen = [value for value in self.parameters() if value.requires_grad and value not in theirs]
        for value in self._frozen:
            value.requires_grad_(False)
        for module in set(self.modules()) - set(self.borrowed):
            module.training = False
        return self

    def thaw(self) -> Self:
        """Switch on the gradients that are off for the whole receiver. Layers frozen by themselves stay so."""
        for value in self._frozen:
            value.requires_grad_()
        self._frozen = []
        return self

    @contextmanager
    def _borrowed_in_own_mode(self) -> Iterator[None]:
        """While a receiver in evaluation mode runs, so do the modules that it has borrowed."""
        changed = [module for module in self.borrowed if module.training and not self.training]
        for module in changed:
            module.training = False
        try:
            yield
        finally:
            for module in changed:
                module.training = True
