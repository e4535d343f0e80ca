"""LLRs from soft symbols."""

from otfs_torch.errors import flag
from otfs_torch.stages.paper.symbol_step import mean_power
from otfs_torch.stages.schedules import Rule, Schedule
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import energy, scaled


class Demap(Stage):
    """LLRs of z = x + step H^H (r - H x) / E, seen in noise of variance (scale sigma^2 + leak u) / E.

    E is the channel's mean power and u the residual's. With step 1, z is each symbol given the others.

    Args:
        keep_decisions: where an LLR contradicts the decision on x, let it say no more than that decision.
    """

    detects = takes_transmitters = True

    def __init__(self, step: Rule = 1.0, scale: Rule = 1.0, leak: Rule = 0.1, keep_decisions: bool = False) -> None:
        super().__init__()
        self.step = Schedule("step", step)
        self.scale = Schedule("scale", scale)
        self.leak = Schedule("leak", leak)
        self.keep_decisions = flag("keep_decisions", keep_decisions)

    def forward(self, state: State) -> State:
        alphabet = state.frame.constellation
        residual = state.residual
        power = mean_power(state)
        equalised = state.symbols + scaled(state.channel.match(residual), self.step(state) / power)
        noise = self.scale(state) * state.noise_var + self.leak(state) * energy(residual) / state.frame.cells
        llr = alphabet.llr(equalised, (noise / power)[:, None])
        if self.keep_decisions:
            sign = 2 * alphabet.decide(state.symbols).to(llr.dtype) - 1
            llr = sign * (sign * llr).clamp(min=1e-6)
        return state.replace(equalised=equalised, llr=llr)
