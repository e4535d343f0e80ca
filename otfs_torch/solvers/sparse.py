"""Sparse recovery of y = A g + noise, for y [B, n] and a dictionary of unit-path responses A [G, n]."""

import torch
from torch import Tensor

from otfs_torch.support.tensors import abs2, energy, gram

_RIDGE = 1e-6  # Keeps neighbours on an oversampled grid solvable.


def least_squares(atoms: Tensor, used: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """The gains [B, L] of the `used` ones among `atoms` [B, L, n], and the residual [B, n]."""
    atoms = atoms * used[..., None]
    matrix = gram(atoms) + torch.diag_embed(_RIDGE * energy(atoms) + ~used)
    gain = torch.linalg.solve_ex(matrix, atoms.conj() @ observed[..., None]).result
    return gain[..., 0], observed - (gain.mT @ atoms)[:, 0]


def matching_pursuit(atoms: Tensor, observed: Tensor, level: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Orthogonal matching pursuit: the atoms chosen [B, most], and their gains.

    After its first atom, a frame stops when the best one would explain less energy than `level` [B].
    """
    chosen = torch.zeros(len(observed), most, dtype=torch.long, device=observed.device)
    used = torch.zeros_like(chosen, dtype=torch.bool)
    gain = chosen.to(observed)
    residual = observed
    for step in range(most):
        score, chosen[:, step] = (abs2(residual @ atoms.mH) / energy(atoms)).max(1)
        used[:, step] = (score > level) & used[:, step - 1] if step else True
        if not used[:, step].any():
            break
        gain, residual = least_squares(atoms[chosen], used, observed)
    return chosen, gain


def sparse_bayes(
    atoms: Tensor, slopes: Tensor, observed: Tensor, noise: Tensor, variance: Tensor, movable: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """One round of off-grid sparse Bayesian learning (Wei, Yuan, Li, Yuan and Ng, IEEE TWC 21(9), 2022).

    With g ~ CN(0, `variance` [B, G]) on `atoms` [B, G, n], it returns the posterior mean and the new variances, the
    offsets [2, B, L] in delay and Doppler of the `movable` atoms [B, L] that minimise the expected residual to first
    order in their `slopes` [2, B, L, n], and the new `noise` [B].
    """
    covariance = (atoms * variance[..., None]).mT @ atoms.conj() + torch.diag_embed(
        noise[:, None].expand(observed.shape)
    )
    factor = torch.linalg.cholesky_ex(covariance).L
    white = torch.linalg.solve_triangular(factor, torch.cat([atoms, observed[:, None]], 1).mT, upper=False).mT
    scaled = white[:, :-1] * variance[..., None]
    mean = (scaled.conj() @ white[:, -1, :, None])[..., 0]
    determined = variance * energy(white[:, :-1])  # 1 - posterior / prior variance.
    residual = observed - (mean[:, None] @ atoms)[:, 0]

    # The columns [B, G, L] of the posterior covariance that belong to the movable atoms.
    own = torch.nn.functional.one_hot(movable, atoms.shape[1]).mT.to(mean)
    columns = own * variance[..., None] - scaled.conj() @ (own.mT @ scaled).mT
    gain = (own.mT @ mean[..., None])[..., 0]
    both = torch.cat(list(slopes), 1)
    moment = (gain[..., None] * gain[:, None].conj() + own.mT @ columns).repeat(1, 2, 2)
    curvature = (gram(both) * moment.mT).real
    pull = (both.conj() * (gain.conj()[..., None] * residual[:, None] - columns.mT @ atoms).repeat(1, 2, 1)).real.sum(
        -1
    )
    ridge = torch.diag_embed(1e-3 * curvature.diagonal(dim1=1, dim2=2) + noise[:, None])
    offsets = torch.linalg.solve_ex(curvature + ridge, pull[..., None]).result[..., 0]
    noise = (energy(residual) + noise * determined.sum(1)) / observed.shape[1]
    return mean, abs2(mean) / determined.clamp(min=1e-12), torch.stack(offsets.chunk(2, 1)), noise
