"""Conjugate gradients, for a batch of systems."""

from collections.abc import Callable

import torch
from torch import Tensor

_ROUNDING = 1e-5  # Past this relative residual, conjugate gradients in single precision go astray.


def _as_real(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()).flatten(1)


def _as_complex(values: Tensor) -> Tensor:
    return torch.view_as_complex(values.view(len(values), -1, 2))


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)


def conjugate_gradient(
    apply: Callable[[Tensor], Tensor],
    rhs: Tensor,
    tolerance: float,
    steps: int,
    precondition: Callable[[Tensor], Tensor] | None = None,
    against: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The solution of apply(x) = rhs, complex [B, n], and its residual after `precondition`.

    Each frame stops at a residual of `tolerance` of rhs, or of the energy `against` [B], and then stands still. With a
    tolerance of 0 all steps are taken, so nothing waits for the device.
    """

    def preconditioned(values: Tensor) -> Tensor:
        return values if precondition is None else _as_real(precondition(_as_complex(values)))

    # On real views, whose inner products and updates take fewer operations.
    residual = _as_real(rhs)
    solution, descent = torch.zeros_like(residual), preconditioned(residual)
    direction, before = descent, None
    size = _dot(residual, descent)
    reference = size if against is None or not tolerance else against[:, None]
    goal = reference.detach() * (tolerance or _ROUNDING) ** 2 + torch.finfo(size.dtype).tiny ** 0.5
    for _ in range(steps):
        running = size > goal
        if tolerance and not running.any():
            break
        direction = descent if before is None else torch.addcmul(descent, size / before, direction)
        image = _as_real(apply(_as_complex(direction)))
        length = size / torch.where(running, _dot(direction, image), torch.inf)
        solution = torch.addcmul(solution, length, direction)
        residual = torch.addcmul(residual, length, image, value=-1)
        descent = preconditioned(residual)
        before = torch.where(running, size, torch.inf)
        size = _dot(residual, descent)
    return _as_complex(solution), _as_complex(descent)
