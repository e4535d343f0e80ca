"""Conjugate gradients, for a batch of systems."""

from collections.abc import Callable

import torch
from torch import Tensor

from otfs_torch.support.tensors import energy, inner, scaled

_ROUNDING = 1e-5  # Past this relative residual, conjugate gradients in single precision go astray.


def conjugate_gradient(
    apply: Callable[[Tensor], Tensor], rhs: Tensor, tolerance: float, steps: int, against: Tensor | None = None
) -> Tensor:
    """Solve apply(x) = rhs [B, n]. Each frame stops at a residual of `tolerance` of rhs, or of the energy `against`.

    With a tolerance of 0 all steps are taken, so nothing waits for the device. Frames that have converged stand still.
    """
    solution, residual, direction = torch.zeros_like(rhs), rhs, rhs
    size = energy(rhs)
    goal = (size if against is None else against).detach() * (tolerance or _ROUNDING) ** 2 + torch.finfo(
        size.dtype
    ).tiny ** 0.5
    for _ in range(steps):
        running = size > goal
        if tolerance and not running.any():
            break
        image = apply(direction)
        length = running * size / torch.where(running, inner(direction, image), 1)
        solution, residual = solution + scaled(direction, length), residual - scaled(image, length)
        size, before = energy(residual), size
        direction = residual + scaled(direction, running * size / torch.where(running, before, 1))
    return solution
