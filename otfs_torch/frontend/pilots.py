"""How much of a stream looks like a frame's pilot, by start and by carrier offset."""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from otfs_torch.errors import InputError
from otfs_torch.frontend.air import Air
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import samples_of

_FALSE_BURST = 1e-9  # For each sample of noise.
_FALSE_NEIGHBOUR = 1e-4  # The chance that noise beside a burst passes for one more of its frames.
NEAR_DELAYS, NEAR_DOPPLERS = 4, np.arange(-4, 5)  # Where a known frame's pilot may be: from -1, and in half bins.


def running_sum(values: np.ndarray, width: int) -> np.ndarray:
    """Sums over `width` values, kept above zero and above the rounding error of the cumulative sum."""
    total = np.concatenate([[0], np.cumsum(values)])
    return np.asarray(np.maximum(total[width:] - total[:-width], 1e-12 * total[-1] + 1e-300))


class PilotDetector:
    """Correlates with the pilot's waveform at each carrier offset within a `span` of Doppler bins.

    Behind a prefix, an embedded pilot is a train of N pulses, and one FFT across the train gives every offset.

    Attributes:
        clear, weak: the share of a frame's energy that opens a burst, and that confirms a frame at a known place.
        stack, clear_stacked: for a weak pilot, so many frames in a row open a burst at that mean share.
    """

    def __init__(self, frame: Frame, behind_word: bool = False, pairs: bool = False) -> None:
        if not frame.shows_pilot:
            raise InputError("sync=true is for OTFS or OFDM from one transmitter: give the first frame's start=")
        if not frame.pilot_energy:
            raise InputError("sync=true needs a frame with a pilot")
        self.frame, self.air = frame, Air(frame, pairs)
        self.is_train = frame.layout == "embedded" and not (frame.block_prefix or frame.doppler_axis.shaped)
        if self.is_train and not (frame.prefix or frame.zero_rows or frame.padding or behind_word):
            raise InputError("sync=true needs a frame with a prefix, such as frame=sdr")
        self.is_train &= frame.time == "one_sided"
        self.pilot = self.air.send(samples_of(frame, torch.from_numpy(frame.pilot_grid)).numpy())
        self.repeats_each_block = (
            frame.waveform == "otfs" and np.count_nonzero(frame.pilot_grid) == 1 and not frame.doppler_axis.shaped
        )
        self.period = frame.doppler_axis.period
        times = np.flatnonzero(abs(self.pilot) > 1e-9)
        self.is_brief = bool(np.ptp(times) < self.air.own_length / 3)  # It then says next to nothing of the carrier.
        self.span = frame.N if self.is_train else self._unambiguous_span()
        # In noise, the share of a frame's energy in n cells is Beta(n, Q - n).
        self.clear = special.betainccinv(4, frame.cells - 4, _FALSE_BURST / frame.N)
        self.expected = frame.pilot_energy / (frame.mean_power * frame.cells)
        for self.stack in (1, 2, 4, 8):
            self.clear_stacked = special.betainccinv(
                4 * self.stack, (frame.cells - 4) * self.stack, _FALSE_BURST / frame.N
            )
            if self.clear_stacked < 0.6 * self.expected:
                break
        self.weak = special.betainccinv(1, frame.cells - 1, _FALSE_NEIGHBOUR / (NEAR_DELAYS * len(NEAR_DOPPLERS)))

    def _unambiguous_span(self) -> int:
        """The least offset at which the pilot looks like itself, a few samples apart at most."""
        lags = [np.pad(self.pilot, (0, 3))[lag:][: len(self.pilot)] * self.pilot.conj() for lag in range(4)]
        padded = np.pad(lags, ((0, 0), (0, -len(self.pilot) % self.period)))
        likeness = abs(fft.fft(padded.reshape(4, -1, self.period).sum(1))).max(0)
        offsets = abs(fft.fftfreq(self.period, 1 / self.period))
        return round(float(offsets[(likeness > 0.7 * likeness[0]) & (offsets > 2)].min(initial=max(self.frame.N, 3))))

    def power(self, samples: np.ndarray, count: int, oversampling: int, every: int = 1) -> np.ndarray:
        """The pilot's share of the energy [count / every, oversampling span], from count + length + M `samples`."""
        frame, length = self.frame, self.air.length
        if self.is_train:
            samples = samples[frame.prefix :]
            trains = sliding_window_view(samples, frame.cells - frame.M + 1)[frame.pilot_cell[0] :]
            power = abs(fft.fft(trains[:count:every, :: frame.M], oversampling * frame.N)) ** 2 / frame.N
            energy = running_sum(abs(samples) ** 2, frame.cells)[:count:every, None]
            return np.asarray(np.roll(power, -oversampling * frame.pilot_cell[1], 1) / energy)
        offsets = fft.fftfreq(oversampling * self.span, 1 / self.span)
        templates = self.pilot.conj() * np.exp(-2j * np.pi * offsets[:, None] * np.arange(length) / self.period)
        if count // every <= 32 or every > 1:
            products = sliding_window_view(samples, length)[:count:every] @ templates.T
        else:
            size = fft.next_fast_len(len(samples))
            products = fft.ifft(fft.fft(samples, size) * fft.ifft(templates, size, norm="forward"))[:, :count].T
        energy = (
            running_sum(abs(samples) ** 2, self.air.own_length)[:count:every, None]
            * np.vdot(self.pilot, self.pilot).real
        )
        return np.asarray(abs(products) ** 2 / energy)

    def coherence(self, samples: np.ndarray, count: int) -> np.ndarray:
        """How well [count], from 0 to 1, the prefixes repeat what they copy."""
        from scipy.signal import correlate

        weights, lag = np.trim_zeros(self.air.repeats, "b"), self.frame.block
        if not len(weights):
            return np.zeros(count)
        early, late = samples[: count + len(weights) - 1], samples[lag:][: count + len(weights) - 1]
        method = "direct" if len(weights) < 64 else "fft"
        energy = correlate(abs(early) ** 2 + abs(late) ** 2, weights, "valid", method)
        product = abs(correlate(early.conj() * late, weights, "valid", method))
        return np.asarray(2 * product / np.maximum(energy, 1e-12 * energy.max() + 1e-300))
