"""OFDM's usual receiver: one complex tap for each cell, with what crosses between subcarriers as noise."""

import numpy as np
import torch
from torch import Tensor, nn

from otfs_torch.channel import EffectiveChannel
from otfs_torch.channel.medium import field_of_taps
from otfs_torch.channel.paths import channel_energy, delay_vector, doppler_vector
from otfs_torch.errors import InputError, number
from otfs_torch.solvers.basis import search_grid
from otfs_torch.stages.state import State
from otfs_torch.support.tensors import abs2, constant
from otfs_torch.waveform import Frame, demodulate

MAX_PILOTS = 2048
_PER_BIN = 4  # Paths that stand for a channel spread evenly over the window.


def _check_ofdm(frame: Frame) -> None:
    if frame.waveform != "ofdm":
        raise InputError("one tap a cell is for OFDM: give frame=ofdm, or use receiver=turbo")


def cell_taps(channel: EffectiveChannel) -> Tensor:
    """The diagonal [B, M, N] of the channel on an OFDM grid."""
    frame, (in_time, in_frequency) = channel.frame, channel.factors
    return in_frequency[..., : frame.M].mT @ in_time[:, 0].unflatten(-1, (frame.N, frame.M)).mean(-1)


@constant
def _pilots(frame: Frame) -> np.ndarray:
    return np.flatnonzero((frame.pilot_grid != 0) & ~frame.data_mask)


def _training_columns(frame: Frame) -> np.ndarray:
    """Which symbols [N] are training symbols, if the other symbols' pilots are too few to follow the delay window."""
    pilots = ((frame.pilot_grid != 0) & ~frame.data_mask).sum(0)
    training = (pilots > 0) & ~frame.data_mask.any(0)
    training &= (np.diff(np.flatnonzero(training)) == 1).all()  # Some that lie apart show the channel moving.
    return np.asarray(training & (pilots[~training].max(initial=0) < frame.delay_window[1] - frame.delay_window[0]))


@constant
def _phase_weights(frame: Frame) -> np.ndarray:
    """[N, N]: each symbol takes its phase from the nearest symbols that have pilots."""
    numbers = np.arange(frame.N)
    distance = np.where(((frame.pilot_grid != 0) & ~frame.data_mask).any(0), abs(numbers[:, None] - numbers), frame.N)
    return np.asarray(distance == distance.min(1, keepdims=True), complex)


def _common_phase(state: State, training: int) -> Tensor:
    """The phase [B, Q] that each symbol's pilots have gained on the symbol numbered `training`."""
    frame, flat = state.frame, state.frame.flat_pilot(state.samples)
    pilot = flat.index_fill(0, frame.data_cells(flat), 0).view(frame.M, frame.N)
    seen = demodulate(frame, state.samples) * pilot.conj()
    turns = (seen * seen[..., training, None].conj()).sum(1) @ _phase_weights(frame, flat).T
    return turns.angle().repeat_interleave(frame.M, 1)


class PilotInterpolation(nn.Module):
    """The Wiener interpolation of scattered pilots, for a channel that is spread evenly over the window.

    It is held as a fine grid of paths, from which every cell's tap follows. None of them is reported as a target.
    Behind a training symbol, as in Wi-Fi, the channel is taken to stand still but for a phase in each symbol.

    Args:
        leak: the share of the signal's power that is taken to cross between subcarriers.
        margin: bins at each end of the window that are taken to be empty.
    """

    reads_pilot = True

    def __init__(self, leak: float = 0.01, margin: float = 0.5) -> None:
        super().__init__()
        self.leak, self.margin = number("leak", leak, 0), number("margin", margin, 0)

    def check(self, frame: Frame) -> None:
        """Refuse a frame without pilot cells to interpolate."""
        _check_ofdm(frame)
        if not 0 < len(_pilots(frame, torch.zeros(0, device="cpu"))) <= MAX_PILOTS:
            raise InputError(f"interpolation needs from 1 to {MAX_PILOTS} pilot cells without data: use receiver=turbo")

    def forward(self, state: State) -> State:
        frame, cells, shifts = state.frame, _pilots(state.frame, state.samples), []
        for low, high in frame.window:
            margin = min(self.margin, (high - low) / 4)
            shifts.append(state.noise_var.new_tensor(search_grid((low + margin, high - margin), _PER_BIN)))
        leak = self.leak
        if (training := _training_columns(frame)).any():
            state = state.with_phase(_common_phase(state, int(training.argmax())))
            # Nothing crosses then, and the radios' filters spread the channel over the whole prefix and beyond.
            leak, reach = 0.0, frame.block_prefix / 4
            window = frame.delay_window[0] - reach, frame.delay_window[1] + reach
            shifts = [state.noise_var.new_tensor(search_grid(window, _PER_BIN)), state.noise_var.new_zeros(1)]
        by_frequency = delay_vector(frame, shifts[0])[:, cells // frame.N] * frame.flat_pilot(state.samples)[cells]
        by_time = doppler_vector(frame, shifts[1]).unflatten(-1, (frame.N, frame.M)).mean(-1)[:, cells % frame.N]
        prior = 1 / (len(by_frequency) * len(by_time))
        values, vectors = torch.linalg.eigh(
            (by_frequency.T @ by_frequency.conj()) * (by_time.T @ by_time.conj()) * prior
        )
        observed = demodulate(frame, state.link.unfiltered(state.samples)).flatten(1)[:, cells]
        weights = (observed @ vectors.conj() / (values + (state.noise_var + leak)[:, None])) @ vectors.T
        gains = prior * (by_frequency.conj() * weights[:, None]) @ by_time.mH
        return state.with_channel(state.channel_of(field_of_taps(frame, gains[:, None], *(s.tolist() for s in shifts))))


class OneTap(nn.Module):
    """z = y / h in each data cell, in noise of (sigma^2 + what the channel moves between subcarriers) / |h|^2."""

    detects = True

    def check(self, frame: Frame) -> None:
        """Refuse a frame that is not OFDM."""
        _check_ofdm(frame)

    def forward(self, state: State) -> State:
        frame, taps = state.frame, cell_taps(state.channel)
        bare = taps if state.response is None else cell_taps(state.channel.replace(response=None))
        crossing = (channel_energy(frame, state.channel.paths) - abs2(bare).mean((1, 2))).clamp(min=0)
        received = demodulate(frame, state.data_samples)
        taps = frame.extract(taps)
        power = abs2(taps) + 1e-12
        seen, spread = frame.extract(received) * taps.conj() / power, (state.noise_var + crossing)[:, None] / power
        return state.with_detection(seen, spread)
