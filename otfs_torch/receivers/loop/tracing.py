"""Recording each layer: what its stages report, and its estimate."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from otfs_torch.receivers.results.estimate import Estimate, Status, Trace, estimate_of
from otfs_torch.stages import Demap, State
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


class LayerEstimates:
    """The estimate after each of so many `layers`. A frame that has left keeps its last one."""

    def __init__(self, layers: int, slots: int, status: Status) -> None:
        self.layers = layers
        self.slots = slots
        self.status = status
        self.estimates: list[Estimate] = []

    def record(self, frames: Tensor, layer: int, before: State, after: State) -> None:
        """Note one layer of the `frames` that are still running."""
        state = Demap()(after) if after.llr is before.llr else after
        now = estimate_of(
            state, self.slots, torch.full_like(frames, self.status), torch.full_like(frames, layer + 1), None
        )
        have_left = self.estimates and len(frames) < len(self.estimates[-1])
        self.estimates.append(self.estimates[-1].put(frames, now) if have_left else now)

    def result(self) -> Named:
        last = len(self.estimates) - 1
        return Named({str(layer): self.estimates[min(layer, last)] for layer in range(self.layers)})
