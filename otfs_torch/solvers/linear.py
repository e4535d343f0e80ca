"""The linear Gaussian model r = H x + noise with x ~ CN(mean, diag(variance)), dense or matrix-free.

LMMSE, expectation propagation and the covariance of path estimates all solve with
C = noise I + H diag(variance) H^H.
"""

import math
from functools import cached_property
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import EffectiveChannel
from otfs_torch.channel.cells import cell_views
from otfs_torch.errors import InputError, choice
from otfs_torch.kernels import array, kernels_for, tensor_like
from otfs_torch.solvers.conjugate_gradient import conjugate_gradient
from otfs_torch.solvers.covariance import Covariance
from otfs_torch.support.tensors import abs2, constant, energy, gram, scaled
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import by_antenna, demodulate, from_spectrum, to_spectrum

SOLVERS = ("auto", "dense", "matrix_free")
DENSE_UP_TO = 256  # Cells; beyond this `auto` is matrix-free.
MAX_DENSE_CELLS = 2048
_LEAST_INFORMATION = 1e-8  # Keeps the variance of a symbol finite where no path reaches it.
_PROBES = 16  # Frames of random data, which give the power in each cell to 25%.
_WARM_TOLERANCE = 0.03  # Of the deviation with which a symbol is seen.
_COMPILED_UP_TO = 200  # Unknowns; beyond this LAPACK is faster.


@constant
def _impulses(frame: Frame) -> np.ndarray:
    """For each transmitter, the grid in which it alone sends one unit symbol."""
    grids = np.zeros((frame.transmitters, frame.transmitters, frame.M, frame.N), complex)
    grids[..., frame.pilot_cell[0], frame.pilot_cell[1]] = np.eye(frame.transmitters)
    return grids.reshape(-1, *frame.grid_shape)


@constant
def _random_symbols(frame: Frame) -> np.ndarray:
    return np.exp(2j * np.pi * np.random.default_rng(0).random((_PROBES, frame.num_symbols)))


@constant
def _sharing(frame: Frame) -> np.ndarray:
    """[S, 2, T]: each set of transmitters that send in the same cells, and its share of each one's symbols."""
    sets, counts = np.unique(frame.data_masks[:, frame.data_mask].T, axis=0, return_counts=True)
    return np.stack([sets, sets * counts[:, None] / (counts @ sets)], 1)


class MatrixFreeModel:
    """Conjugate gradients for the mean, and the channel's power profile for the variances.

    Args:
        data_only: the unknowns are the data cells, or else all cells.
    """

    def __init__(
        self, channel: EffectiveChannel, data_only: bool = True, tolerance: float = 1e-3, steps: int = 40
    ) -> None:
        self.channel, self.frame, self.data_only = channel, channel.frame, data_only
        self.tolerance, self.steps = tolerance, steps

    def _send(self, cells: Tensor) -> Tensor:
        if self.data_only:
            return self.channel.send(cells, pilot=False)
        return self.channel.propagate(to_spectrum(self.frame, cells.unflatten(-1, (self.frame.M, -1))))

    def _match(self, samples: Tensor) -> Tensor:
        grid = from_spectrum(self.frame, self.channel.backpropagate(samples))
        return self.frame.extract(grid) if self.data_only else grid.flatten(-2)

    def pool(self, variance: Tensor) -> Tensor:
        """The variances [B, D] as this model uses them: their mean."""
        return variance.mean(-1, keepdim=True).expand_as(variance)

    def solve(self, error: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """H^H C^-1 error and diag(H^H C^-1 H), both [B, D], for `error` [B, Q] and pooled `variance`."""
        level = variance[:, 0]

        def normal(cells: Tensor) -> Tensor:
            return scaled(self._match(self._send(cells)), level) + scaled(cells, noise)

        pull = conjugate_gradient(normal, self._match(error), self.tolerance, self.steps)
        return pull, self._information(level, noise).expand_as(variance)

    def _information(self, level: Tensor, noise: Tensor) -> Tensor:
        power = self.channel.power_profile
        return (power / (noise[:, None] + level[:, None] * power)).mean(-1, keepdim=True) + _LEAST_INFORMATION

    def covariance(self, variance: Tensor, noise: Tensor) -> Covariance:
        """With C cut to its diagonal on the grid, which keeps the quiet cells around the pilot."""
        frame, like = self.frame, noise.new_zeros(0, dtype=noise.dtype.to_complex())
        if not frame.transform.shows_paths:  # No one response stands for all, so random data do.
            received = self.channel.send(variance.sqrt()[:, None] * _random_symbols(frame, like), pilot=False)
            return self._on_cells(abs2(demodulate(frame, by_antenna(frame, received))).mean((1, 2)), noise)
        probes = _impulses(frame, like).expand(len(noise), *[-1] * (1 + len(frame.grid_shape)))
        spread = abs2(self.channel(probes)).reshape(len(noise), frame.transmitters, -1, frame.M, frame.N).mean(2)
        spread = spread.roll([-cell for cell in frame.pilot_cell], (2, 3))
        layout = frame.place(variance, pilot=False).reshape(spread.shape)
        leak = torch.fft.irfft2((torch.fft.rfft2(spread) * torch.fft.rfft2(layout)).sum(1), s=(frame.M, frame.N))
        return self._on_cells(leak.clamp(min=0), noise)

    def _on_cells(self, variance: Tensor, noise: Tensor) -> Covariance:
        return Covariance(noise, on_cells=variance / noise[:, None, None], waveform=self.frame.transform)


class WarmModel(MatrixFreeModel):
    """Solves in single precision from the last symbols, and only as far as the noise lets an error show.

    Expectation propagation makes the linear model's mean agree with those symbols, so little is left to solve.
    """

    def __init__(self, channel: EffectiveChannel, samples: Tensor, steps: int, fixed: bool = False) -> None:
        super().__init__(channel.to(torch.float32), True, 0 if fixed else _WARM_TOLERANCE, steps)
        self.samples = samples.to(torch.complex64)

    def solve_from(self, guess: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """As `solve` for the error of `mean`, starting from the posterior mean `guess` [B, D]."""
        start, guess = scaled(guess - mean, 1 / variance[:, 0]), guess.to(torch.complex64)
        level, floor = variance[:, 0].float(), noise.float()
        information = self._information(level, floor)

        def normal(cells: Tensor) -> Tensor:
            return scaled(self._match(self._send(cells)), level / floor) + cells

        wanted = scaled(self._match(self.samples - self.channel.send(guess)), 1 / floor) - start.to(guess)
        pull = start + conjugate_gradient(
            normal, wanted, self.tolerance, self.steps, guess.shape[1] * information[:, 0]
        )
        return pull, information.to(variance).expand_as(variance)


class StreamsModel(MatrixFreeModel):
    """Matrix-free for several transmitters, with a variance for each.

    A symbol's information is that of the A x T response h(t, f), among the transmitters that share its cell.
    """

    def _each(self, values: Tensor) -> Tensor:
        """The mean [B, T] of `values` [B, D] for each transmitter."""
        return torch.stack([part.mean(1) for part in values.split(self._counts, 1)], 1)

    def _spread(self, values: Tensor) -> Tensor:
        return torch.cat([one[:, None].expand(-1, count) for one, count in zip(values.T, self._counts, strict=True)], 1)

    @property
    def _counts(self) -> list[int]:
        return list(self.frame.data_masks.sum((1, 2)).tolist())

    def pool(self, variance: Tensor) -> Tensor:
        return self._spread(self._each(variance))

    def solve(self, error: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        response = self.channel.medium.coarse.flatten(-2).unflatten(1, (-1, self.frame.transmitters)).movedim(3, 1)
        (sending, shares), level = _sharing(self.frame, noise).unbind(1), self._each(variance)
        products = (response.mH @ response)[:, :, None] * (sending[:, :, None] * sending[:, None])
        system = (
            products * level[:, None, None, None] + torch.diag_embed(noise[:, None].expand(level.shape))[:, None, None]
        )
        each = torch.linalg.solve_ex(system, products).result.diagonal(dim1=-2, dim2=-1).real.mean(1)
        information, power = (
            (part * shares).sum(1) for part in (each, products.diagonal(dim1=-2, dim2=-1).real.mean(1))
        )
        scale = self._spread((power + noise[:, None] / level).rsqrt())

        def normal(cells: Tensor) -> Tensor:
            return scale * (self._match(self._send(scale * cells)) + (noise[:, None] / variance * scale) * cells)

        wanted = scale * self._match(error)
        solution = conjugate_gradient(normal, wanted, self.tolerance, self.steps)
        return scale * solution / variance, self._spread(information.clamp(min=0)) + _LEAST_INFORMATION


class CellModel(MatrixFreeModel):
    """Matrix-free with a variance for each symbol, for frames whose symbols see different channels.

    A symbol's information is the frame's formula on the part of the channel that it sees, with its neighbours'
    variance. The power that it sees preconditions the solve.
    """

    @cached_property
    def _views(self) -> Tensor:
        return cell_views(self.channel)

    def _unknowns(self, grid: Tensor) -> Tensor:
        """[B, M, N, ...] to [B, D, ...]."""
        flat = grid.flatten(1, 2)
        return flat.index_select(1, self.frame.data_cells(flat)) if self.data_only else flat

    def _grid(self, values: Tensor) -> Tensor:
        return self.frame.place(values, pilot=False) if self.data_only else values.unflatten(1, (self.frame.M, -1))

    def pool(self, variance: Tensor) -> Tensor:
        return variance

    def solve(self, error: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        power, ridge = self._unknowns(abs2(self._views).sum(1)), noise[:, None] / variance
        scale = (power.mean(-1) + ridge).rsqrt()

        def normal(cells: Tensor) -> Tensor:
            return scale * (self._match(self._send(scale * cells)) + (ridge * scale) * cells)

        wanted = scale * self._match(error)
        solution = conjugate_gradient(normal, wanted, self.tolerance, self.steps)
        # Symbols that are sure hardly count in the stopping rule, and one Jacobi step makes them right too.
        solution = solution + wanted - normal(solution)
        others = self._unknowns(_of_neighbours(self._grid(variance)))[..., None]
        share = 1 / (noise[:, None, None] + others * power)
        precision = (power * share).sum(-1) / (noise[:, None] * share.sum(-1))
        return scale * solution / variance, precision / (1 + precision * variance) + _LEAST_INFORMATION

    def covariance(self, variance: Tensor, noise: Tensor) -> Covariance:
        if self.frame.waveform != "ofdm":
            return super().covariance(variance, noise)
        own, grid = abs2(self._views.mean(-1)).mean(1), self._grid(variance)
        crossing = (abs2(self._views).mean((1, -1)) - own).clamp(min=0)
        return self._on_cells(own * grid + _of_neighbours(crossing * grid), noise)


def _of_neighbours(grid: Tensor) -> Tensor:
    """The mean [B, M, N] over the other cells of each column, weighted by 1 / distance^2 as crosstalk is."""
    rows = torch.arange(size := grid.shape[1], dtype=grid.dtype, device=grid.device)
    weights = torch.where(rows > 0, (rows * (math.pi / size)).sin() ** -2, size == 1)
    spectrum = torch.fft.rfft(grid, dim=1) * torch.fft.rfft(weights / weights.sum())[:, None]
    return torch.fft.irfft(spectrum, size, dim=1).clamp(min=0)


def _ridge(gram: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """noise / variance [B, D], unless the rounding of H^H H outweighs it."""
    rounding = 100 * torch.finfo(noise.dtype).eps * gram.diagonal(dim1=1, dim2=2).real.detach()
    return torch.maximum(noise[:, None] / variance, rounding)


def _factor(gram: Tensor, ridge: Tensor) -> Tensor:
    """L with L L^H = H^H H + diag(ridge)."""
    matrix = gram.clone()
    matrix.diagonal(dim1=1, dim2=2).add_(ridge)
    return torch.linalg.cholesky_ex(matrix).L


def _kernels(gram: Tensor, *others: Tensor) -> ModuleType | None:
    return kernels_for("dense", gram, *others, suits=gram.is_complex() and gram.shape[-1] <= _COMPILED_UP_TO)


def _solve(gram: Tensor, matched: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """H^H C^-1 e and diag(H^H C^-1 H), from H^H H and H^H e [B, D, 1], real or complex."""
    ridge = _ridge(gram, variance, noise)
    if dense := _kernels(gram, matched, ridge):
        solved = dense.solve(array(gram.mT), array(ridge), array(matched[..., 0]))
        solution, left = (tensor_like(values, ridge) for values in solved)
    else:
        unit = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        root = torch.linalg.solve_triangular(_factor(gram, ridge), unit, upper=False)
        solution = ((root @ matched).mH @ root)[:, 0].conj()
        left = energy(root.mT) if root.is_complex() else root.square().sum(1)
    return solution / variance, (1 - ridge * left).clamp(min=0) / variance + _LEAST_INFORMATION


def _leak(gram: Tensor, rows: Tensor, ridge: Tensor) -> Tensor:
    """H L^-H [B, Q, D], from `rows` = H^T."""
    if dense := _kernels(gram, rows, ridge):
        return tensor_like(dense.leak(array(gram.mT), array(ridge), array(rows)), ridge).mT
    return torch.linalg.solve_triangular(_factor(gram, ridge).mH, rows.mT, upper=True, left=False)


class DenseModel:
    """The same operations, exact, on the columns of H."""

    def __init__(self, channel: EffectiveChannel, data_only: bool = True) -> None:
        if data_only:
            self._rows, self._gram = channel.data_system
        else:
            self._rows = channel.cell_responses(data_only=False)
            self._gram = gram(self._rows)

    def pool(self, variance: Tensor) -> Tensor:
        return variance

    def solve(self, error: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return _solve(self._gram, (self._rows @ error.conj()[..., None]).conj(), variance, noise)

    def covariance(self, variance: Tensor, noise: Tensor) -> Covariance:
        return Covariance(noise, leak=_leak(self._gram, self._rows, _ridge(self._gram, variance, noise)))


class WidelyLinearModel:
    """As `DenseModel`, where a symbol's two parts have unrelated responses: `rows` [B, 2D, Q], real part first."""

    def __init__(self, rows: Tensor) -> None:
        self._rows = torch.view_as_real(rows).flatten(2)
        self._gram = self._rows @ self._rows.mT

    def send(self, symbols: Tensor) -> Tensor:
        parts = torch.cat([symbols.real, symbols.imag], 1)[:, None] @ self._rows
        return torch.view_as_complex(parts[:, 0].unflatten(1, (-1, 2)))

    def pool(self, variance: Tensor) -> Tensor:
        return variance

    def solve(self, error: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        matched = self._rows @ torch.view_as_real(error).flatten(1)[..., None]
        pull, information = _solve(self._gram, matched, variance.repeat(1, 2), noise)
        return torch.complex(*pull.chunk(2, 1)), information.unflatten(1, (2, -1)).mean(1)


def linear_model(
    channel: EffectiveChannel, solver: str, data_only: bool = True, tolerance: float = 1e-3, steps: int = 40
) -> DenseModel | MatrixFreeModel:
    """The model that `solver` names; `tolerance` and `steps` are those of conjugate gradients."""
    if is_dense(channel.frame, solver):
        return DenseModel(channel, data_only)
    if channel.frame.transmitters > 1:
        return StreamsModel(channel, True, tolerance, steps)
    return (MatrixFreeModel if channel.frame.cells_alike else CellModel)(channel, data_only, tolerance, steps)


def is_dense(frame: Frame, solver: str) -> bool:
    """Whether `solver` forms matrices on this frame."""
    if choice("solver", solver, SOLVERS) == "dense" and frame.cells > MAX_DENSE_CELLS:
        raise InputError(f"solver=dense is limited to {MAX_DENSE_CELLS} cells: use solver=matrix_free")
    return solver == "dense" or (solver == "auto" and frame.cells <= DENSE_UP_TO and frame.transmitters == 1)
