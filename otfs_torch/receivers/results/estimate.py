"""What a receiver returns."""

from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.metrics.errors import expected_ber
from otfs_torch.stages import State
from otfs_torch.stages.field.maps import power_map
from otfs_torch.stages.interference.cancel import InterferenceSite
from otfs_torch.stages.memory import Lasting
from otfs_torch.stages.paths.reported import Reported
from otfs_torch.support.bundles import Bundle, Named
from otfs_torch.support.tensors import abs2, energy, pad_to


class Status(IntEnum):
    """How a frame ended. `Status(int(estimate.status[i])).message` says it in words."""

    CONVERGED = 0
    COMPLETED = 1
    MAX_ITERATIONS = 2
    NOT_FINITE = 3
    NO_SIGNAL = 4
    DIVERGED = 5

    @property
    def decoded(self) -> bool:
        """Whether the frame has results to use."""
        return self < Status.NOT_FINITE

    @property
    def message(self) -> str:
        """What the status means, in words."""
        return (
            "the stopping rule was met",
            "all layers ran; this receiver has no stopping rule",
            "the last layer was reached before the stopping rule was met",
            "the samples or the noise level hold NaN or infinity",
            "all samples are zero",
            "the iteration ran away, or a stage produced NaN or infinity",
        )[self]


@dataclass(frozen=True, eq=False)
class Trace(Bundle):
    """One value [..., T] after each iteration, on the frame scaled to unit power; zeros once a frame has stopped.

    Attributes:
        objective: |r - S h|^2 / 2 - rho |x|^2 + eta |h|_A.
        inner_iterations: steps of the prox.
        penalty: rho.
        others: under `others.parts`, whatever else the stages report, by name.
    """

    objective: Tensor
    inner_iterations: Tensor
    penalty: Tensor
    others: Named = Named()  # noqa: RUF009 (it is frozen)


@dataclass(frozen=True, eq=False)
class Estimate(Bundle):
    """Results with the leading dimensions of the samples. Gains and `noise_var` are in their scale.

    Attributes:
        bits: uint8 [..., num_bits].
        llr: log p(1)/p(0) [..., num_bits].
        symbols: soft data symbols [..., D].
        equalised: each symbol as the detector saw it before deciding [..., D].
        paths: the targets [..., max_paths], strongest first.
        channel: the paths that the symbols were detected with: the targets, or the read-off's taps.
        noise_var: as given, or as estimated [...].
        residual_var: the mean power of the samples less the response to pilot and `symbols` [...].
        status: a `Status` as an integer [...].
        iterations: layers run [...].
        trace: if it was asked for.
        fits: whether the decoded frame explains the samples [...]. Where it is false, do not trust the rest.
        linewidth_hz: of the phase noise that was taken out [...]; zero where none was.
        layers: if they were asked for, the estimate after each layer, under `layers.parts` by its number as text.
            A frame that has stopped keeps its last one.
        power_map: if the channel is a field, its power [..., delays, Dopplers] at the half bins of the window.
        info_bits, info_llr: with a code, the information [..., info_bits]. `bits` and `llr` stay those on the air.
        crc_ok: with a CRC, whether it holds [...]. It is then also the verdict in `fits`.
        interference: if a stage looks for it, its samples [..., A MN]; zero where it found none.
        residual: for a receiver's own further attempts: the samples [..., A MN] that are left unexplained.
        memory: what lasts into the next frame, if anything does. Give it to the receiver as `memory=`.
    """

    bits: Tensor
    llr: Tensor
    symbols: Tensor
    equalised: Tensor
    paths: Paths
    channel: Paths
    noise_var: Tensor
    residual_var: Tensor
    status: Tensor
    iterations: Tensor
    trace: Trace | None = None
    fits: Tensor = None  # type: ignore[assignment]  # Every receiver sets it,
    linewidth_hz: Tensor = None  # type: ignore[assignment]  # and this.
    layers: Named | None = None
    power_map: Tensor | None = None
    info_bits: Tensor | None = None
    info_llr: Tensor | None = None
    crc_ok: Tensor | None = None
    memory: Lasting | None = None
    interference: Tensor | None = None
    residual: Tensor | None = None

    @property
    def interference_power(self) -> Tensor:
        """The mean power [...] of the interference that was taken out."""
        return torch.zeros_like(self.noise_var) if self.interference is None else abs2(self.interference).mean(-1)

    @property
    def is_field(self) -> Tensor:
        """Whether [...] the channel was estimated as a field."""
        return torch.zeros_like(self.fits) if self.power_map is None else self.power_map.flatten(-2).any(-1)

    @property
    def expected_ber(self) -> Tensor:
        """The share of wrong bits [...] that the LLRs expect: the mean of sigmoid(-|llr|)."""
        return expected_ber(self.llr)


def estimate_of(state: State, slots: int, status: Tensor, iterations: Tensor, trace: Trace | None = None) -> Estimate:
    """What a state holds, with its paths in so many `slots`, and no verdict yet."""
    frame = state.frame
    channel = state.channel.paths
    paths = state.recall(Reported).paths.strongest_first(slots)
    if paths.score is None:  # Its SNR over the frame, which is what a lone path's significance comes to.
        paths = paths.replace(score=abs2(paths.gain) * (state.size * frame.mean_power) / state.noise_var[:, None])
    if state.array and paths.azimuth_std is None:
        rough = (state.noise_var / (frame.cells * frame.mean_power)).sqrt()[:, None]
        paths = state.array.with_directions(frame, paths, rough if paths.gain_std is None else paths.gain_std)
    return Estimate(
        bits=(state.llr > 0).to(torch.uint8),
        llr=state.llr,
        symbols=state.symbols,
        equalised=state.equalised,
        paths=paths,
        channel=channel.map(lambda values: pad_to(values, max(slots, values.shape[-1]))),
        noise_var=state.noise_var,
        residual_var=energy(state.residual) / state.size if len(status) else state.noise_var,
        status=status,
        iterations=iterations,
        trace=trace,
        fits=torch.zeros_like(status, dtype=torch.bool),
        linewidth_hz=torch.zeros_like(state.noise_var) if state.linewidth_hz is None else state.linewidth_hz,
        power_map=power_map(state),
        interference=state.recall(InterferenceSite).estimate if state.holds(InterferenceSite) else None,
    )


def rescaled(estimate: Estimate, scale: Tensor) -> Estimate:
    """For samples that are `scale` [B] times as large."""
    layers = estimate.layers and Named({key: rescaled(one, scale) for key, one in estimate.layers.parts.items()})
    return estimate.replace(
        paths=estimate.paths.times(scale[:, None]),
        channel=estimate.channel.times(scale[:, None]),
        noise_var=estimate.noise_var * scale**2,
        residual_var=estimate.residual_var * scale**2,
        layers=layers,
        interference=None if estimate.interference is None else estimate.interference * scale[:, None],
        power_map=None if estimate.power_map is None else estimate.power_map * scale[:, None, None] ** 2,
    )
