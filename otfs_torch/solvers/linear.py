"""The linear Gaussian model r = H x + noise with x ~ CN(mean, diag(variance)), dense or matrix-free.

LMMSE, expectation propagation and the covariance of path estimates all solve with
C = noise I + H diag(variance) H^H.
"""

from torch import Tensor

from otfs_torch.channel import EffectiveChannel
from otfs_torch.errors import InputError, choice
from otfs_torch.solvers.conjugate_gradient import conjugate_gradient
from otfs_torch.solvers.covariance import Covariance
from otfs_torch.solvers.dense import DenseModel
from otfs_torch.solvers.variances import CellVariances, variance_rule
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import from_spectrum, to_spectrum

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
        self.channel, self.frame, self.data_only = channel, channel.frame, data_only
        self.tolerance, self.steps = tolerance, steps
        self.variances = variance_rule(channel, data_only)

    def _send(self, cells: Tensor) -> Tensor:
        if self.data_only:
            return self.channel.send(cells, pilot=False)
        return self.channel.propagate(to_spectrum(self.frame, cells.unflatten(-1, (self.frame.M, -1))))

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
        given, real = variance, error.dtype.to_real()
        variance, noise = variance.to(real), noise.to(real)
        information, ridge = self.variances.information(variance, noise), noise[:, None] / variance
        diagonal = None if (power := self.variances.power) is None else power + ridge
        wanted, noise_energy = self._match(error), None
        if start is not None:
            wanted = wanted - start.to(error) * ridge
            noise_energy = noise.square() * (information if diagonal is None else information / diagonal).sum(1)

        def normal(cells: Tensor) -> Tensor:
            return self._match(self._send(cells)) + cells * ridge

        jacobi = None if diagonal is None else (1 / diagonal).mul
        change, jacobi_step = conjugate_gradient(normal, wanted, self.tolerance, self.steps, jacobi, noise_energy)
        if isinstance(self.variances, CellVariances):
            # Symbols that are sure hardly count in the stopping rule, and one Jacobi step makes them right too.
            change = change + jacobi_step
        return (change if start is None else start + change) * (1 / given), information.to(given)

    def covariance(self, variance: Tensor, noise: Tensor) -> Covariance:
        """With C cut to its diagonal on the grid."""
        on_cells = self.variances.on_cells(variance) / noise[:, None, None]
        return Covariance(noise, on_cells=on_cells, waveform=self.frame.transform)


def linear_model(
    channel: EffectiveChannel, solver: str, data_only: bool = True, tolerance: float = 1e-3, steps: int = 40
) -> DenseModel | MatrixFreeModel:
    """The model that `solver` names; `tolerance` and `steps` are those of conjugate gradients."""
    if is_dense(channel.frame, solver):
        return DenseModel(channel, data_only)
    return MatrixFreeModel(channel, data_only, tolerance, steps)


def is_dense(frame: Frame, solver: str) -> bool:
    """Whether `solver` forms matrices on this frame."""
    if choice("solver", solver, SOLVERS) == "dense" and frame.cells > MAX_DENSE_CELLS:
        raise InputError(f"solver=dense is limited to {MAX_DENSE_CELLS} cells: use solver=matrix_free")
    return solver == "dense" or (solver == "auto" and frame.cells <= DENSE_UP_TO and frame.transmitters == 1)
