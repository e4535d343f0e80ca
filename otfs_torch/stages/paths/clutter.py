"""Targets among echoes that fade."""

import torch
from torch import Tensor, nn

from otfs_torch.channel import Paths
from otfs_torch.channel.medium import Field
from otfs_torch.channel.spans import window_spans
from otfs_torch.errors import InputError, module, positive
from otfs_torch.solvers.covariance import Covariance
from otfs_torch.solvers.image_atoms import field_problem
from otfs_torch.solvers.path_atoms import paths_of, sources_of
from otfs_torch.stages.field.clutter_maps import outer_product
from otfs_torch.stages.field.maps import FieldMemory
from otfs_torch.stages.field.step import FieldStep
from otfs_torch.stages.paths.reported import Reported
from otfs_torch.stages.paths.search import PathBirthDeath, detection_threshold
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.precision import called
from otfs_torch.support.tensors import widest
from otfs_torch.waveform import Frame

_UPDATES = 12  # Of a frame's own map.
_LOG_POWERS = (-4.0, 20.0)  # A map stays within these, over the noise.


def map_atoms(frame: Frame, like: Tensor) -> Tensor:
    """Phi [K, P]: the image of a path at each half bin."""
    return torch.kron(*(span.atoms(like) for span in window_spans(frame)))


def covariance_of(frame: Frame, log_power: Tensor) -> Tensor:
    """R = Phi diag(p) Phi^T + I [B, K, K] for the logarithm of p [B, delays, Dopplers]."""
    atoms = map_atoms(frame, log_power := widest(log_power))
    scaled = atoms * log_power.clamp(*_LOG_POWERS).exp().flatten(1)[:, None]
    return scaled @ atoms.T + torch.eye(len(atoms), device=atoms.device)


def real_columns(images: Tensor) -> Tensor:
    """[B, K, 2 A] of `images` [B, A, Kb, Kd]. Atoms are real, so the parts are separate looks."""
    return torch.cat([images.real, images.imag], 1).flatten(2).mT


@torch.no_grad()
def own_map(frame: Frame, images: Tensor) -> Tensor:
    """log p [B, delays, Dopplers] of `images` [B, A, Kb, Kd] in unit noise, by the prox's fixed rule."""
    atoms, columns = map_atoms(frame, images.real), real_columns(images)
    shape = [len(span.shifts) for span in window_spans(frame)]
    log_power = (atoms.T @ columns).square().mean(2).log1p().unflatten(1, shape)
    for _ in range(_UPDATES):
        weighted = torch.linalg.solve(covariance_of(frame, log_power), atoms.expand(len(images), -1, -1))
        score, expected = 2 * (weighted.mT @ columns).square().mean(2), (weighted * atoms).sum(1)
        log_power = (log_power + (score / expected).log().view_as(log_power) / 2).clamp(*_LOG_POWERS)
    return log_power


class TargetsInClutter(Stage):
    """The usual search for paths, on the channel's image y, in the clutter's covariance R = Phi diag(p) Phi^T + I.

    A target at the atom a then scores |a^T R^-1 y|^2 / (a^T R^-1 a). The field stays the channel.

    Args:
        network: maps the logarithm of the frame's own power map over the noise [B, delays, Dopplers] to that of p.
            None is the fixed rule.
        false_alarm: the false targets in a frame, if p is right.
        threshold: a factor on the level that follows from that. `adapt` sets it by counting.
    """

    finds_paths = takes_array = takes_field = True

    def __init__(self, network: nn.Module | None = None, false_alarm: float = 0.05, threshold: float = 1.0) -> None:
        super().__init__()
        self.network: nn.Module | None = module("network", network)
        self.threshold = positive("threshold", threshold)
        self.searcher = PathBirthDeath(false_alarm, births=6, steps=4)
        self.step = FieldStep(steps=8, exact=False)
        self.check = self.step.check

    def images(self, state: State) -> tuple[Tensor, Tensor]:
        """y [B, A, Kb, Kd] by least squares, over the deviation [B] of its noise; and that."""
        memory = self.step(state).recall(FieldMemory)
        assert memory.noisy is not None
        deviation = widest(memory.level).sqrt()
        return widest(memory.noisy) / deviation[:, None, None, None], deviation

    def clutter_map(self, own: Tensor) -> Tensor:
        """log p from the frame's `own` map."""
        found = outer_product(own) if self.network is None else called(self.network, own, own)
        if not isinstance(found, Tensor) or found.shape != own.shape:
            raise InputError(f"the clutter's network must return a real tensor of its input's shape, {list(own.shape)}")
        return found.to(own)

    def level(self, frame: Frame, antennas: int) -> float:
        return self.threshold * detection_threshold(frame, self.searcher.false_alarm, antennas)

    def searched(self, frame: Frame, images: Tensor, own: Tensor, deviation: Tensor, level: float, most: int) -> Paths:
        """The targets with a score over this `level`, in `images` whose noise had this `deviation` [B]."""
        spans, unit = window_spans(frame), deviation[:, None, None, None]
        problem = field_problem(Field(frame, images * unit, spans, deviation), deviation.square(), 1 << 30)
        grid = torch.cartesian_prod(*(span.places(own) for span in spans)).T[None]
        sizes = (self.clutter_map(own).clamp(*_LOG_POWERS) / 2).exp().flatten(1)
        rays = problem.atoms.at(grid) * sizes[..., None]
        root = torch.linalg.cholesky_ex(rays.conj() @ rays.mT + torch.eye(grid.shape[2], device=own.device)).L
        low_rank = torch.linalg.solve_triangular(root.conj(), rays, upper=False).mT
        problem = problem.replace(covariance=Covariance(deviation.square(), low_rank=low_rank))
        none = sources_of(frame, Paths.none(images.flatten(1), images.shape[1]))
        fit = self.searcher.search(problem, none, torch.full_like(deviation, level), 0, most)
        return paths_of(frame, fit).only(fit.significance > level).strongest_first()

    def forward(self, state: State) -> State:
        frame, (images, deviation) = state.frame, self.images(state)
        level = self.level(frame, state.antennas)
        paths = self.searched(frame, images, own_map(frame, images), deviation, level, state.max_paths)
        return state.remember(Reported(paths.to(state.samples)))
