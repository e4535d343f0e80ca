"""The step on a field: a noisy image of the channel, from the pilot and all that is known of the data."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import EffectiveChannel
from otfs_torch.channel.delay_line import delay_line
from otfs_torch.channel.medium import Field
from otfs_torch.channel.spans import window_spans
from otfs_torch.errors import InputError, flag
from otfs_torch.solvers.conjugate_gradient import conjugate_gradient
from otfs_torch.solvers.covariance import Covariance
from otfs_torch.solvers.variances import variance_rule
from otfs_torch.stages.field.maps import FieldMemory, present_image, working_noise
from otfs_torch.stages.field.noise import field_error
from otfs_torch.stages.schedules import Counts, Rule, Schedule
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import constant, gram, in_blocks, inner, scaled, widest
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import by_antenna, leading_pilots, pilot_spectrum, to_time
from otfs_torch.waveform.noise_colour import as_seen, as_seen_adjoint

# A map has at most this many points. The prox inverts a matrix of nearly that size, for every layer and frame.
MAX_POINTS = 1024
_PROBES = 32
_USUAL_NOISE = 3e-3  # A frame's pilots are judged in noise of this share of its power.
_MOST_COLOUR = 0.8  # A guard or a spread pilot has 0.05 to 0.7, and training symbols with a comb have over 1.
_MOST_EXACT = 768  # The exact prox inverts a complex matrix over the coordinates of all transmitters, up to this size.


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


def _gram(frame: Frame, spectrum: Tensor, covariance: Covariance) -> Tensor:
    """A^H C^-1 A [B, T K, T K] for the `spectrum` [B, T Q] that was sent."""
    by_delay, by_doppler = (span.columns(spectrum) for span in window_spans(frame))

    def of_frames(spectrum: Tensor, covariance: Covariance) -> Tensor:
        delayed = to_time(frame, by_delay * by_antenna(frame, spectrum)[:, :, None])
        return gram(covariance.split(as_seen(frame, (delayed[:, :, :, None] * by_doppler).flatten(1, 3)))[0])

    return in_blocks(of_frames, len(by_delay) * len(by_doppler) * spectrum.shape[1] // 16, spectrum, covariance)


@lru_cache(maxsize=16)
@torch.no_grad()
def _colour_of_pilots(frame: Frame) -> float:
    """How far the pilots alone are from showing each half bin in white noise, as a share of the overlap of atoms."""
    like = torch.zeros(1, dtype=torch.float64, device="cpu")
    on_cells = _reach_of_data(frame, like)[None] / (_USUAL_NOISE * frame.mean_power)
    covariance = Covariance(like + 1, on_cells=on_cells, waveform=frame.transform)
    own = torch.kron(*(span.atoms(like) for span in window_spans(frame)))
    atoms = torch.block_diag(*[own] * frame.transmitters)
    seen = atoms.T.cdouble() @ _gram(frame, pilot_spectrum(frame, like), covariance)[0] @ atoms.cdouble()
    white = atoms.T @ atoms
    return float((seen / seen.diagonal().real.mean() * white.diagonal().mean() - white).norm() / white.norm())


def suits_field(frame: Frame) -> bool:
    """Whether a frame has data, which a field helps to find, a window that is small enough, and pilots throughout.

    From pilot symbols at its start alone, a field cannot tell how the channel moves, and may slip by a turn.
    """
    is_small = math.prod(len(span.shifts) for span in window_spans(frame)) <= MAX_POINTS
    return frame.num_symbols > 0 and is_small and not leading_pilots(frame)


class FieldStep(Stage):
    """y = c + step (A^H W A)^-1 A^H W (r - A c), by conjugate gradients: the channel's image c plus noise.

    A sends the pilot and the symbols' sites through an image. W weighs each cell by the noise and the uncertain data
    that reach it. The noise of y is nearly white, with one over the weighted energy that was sent as its variance.

    Args:
        steps: of conjugate gradients; or a list with a number for each layer, whose last one repeats.
        step: a factor on the change that they find.
        exact: where that noise is far from white, also hand the prox the Gram matrix A^H W A. That is in the first
            layer behind some pilots, and in every layer where each cell has a channel of its own, as in OFDM.
    """

    makes_field = takes_array = takes_transmitters = True

    def __init__(self, steps: int | Sequence[int] = 4, step: Rule = 1.0, exact: bool = True) -> None:
        super().__init__()
        self.steps = Counts("steps", steps, 1)
        self.step = Schedule("step", step)
        self.exact = flag("exact", exact)

    def check(self, frame: Frame) -> None:
        """Refuse a window whose map would be too large."""
        sides = [len(span.shifts) for span in window_spans(frame)]
        if math.prod(sides) > MAX_POINTS:
            raise InputError(
                f"a field over this window has {sides[0]} x {sides[1]} half bins, past the limit of {MAX_POINTS}: "
                "narrow frame.delay_window or frame.doppler_window, or use receiver=isac"
            )

    def forward(self, state: State, covariance: Covariance | None = None) -> State:
        """Another stage may bring the `covariance` that stands for 1 / W."""
        frame = state.frame
        image = present_image(state)
        line = delay_line(*window_spans(frame))
        covariance = covariance or _covariance(state, working_noise(state))
        spectrum = state.through_response(state.signal_of(state.site_mean))
        solve = covariance.solve
        copies = line.copies(spectrum[:, None])

        def send(taps: Tensor) -> Tensor:
            return as_seen(frame, line.send(taps, copies)).flatten(1)

        def weighted_match(samples: Tensor) -> Tensor:
            weighted = as_seen_adjoint(frame, by_antenna(frame, solve(samples)))
            return line.image(line.correlate(copies, weighted[:, None])).flatten(1)

        def normal(flat: Tensor) -> Tensor:
            return weighted_match(send(line.taps(flat.view(image.shape))))

        probe = as_seen(frame, line.send(_probe_taps(frame, image), copies.transpose(0, 1))).flatten(2)[0]
        level = 1 / inner(probe, solve(probe)).clamp(min=1e-3)
        medium = state.channel.medium
        taps = medium.taps if isinstance(medium, Field) and state.is_field else line.taps(image)
        wanted = weighted_match(state.samples - send(taps))
        change, _ = conjugate_gradient(normal, wanted, 0, self.steps(state))
        noisy = image + scaled(change, self.step(state)).view(image.shape)
        memory = state.recall(FieldMemory).replace(noisy=noisy, level=level, weights=covariance.cell_precisions(frame))
        if self._needs_gram(state, image):
            matrix = _gram(frame, widest(spectrum), covariance.to(widest(level)))
            present, descent = (widest(values).reshape(len(state), state.antennas, -1) for values in (image, wanted))
            memory = memory.replace(gram=matrix, matched=present @ matrix.mT + descent)
        return state.remember(memory)

    def _needs_gram(self, state: State, image: Tensor) -> bool:
        frame = state.frame
        if not self.exact or image[0].numel() > _MOST_EXACT * state.antennas:
            return False
        return not frame.cells_alike or (state.belief.symbol_var is None and _colour_of_pilots(frame) > _MOST_COLOUR)
