"""The linear Gaussian model r = H x + noise with x ~ CN(mean, diag(variance)), dense or matrix-free.

LMMSE, expectation propagation and the covariance of path estimates all solve with
C = noise I + H diag(variance) H^H.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from otfs_torch.channel import EffectiveChannel
from otfs_torch.errors import InputError, choice
from otfs_torch.solvers import shared_cells as cells
from otfs_torch.solvers.conjugate_gradient import conjugate_gradient
from otfs_torch.solvers.covariance import Covariance
from otfs_torch.solvers.dense import DenseModel
from otfs_torch.solvers.variances import LEAST_INFORMATION, CellVariances, of_neighbours, variance_rule
from otfs_torch.support.tensors import cached_tensors, widest
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import from_spectrum, to_spectrum

Operator = Callable[[Tensor], Tensor]

SOLVERS = ("auto", "dense", "matrix_free")
DENSE_UP_TO = 256  # Cells; beyond this `auto` is matrix-free.
MAX_DENSE_CELLS = 2048


class MatrixFreeModel:
    """Conjugate gradients for the mean, and a rule for the variances.

    Args:
        data_only: the unknowns are the data cells, or else all cells.
        tolerance, steps: of conjugate gradients; see `solve`.
    """

    def __init__(
        self, channel: EffectiveChannel, data_only: bool = True, tolerance: float = 1e-3, steps: int = 40
    ) -> None:
        self.channel = channel
        self.frame = channel.frame
        self.data_only = data_only
        self.tolerance = tolerance
        self.steps = steps
        self.variances = variance_rule(channel, data_only)

    def _send(self, unknowns: Tensor) -> Tensor:
        if self.data_only:
            return self.channel.send(unknowns, pilot=False)
        return self.channel.propagate(to_spectrum(self.frame, unknowns.unflatten(-1, (self.frame.M, -1))))

    def _match(self, samples: Tensor) -> Tensor:
        grid = from_spectrum(self.frame, self.channel.backpropagate(samples))
        return self.frame.extract(grid) if self.data_only else grid.flatten(-2)

    def pool(self, variance: Tensor) -> Tensor:
        """The variances [B, D] as this model uses them."""
        return self.variances.pool(variance)

    def solve(
        self, error: Tensor, variance: Tensor, noise: Tensor, start: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """H^H C^-1 (r - H mean) and diag(H^H C^-1 H), both [B, D], for pooled `variance` [B, D] and `noise` [B].

        The first is (the posterior mean - mean) / variance. From a cold start, the solve ends when the residual has
        fallen to the `tolerance`. From a warm one, it ends when the error of a symbol is that share of its noise.

        Args:
            error: r - H (mean + start) [B, Q].
            start: a guess [B, D] of the posterior mean less the mean. None is zero.
        """
        given = variance
        real = error.dtype.to_real()
        variance = variance.to(real)
        noise = noise.to(real)[:, None]
        information = self.variances.information(variance, noise[:, 0])
        ridge = noise / variance
        scale = None if (power := self.variances.power) is None else 1 / (power + ridge)
        noise_energy = (noise.square() * (information if scale is None else information * scale)).sum(1)
        change = self._mean_change(error, ridge.mul, None if scale is None else scale.mul, start, noise_energy)
        return change * (1 / given), information.to(given)

    def _mean_change(
        self,
        error: Tensor,
        ridge: Operator,
        precondition: Operator | None,
        start: Tensor | None,
        noise_energy: Tensor | None,
    ) -> Tensor:
        """The posterior mean less the mean: the solution d of (H^H H + ridge) d = H^H (r - H mean)."""

        def normal(unknowns: Tensor) -> Tensor:
            return self._match(self._send(unknowns)) + ridge(unknowns)

        wanted = self._match(error) if start is None else self._match(error) - ridge(start.to(error))
        against = None if start is None else noise_energy
        change, jacobi_step = conjugate_gradient(normal, wanted, self.tolerance, self.steps, precondition, against)
        if not self.frame.cells_alike:
            # Symbols that are sure hardly count in the stopping rule, and one Jacobi step makes them right too.
            change = change + jacobi_step
        return change if start is None else start + change

    def covariance(self, variance: Tensor, noise: Tensor) -> Covariance:
        """With C cut to its diagonal on the grid."""
        on_cells = self.variances.on_cells(variance) / noise[:, None, None]
        return Covariance(noise, on_cells=on_cells, waveform=self.frame.transform)


class JointModel(MatrixFreeModel):
    """The same solve for several transmitters, whose symbols in a cell have a T x T covariance V.

    With P = h^H h for the A x T response h(t, f), and V' the covariance of the symbols around them, they are seen with
    the precision mean(noise (P V' + noise)^-1)^-1 mean((P V' + noise)^-1 P), over the points that the cell occupies.
    """

    @cached_tensors
    def _products(self) -> Tensor:
        """P [B, G or 1, points, T, T]."""
        if isinstance(self.variances, CellVariances):
            views = self.variances.views.flatten(2, 3)
            views = views.index_select(2, cells.cell_numbers(self.frame, views))
        else:
            views = self.channel.medium.coarse.flatten(-2)[:, :, None]
        response = widest(views).movedim(1, -1).unflatten(-1, (-1, self.frame.transmitters))
        return response.mH @ response

    def _around(self, covariance: Tensor) -> Tensor:
        """V' [B, G, T, T]."""
        frame = self.frame
        own = cells.among_senders(self.frame, covariance)
        if frame.cells_alike:
            return own
        numbers = cells.cell_numbers(frame, own)
        grid = own.new_zeros(len(own), frame.cells, *own.shape[2:]).index_copy(1, numbers, own)
        around = of_neighbours(torch.view_as_real(grid).unflatten(1, (frame.M, frame.N)))
        return torch.view_as_complex(around.flatten(1, 2).index_select(1, numbers).contiguous())

    def _precision(self, covariance: Tensor, noise: Tensor) -> Tensor:
        unit = torch.eye(self.frame.transmitters, dtype=covariance.dtype, device=covariance.device)
        products = self._products / noise[:, None, None, None, None]
        share = torch.linalg.inv_ex(products @ self._around(covariance)[:, :, None] + unit).inverse
        precision = torch.linalg.solve_ex(share.mean(2), (share @ products).mean(2)).result
        return cells.among_senders(self.frame, (precision + precision.mH) / 2) + LEAST_INFORMATION * unit

    def _operator(self, matrices: Tensor, like: Tensor) -> Operator:
        frame = self.frame
        matrices = matrices.to(like.dtype)
        return lambda values: cells.by_symbol(frame, cells.times(frame, matrices, cells.by_cell(frame, values)))

    def solve_jointly(
        self, error: Tensor, covariance: Tensor, noise: Tensor, start: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """As `solve` for a `covariance` [B, G, T, T]: the posterior mean less the mean [B, D], and the precision."""
        covariance, noise = widest(covariance), widest(noise)
        ridge = noise[:, None, None, None] * torch.linalg.inv_ex(covariance).inverse
        power = cells.among_senders(self.frame, self._products.mean(2))
        precondition = self._operator(torch.linalg.inv_ex(power + ridge).inverse, error)
        change = self._mean_change(error, self._operator(ridge, error), precondition, start, None)
        return change, self._precision(covariance, noise)

    def pool(self, variance: Tensor) -> Tensor:
        return cells.diagonals(self.frame, cells.independent(self.frame, variance))

    def solve(
        self, error: Tensor, variance: Tensor, noise: Tensor, start: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        change, precision = self.solve_jointly(
            error, covariance := cells.independent(self.frame, variance), noise, start
        )
        unit = torch.eye(self.frame.transmitters, dtype=precision.dtype, device=precision.device)
        information = torch.linalg.solve_ex(unit + precision @ covariance.to(precision), precision).result
        return change * (1 / variance), cells.diagonals(self.frame, information).to(variance)


def linear_model(
    channel: EffectiveChannel, solver: str, data_only: bool = True, tolerance: float = 1e-3, steps: int = 40
) -> DenseModel | MatrixFreeModel:
    """The model that `solver` names; `tolerance` and `steps` are those of conjugate gradients."""
    if is_dense(channel.frame, solver):
        return DenseModel(channel, data_only)
    return (MatrixFreeModel if channel.frame.transmitters == 1 else JointModel)(channel, data_only, tolerance, steps)


def is_dense(frame: Frame, solver: str) -> bool:
    """Whether `solver` forms matrices on this frame."""
    if choice("solver", solver, SOLVERS) == "dense" and frame.cells > MAX_DENSE_CELLS:
        raise InputError(f"solver=dense is limited to {MAX_DENSE_CELLS} cells: use solver=matrix_free")
    return solver == "dense" or (solver == "auto" and frame.cells <= DENSE_UP_TO and frame.transmitters == 1)
