"""The parts of a receiver that stand for a radio, and the least-squares fit of its frequency response."""

import numpy as np
import torch
from torch import Tensor, nn

from otfs_torch.channel import EffectiveChannel, Paths
from otfs_torch.errors import InputError
from otfs_torch.receivers import Receiver
from otfs_torch.stages import (
    DistortedDetection,
    LearnedDistortion,
    Modulation,
    PathBirthDeath,
    PathRefinement,
    RadioResponse,
    State,
)
from otfs_torch.support.tensors import BLOCK_ELEMENTS, energy, gram, phasor
from otfs_torch.waveform import Frame
from otfs_torch.waveform.pulses import pulse_power

_ROUNDS = 8  # Of fitting the paths and the response in turns.
_BEND = 0.02  # The deviation that the response's second differences are expected to have.
_UNFOLDED = 0.99  # The share of the power at a frequency that is its own, and no alias.


def _modulation_of(receiver: Receiver) -> tuple[str, Modulation]:
    for name, stage in receiver.layer.named_children():
        if isinstance(stage, Modulation):
            return name, stage
    raise InputError(f"{receiver.name} has no modulation stage to hold a radio: use receiver=neural or receiver=isac")


def transmitter_of(receiver: Receiver) -> nn.Module:
    """The module that stands for the amplifier in the receiver's modulation stage."""
    stage = _modulation_of(receiver)[1]
    if not (isinstance(stage.transmitter, nn.Module) and list(stage.parameters())):
        raise InputError(f"the transmitter of {receiver.name} has no parameters to learn")
    return stage.transmitter


def response_of(receiver: Receiver) -> RadioResponse | None:
    """The stage that stands for the radios' filters, if the receiver has one."""
    return next((stage for stage in receiver.start if isinstance(stage, RadioResponse)), None)


def equip(receiver: Receiver, response: bool) -> None:
    """Give the receiver an amplifier and, if asked, a response, unless it has them. Both start as ideal."""

    def described(stage: nn.Module) -> dict[str, str]:
        return {"_target_": f"otfs_torch.stages.{type(stage).__name__}"}

    def insert(part: str, name: str, stage: nn.Module, before: str | None = None) -> None:
        receiver.insert(f"{part}.{name}", stage, before=before)
        if receiver.config:
            receiver.config[part][name] = described(stage)

    name, modulation = _modulation_of(receiver)
    if modulation.transmitter is None:
        modulation.transmitter = amplifier = LearnedDistortion()
        if receiver.config:
            receiver.config["layer"][name]["transmitter"] = described(amplifier)
        if not any(isinstance(stage, DistortedDetection) for stage in receiver.finish):
            insert("finish", "distorted", DistortedDetection())
    if response and response_of(receiver) is None:
        insert("start", "response", RadioResponse(), next((name for name, _ in receiver.start.named_children()), None))


def with_few_paths(state: State, count: int) -> State:
    """With the `count` paths at most that best explain the samples, for symbols that are known."""
    state = state.replace(max_paths=count).with_paths(Paths.none(state.samples))
    return PathRefinement()(PathBirthDeath(births=count, deaths=0)(state))


def _best_knots(stage: RadioResponse, state: State) -> tuple[Tensor, Tensor]:
    """argmin sum |r - H (G s)|^2 / noise + |second differences|^2 / bend^2, and the weight of the data at each knot."""
    frame = state.frame
    size = len(stage.knots)
    below, share = stage.weights(frame, state.samples)
    unit = torch.eye(size, dtype=share.dtype, device=share.device)
    hats = (unit[below] * (1 - share[:, None]) + unit[below + 1] * share[:, None]).T
    products = state.samples.new_zeros(size + 1, size + 1)
    for rows in torch.arange(len(state.samples)).split(max(1, BLOCK_ELEMENTS // hats.numel())):
        part = state[rows.to(share.device)]
        vectors = EffectiveChannel(frame, part.channel.paths).propagate(part.signal[:, None] * hats)
        weight = frame.cells / (energy(part.residual) + 1e-7 * frame.cells)
        products += (gram(torch.cat([vectors, part.samples[:, None]], 1)) * weight[:, None, None]).sum(0)
    bends = unit.diff(2, 0) / _BEND
    knots = torch.linalg.solve(products[:-1, :-1] + bends.T @ bends + 1e-6 * unit, products[:-1, -1])
    return knots, products.diagonal()[:-1].real


def _without_delay(frame: Frame, knots: Tensor, weight: Tensor) -> Tensor:
    """`knots` over the response of their mean delay. Where a pulse's skirts fold over, that is no straight phase."""
    axis = frame.delay_axis
    places = np.linspace(-0.5, 0.5, len(knots)) + np.arange(-1, 2)[:, None]
    power = pulse_power(axis.pulse, axis.rolloff, places) if axis.shaped else np.eye(3)[:, 1:2] + 0 * places
    plain = weight.new_tensor(power[1] > _UNFOLDED * power.sum(0))
    slope = (knots[1:] * knots[:-1].conj() * (weight * plain)[1:]).sum().angle()
    phasors = phasor(slope * (len(knots) - 1) * weight.new_tensor(places))
    return knots / (phasors * weight.new_tensor(power / power.sum(0))).sum(0)


@torch.no_grad()
def learn_response(stage: RadioResponse, state: State, count: int) -> None:
    """Fit the response and `count` paths a frame in turns. Its mean gain and delay are left to the paths."""
    for rounds_left in reversed(range(_ROUNDS)):
        knots, weight = _best_knots(stage, state)
        if rounds_left:  # The last fit has to stay as it is, with the paths that it was made for.
            knots = _without_delay(state.frame, knots, weight)
        size = ((knots.abs().square() * weight).sum() / weight.sum()).sqrt()
        stage.knots.copy_(torch.view_as_real(knots * (knots * weight).sum().sgn().conj() / size))
        if rounds_left:
            state = with_few_paths(stage(state), count)
