"""The step on a field: a noisy image of the channel, from the pilot and all that is known of the data."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from otfs_torch.channel import EffectiveChannel
from otfs_torch.channel.delay_line import delay_line
from otfs_torch.channel.medium import Field
from otfs_torch.channel.spans import window_spans
from otfs_torch.errors import InputError
from otfs_torch.solvers.conjugate_gradient import conjugate_gradient
from otfs_torch.solvers.covariance import Covariance
from otfs_torch.solvers.variances import variance_rule
from otfs_torch.stages.field.maps import FieldMemory, present_image
from otfs_torch.stages.field.noise import field_error
from otfs_torch.stages.schedules import Counts, Rule, Schedule
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import constant, inner, scaled
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import by_antenna
from otfs_torch.waveform.noise_colour import as_seen, as_seen_adjoint

MAX_POINTS = 1024  # Of the map. The prox inverts a matrix of nearly this size, in every layer and for every frame.
_PROBES = 32


@constant
def _probes(frame: Frame) -> np.ndarray:
    """Images [V, T, Kb, Kd] of unit power that is spread evenly over the window."""
    like = torch.zeros(0, dtype=torch.float64, device="cpu")
    delay, doppler = (span.atoms(like).numpy() for span in window_spans(frame))
    phases = np.random.default_rng(0).uniform(
        0, 2 * np.pi, (_PROBES, frame.transmitters, delay.shape[1], doppler.shape[1])
    )
    images = delay @ np.exp(1j * phases) @ doppler.T
    return np.asarray(images / np.linalg.norm(images, axis=(2, 3), keepdims=True) / math.sqrt(frame.transmitters))


@constant
def _probe_taps(frame: Frame) -> np.ndarray:
    """The taps of the first of them."""
    like = torch.zeros(0, dtype=torch.float64, device="cpu")
    return delay_line(*window_spans(frame)).taps(_probes(frame, like)[:1]).numpy()


@constant
def _reach_of_data(frame: Frame) -> np.ndarray:
    """The power [M, N] that unknown data put on each cell, through such a channel."""
    one = torch.ones(_PROBES, dtype=torch.float64, device="cpu")
    channel = EffectiveChannel(frame, Field(frame, _probes(frame, one), window_spans(frame), one))
    return np.asarray(variance_rule(channel).on_cells(one[:, None].expand(-1, frame.num_symbols)).mean(0).numpy())


def _covariance(state: State, noise: Tensor) -> Covariance:
    """Of the noise and the uncertain data, which pass both the known channel and its error."""
    if not state.frame.num_symbols:
        return Covariance(noise)
    through_error = (field_error(state) * state.site_var.mean(1))[:, None, None] * _reach_of_data(state.frame, noise)
    on_cells = variance_rule(state.channel).on_cells(state.site_var) + through_error
    return Covariance(noise, on_cells=on_cells / noise[:, None, None], waveform=state.frame.transform)


class FieldStep(nn.Module):
    """y = c + step (A^H W A)^-1 A^H W (r - A c), by conjugate gradients: the channel's image c plus noise.

    A sends the pilot and the symbols' sites through an image. W weighs each cell by the noise and the uncertain data
    that reach it. The noise of y is nearly white, with one over the weighted energy that was sent as its variance.

    Args:
        steps: of conjugate gradients; or a list with a number for each layer, whose last one repeats.
        step: a factor on the change that they find.
    """

    makes_field = takes_array = takes_transmitters = True

    def __init__(self, steps: int | Sequence[int] = 4, step: Rule = 1.0) -> None:
        super().__init__()
        self.steps = Counts("steps", steps, 1)
        self.step = Schedule("step", step)

    def check(self, frame: Frame) -> None:
        """Refuse a window whose map would be too large."""
        sides = [len(span.shifts) for span in window_spans(frame)]
        if math.prod(sides) > MAX_POINTS:
            raise InputError(
                f"a field over this window has {sides[0]} x {sides[1]} half bins, past the limit of {MAX_POINTS}: "
                "narrow frame.delay_window or frame.doppler_window, or use receiver=turbo"
            )

    def forward(self, state: State) -> State:
        frame, image = state.frame, present_image(state)
        line, solve = delay_line(*window_spans(frame)), _covariance(state, state.noise_var).solve
        copies = line.copies(state.through_response(state.signal_of(state.site_mean))[:, None])

        def send(taps: Tensor) -> Tensor:
            return as_seen(frame, line.send(taps, copies)).flatten(1)

        def weighted_match(samples: Tensor) -> Tensor:
            weighted = as_seen_adjoint(frame, by_antenna(frame, solve(samples)))
            return line.image(line.correlate(copies, weighted[:, None])).flatten(1)

        def normal(flat: Tensor) -> Tensor:
            return weighted_match(send(line.taps(flat.view(image.shape))))

        probe = as_seen(frame, line.send(_probe_taps(frame, image), copies.transpose(0, 1))).flatten(2)[0]
        level = 1 / inner(probe, solve(probe)).clamp(min=1e-3)
        taps = state.channel.medium.taps if state.is_field else line.taps(image)
        change, _ = conjugate_gradient(normal, weighted_match(state.samples - send(taps)), 0, self.steps(state))
        noisy = image + scaled(change, self.step(state)).view(image.shape)
        return state.remember(state.recall(FieldMemory).replace(noisy=noisy, level=level))
