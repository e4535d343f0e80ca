"""The paper's third stage: the prox of the atomic norm, and the two stages that hand its atoms on."""

import math

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths, centred, uncentred
from otfs_torch.errors import InputError, choice, number, whole
from otfs_torch.solvers.atoms import Problem, merge
from otfs_torch.solvers.prox_descent import coordinate_descent
from otfs_torch.solvers.prox_newton import attach_gradients, joint_newton
from otfs_torch.stages.paper.channel_step import ChannelMemory
from otfs_torch.stages.paths.search import with_paths_of_field
from otfs_torch.stages.schedules import Rule, Schedule
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import energy

PAPER_THRESHOLD = math.sqrt(math.pi / 2) + 6 * math.sqrt(1 - math.pi / 4)


class AnmProx(Stage):
    """The paths of argmin_h |h - h_hat|^2 / (2 step_size) + eta |h|_A, with eta = threshold sigma |s|.

    sigma^2 is the state's `disturbance`: the noise variance, unless a `NoiseEstimate` found more left over.
    Gradients come from the optimality conditions, so they are exact as far as the solver has converged.

    Args:
        threshold: eta in units of sigma |s|.
        tolerance: Algorithm 1's epsilon, on the duality gap.
        solver: `newton` starts from the present paths and moves all atoms at once; `descent` is Algorithm 1
            step for step, from an empty set. Algorithm 1's two tests stop both.
        max_steps: K_max, in steps of the solver.
        first_steps: K_max in the first layer, which has no warm start; None is `max_steps`.
    """

    def __init__(
        self,
        threshold: Rule = PAPER_THRESHOLD,
        tolerance: Rule = 1e-3,
        solver: str = "newton",
        max_steps: int = 1000,
        first_steps: int | None = None,
    ) -> None:
        super().__init__()
        self.threshold = Schedule("threshold", threshold)
        self.tolerance = Schedule("tolerance", tolerance)
        self.solver = choice("solver", solver, ("newton", "descent"))
        self.max_steps = whole("max_steps", max_steps, 1)
        self.first_steps = self.max_steps if first_steps is None else whole("first_steps", first_steps, 1)

    def eta(self, state: State) -> Tensor:
        """The weight [B] of the atomic norm."""
        return self.threshold(state) * (state.disturbance * energy(state.radiated)).sqrt()

    def forward(self, state: State) -> State:
        memory = state.recall(ChannelMemory)
        if not memory.prox_input.shape[1]:
            raise InputError("AnmProx needs a ChannelStep before it: use receiver=unrolled or receiver=neural")
        problem = self._problem(state, memory)
        max_steps = self.max_steps if state.layer else self.first_steps
        atoms, steps = self._solve(problem, state, memory, max_steps)
        if problem.target.requires_grad or problem.threshold.requires_grad:
            atoms = attach_gradients(problem, atoms)
        memory = memory.replace(inner_iterations=steps, prox_solved=steps < max_steps, pending=False, warm_start=None)
        return state.replace(paths=uncentred(state.frame, atoms)).remember(memory)

    def _problem(self, state: State, memory: ChannelMemory) -> Problem:
        """h_hat, eta and epsilon, in the units of the reduced basis."""
        unit = memory.step_size / state.frame.cells**2
        target = torch.cat([memory.prox_input.real, memory.prox_input.imag], 1)
        return Problem(memory.basis, target, unit * self.eta(state), unit * self.tolerance(state))

    @torch.no_grad()
    def _solve(self, problem: Problem, state: State, memory: ChannelMemory, max_steps: int) -> tuple[Paths, Tensor]:
        """The atoms, and the steps [B] that they took."""
        if self.solver == "descent":
            return coordinate_descent(problem, max_steps, state.max_paths)
        start = (state.is_field and memory.warm_start) or state.paths
        return joint_newton(problem, centred(state.frame, start), max_steps, state.max_paths)

    def trace(self, before: State, after: State) -> dict[str, Tensor]:
        return {"objective.atomic_norm": self.eta(before) * after.paths.gain.abs().sum(1)}


class BuildChannel(Stage):
    """The effective channel of the present paths. A field that a map has set stays as it is."""

    def forward(self, state: State) -> State:
        channel = state.channel if state.is_field else state.channel_of(state.paths)
        memory = state.recall(ChannelMemory)
        return state.with_channel(channel).remember(memory.replace(image=memory.basis.image(channel.medium)[:, 0]))


class MergeAtoms(Stage):
    """Report atoms of like phase within `radius` bins of each other as one path."""

    def __init__(self, radius: float = 0.03) -> None:
        super().__init__()
        self.radius = number("radius", radius, 0)

    def forward(self, state: State) -> State:
        state = with_paths_of_field(state)
        return state.replace(paths=uncentred(state.frame, merge(centred(state.frame, state.paths), self.radius)))
