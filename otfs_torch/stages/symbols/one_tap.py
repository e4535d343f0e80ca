"""OFDM's usual receiver: one complex tap for each cell, with what crosses between subcarriers as noise."""

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import EffectiveChannel, Paths
from otfs_torch.channel.medium import field_of_taps
from otfs_torch.channel.paths import channel_energy, delay_vector, doppler_vector
from otfs_torch.errors import InputError, number
from otfs_torch.solvers import shared_cells
from otfs_torch.solvers.basis import search_grid
from otfs_torch.stages.stage import Stage
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import abs2, constant, widest
from otfs_torch.waveform import Frame, demodulate
from otfs_torch.waveform.domains import by_antenna

MAX_PILOTS = 2048
_RATES_PER_BIN = 64  # Carrier offsets that are tried. The phase is then right to 0.03 radians.
_PER_BIN = 4  # Paths that stand for a channel spread evenly over the window.


def _check_ofdm(frame: Frame) -> None:
    if not frame.transform.has_subcarriers:
        raise InputError("one tap a cell is for OFDM: give frame=ofdm, or use receiver=isac")


def cell_taps(channel: EffectiveChannel) -> Tensor:
    """The diagonal [B, A, T, M, N] of the channel on an OFDM grid, from each transmitter to each antenna."""
    frame, (in_time, in_frequency) = channel.frame, channel.factors
    taps = in_frequency[:, None, :, : frame.M].mT @ in_time.unflatten(-1, (frame.N, frame.M)).mean(-1)
    return taps.unflatten(1, (-1, frame.transmitters))


def _cell_lmmse(response: Tensor, received: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The unbiased LMMSE estimates [B, C, T] of C cells, and their variances.

    Args:
        response, received, noise: h [B, C, A, T], y [B, C, A] and the variance [B] of its noise.
    """
    response = widest(response)
    noise = widest(noise)[:, None, None, None]
    products = response.mH @ response
    inverse = torch.linalg.inv_ex(products + noise * torch.eye(response.shape[3], device=noise.device)).inverse
    estimate = (inverse @ response.mH @ widest(received)[..., None])[..., 0]
    gain = (inverse @ products).diagonal(dim1=2, dim2=3).real + 1e-12
    return estimate / gain, (noise * inverse).diagonal(dim1=2, dim2=3).real / gain


def _pilot_mask(frame: Frame) -> np.ndarray:
    """The cells [M, N] with a pilot and no data."""
    return np.asarray(frame.pilot_mask & ~frame.data_mask)


@constant
def _pilots(frame: Frame) -> np.ndarray:
    return np.flatnonzero(_pilot_mask(frame))


def _training_columns(frame: Frame) -> np.ndarray:
    """Which symbols [N] are training symbols, if the other symbols' pilots are too few to follow the delay window."""
    pilots = _pilot_mask(frame).sum(0)
    training = (pilots > 0) & ~frame.data_mask.any(0)
    training &= (np.diff(np.flatnonzero(training)) == 1).all()  # Some that lie apart show the channel moving.
    return np.asarray(training & (pilots[~training].max(initial=0) < frame.delay_window[1] - frame.delay_window[0]))


@constant
def _phase_weights(frame: Frame) -> np.ndarray:
    """[N, N]: each symbol takes its phase from the nearest symbols that have pilots."""
    numbers = np.arange(frame.N)
    distance = np.where(_pilot_mask(frame).any(0), abs(numbers[:, None] - numbers), frame.N)
    return np.asarray(distance == distance.min(1, keepdims=True), complex)


def _common_phase(state: State, training: int) -> Tensor:
    """The phase [B, Q] that each symbol's pilots have gained on the symbol numbered `training`."""
    frame = state.frame
    flat = state.frame.flat_pilot(state.samples)
    pilot = flat.index_fill(0, frame.data_cells(flat), 0).view(frame.M, frame.N)
    seen = demodulate(frame, by_antenna(frame, state.samples)) * pilot.conj()
    products = (seen * seen[..., training, None].conj()).sum((1, 2)) @ _phase_weights(frame, flat).T
    return products.angle().repeat_interleave(frame.M, 1).repeat(1, state.antennas)


def _with_own_carriers(state: State) -> State:
    """With each transmitter's still channel turning at the rate that its pilots show, once zero forcing parts them."""
    frame = state.frame
    cells = _pilots(state.frame, state.samples)
    paths = state.channel.paths
    response = cell_taps(state.channel).flatten(3)[..., cells].movedim(3, 1)
    received = demodulate(frame, by_antenna(frame, state.samples)).flatten(2)[..., cells].mT
    seen = _cell_lmmse(response, received, state.noise_var)[0].mT
    products = seen * frame.flat_pilot(seen).view(frame.transmitters, -1)[:, cells].conj()

    rates = state.noise_var.new_tensor(search_grid(frame.doppler_window, _RATES_PER_BIN))
    by_time = doppler_vector(frame, rates).unflatten(-1, (frame.N, frame.M)).mean(-1)[:, cells % frame.N]
    matches = products @ by_time.mH.to(products)
    best = matches.abs().argmax(2, keepdim=True)
    phase = torch.diag_embed(matches.gather(2, best)[..., 0].sgn()).to(paths.gain)

    # Each transmitter gets a copy of the delays, with its own Doppler, in which the others have no gain.
    gains = paths.all_gains.unflatten(1, (-1, frame.transmitters))[:, :, :, None] * phase[:, None, :, :, None]
    delay, doppler = (v.flatten(1) for v in torch.broadcast_tensors(paths.delay[:, None], rates[best]))
    gains = gains.flatten(3).flatten(1, 2)
    return state.with_channel(state.channel_of(Paths.of(gains[:, 0], delay, doppler).with_gains(gains)))


class PilotInterpolation(Stage):
    """The Wiener interpolation of scattered pilots, for a channel that is spread evenly over the window.

    It is held as a fine grid of paths, from which every cell's tap follows. None of them is reported as a target.
    Behind a training symbol, as in Wi-Fi, the channel is taken to stand still but for a phase in each symbol,
    or with several transmitters but for a carrier offset of each.

    Args:
        leak: the share of the signal's power that is taken to cross between subcarriers.
        margin: bins at each end of the window that are taken to be empty.
    """

    reads_pilot = takes_array = takes_transmitters = True

    def __init__(self, leak: float = 0.01, margin: float = 0.5) -> None:
        super().__init__()
        self.leak = number("leak", leak, 0)
        self.margin = number("margin", margin, 0)

    def check(self, frame: Frame) -> None:
        """Refuse a frame without pilot cells to interpolate."""
        _check_ofdm(frame)
        if not 0 < len(_pilots(frame, torch.zeros(0, device="cpu"))) <= MAX_PILOTS:
            raise InputError(f"interpolation needs from 1 to {MAX_PILOTS} pilot cells without data: use receiver=isac")

    def forward(self, state: State) -> State:
        frame = state.frame
        cells = _pilots(state.frame, state.samples)
        shifts = []
        for low, high in frame.window:
            margin = min(self.margin, (high - low) / 4)
            shifts.append(state.noise_var.new_tensor(search_grid((low + margin, high - margin), _PER_BIN)))
        leak = self.leak
        if (training := _training_columns(frame)).any():
            if frame.transmitters == 1:
                state = state.with_phase(_common_phase(state, int(training.argmax())))
            else:
                cells = cells[torch.from_numpy(training).to(cells.device)[cells % frame.N]]
            # Nothing crosses then, and the radios' filters spread the channel over the whole prefix and beyond.
            leak = 0.0
            reach = frame.block_prefix / 4
            window = frame.delay_window[0] - reach, frame.delay_window[1] + reach
            shifts = [state.noise_var.new_tensor(search_grid(window, _PER_BIN)), state.noise_var.new_zeros(1)]
        pilots = frame.flat_pilot(state.samples).view(frame.transmitters, -1)[:, cells]
        by_frequency = delay_vector(frame, shifts[0])[:, cells // frame.N] * pilots[:, None]
        by_time = doppler_vector(frame, shifts[1]).unflatten(-1, (frame.N, frame.M)).mean(-1)[:, cells % frame.N]
        prior = 1 / (frame.transmitters * len(shifts[0]) * len(shifts[1]))
        covariance = (by_frequency.mT @ by_frequency.conj()).sum(0) * (by_time.T @ by_time.conj()) * prior
        values, vectors = torch.linalg.eigh(covariance)
        observed = demodulate(frame, by_antenna(frame, state.link.unfiltered(state.samples))).flatten(2)[..., cells]
        weights = (observed @ vectors.conj() / (values + (state.noise_var + leak)[:, None, None])) @ vectors.T
        gains = (prior * (by_frequency.conj() * weights[:, :, None, None]) @ by_time.mH).flatten(1, 2)
        state = state.with_channel(state.channel_of(field_of_taps(frame, gains, *(s.tolist() for s in shifts))))
        return _with_own_carriers(state) if training.any() and frame.transmitters > 1 else state


class OneTap(Stage):
    """z = y / h in each data cell, in noise of (sigma^2 + what the channel moves between subcarriers) / |h|^2.

    With several antennas or transmitters h is a matrix, and z is each cell's unbiased LMMSE estimate.
    """

    detects = takes_array = takes_transmitters = True

    def check(self, frame: Frame) -> None:
        """Refuse a frame that is not OFDM."""
        _check_ofdm(frame)

    def forward(self, state: State) -> State:
        frame = state.frame
        taps = cell_taps(state.channel)
        bare = taps if state.response is None else cell_taps(state.channel.replace(response=None))
        crossing = (channel_energy(frame, state.channel.paths) - abs2(bare).mean((1, 2, 3, 4))).clamp(min=0)
        numbers = shared_cells.cell_numbers(frame, taps)
        response = taps.flatten(3)[..., numbers].movedim(3, 1) * shared_cells.sending(frame, taps)[:, None]
        received = demodulate(frame, by_antenna(frame, state.data_samples)).flatten(2)[..., numbers].mT
        seen, variance = _cell_lmmse(response, received, state.noise_var + frame.transmitters * crossing)
        return state.with_detection(shared_cells.by_symbol(frame, seen), shared_cells.by_symbol(frame, variance))
