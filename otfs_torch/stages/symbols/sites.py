"""What expectation propagation believes of the symbols."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.solvers.whitening import Whitening
from otfs_torch.stages.state import Memory, State


@dataclass(frozen=True, eq=False)
class Sites(Memory):
    """The Gaussian of `site_mean` and `site_var` [B, D] that stands in for each symbol's alphabet.

    Attributes:
        whitening: the covariance of noise plus those Gaussians; None takes the state's symbols as certain.
        doubt: the symbols' mean posterior variance [B], once they have been detected.
    """

    site_mean: Tensor
    site_var: Tensor
    whitening: Whitening | None = None
    doubt: Tensor | None = None

    @classmethod
    def initial(cls, state: State) -> Self:
        return cls(torch.zeros_like(state.symbols), torch.ones_like(state.symbols.real))
