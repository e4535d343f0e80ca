"""Recording each layer, from what its stages report."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from otfs_torch.receivers.results.estimate import Trace
from otfs_torch.stages import State
from otfs_torch.support.bundles import Named
from otfs_torch.support.tensors import energy

_ALWAYS = ("objective", "inner_iterations", "penalty")


class Recorder:
    """Asks each stage that has a method `trace(before, after)` for named values [B] after every layer.

    Those named `objective.*` are terms of the objective, beside |r - S h|^2 / 2 - rho |x|^2. The penalty rho and the
    inner iterations are read from the state, whichever stage has set them.
    """

    def __init__(self, stages: Iterable[nn.Module], state: State, layers: int) -> None:
        self.reports = [report for stage in stages if callable(report := getattr(stage, "trace", None))]
        self.blank = state.noise_var.new_zeros(len(state.samples), layers)
        self.curves = {name: self.blank.clone() for name in _ALWAYS}

    @torch.no_grad()
    def record(self, frames: Tensor, layer: int, before: State, after: State) -> None:
        """Note one layer of the `frames` that are still running."""
        values = {"inner_iterations": after.inner_iterations, "penalty": after.penalty}
        values["objective.penalty"] = -after.penalty * energy(after.symbols)
        values |= {name: value for report in self.reports for name, value in report(before, after).items()}
        terms = [values.pop(name) for name in list(values) if name.startswith("objective.")]
        for name, value in (values | {"objective": sum(terms, energy(after.residual) / 2)}).items():
            if name not in self.curves:
                self.curves[name] = self.blank.clone()
            self.curves[name][frames, layer] = value.to(self.blank)

    def result(self) -> Trace:
        others = dict(self.curves)
        objective, inner_iterations, penalty = map(others.pop, _ALWAYS)
        return Trace(objective, inner_iterations, penalty, Named(others))
