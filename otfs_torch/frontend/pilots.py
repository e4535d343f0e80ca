"""How much of a stream looks like a frame's pilot, by start and by carrier offset."""

import functools

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from otfs_torch.errors import InputError
from otfs_torch.frontend.air import Air
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import samples_of

FALSE_BURST = 1e-9  # This is the chance that a burst is found at any one sample of noise.
FIRST_ARRIVAL = 0.15  # A path with this share of the strongest one's power counts as the start.
_FALSE_NEIGHBOUR = 1e-4  # The chance that noise beside a burst passes for one more of its frames.
_SCAN_ELEMENTS = 1 << 17  # A search takes at most this many values at a time, which bounds its memory.
_SCAN_S = 0.02  # It also takes at most this much signal, which bounds its delay.
NEAR_DELAYS, NEAR_DOPPLERS = 4, np.arange(-4, 5)  # Where a known frame's pilot may be: from -1, and in half bins.


def running_sum(values: np.ndarray, width: int) -> np.ndarray:
    """Sums over `width` values, kept above zero and above the rounding error of the cumulative sum."""
    total = np.concatenate([[0], np.cumsum(values)])
    return np.asarray(np.maximum(total[width:] - total[:-width], 1e-12 * total[-1] + 1e-300))


@functools.cache
def _train_templates(pulses: int, column: int, oversampling: int) -> np.ndarray:
    """[offsets, pulses] for a train in this `column` of the grid, conjugated and of unit energy."""
    cycles = (column + np.arange(oversampling * pulses) / oversampling)[:, None] * np.arange(pulses) / pulses
    return np.asarray(np.exp(-2j * np.pi * cycles) / np.sqrt(pulses), np.complex64)


class PilotDetector:
    """Correlates with the pilot's waveform at each carrier offset within a `span` of Doppler bins.

    Behind a prefix, an embedded pilot is a train of N pulses, and one DFT across the train gives every offset.

    With several transmitters, the shares of their pilots add up.

    Attributes:
        clear, weak: the share of a frame's energy that opens a burst, and that confirms a frame at a known place.
        read_ahead: the starts that a search looks at in one piece.
        stack, clear_stacked: for a weak pilot, so many frames in a row open a burst at that mean share.
    """

    def __init__(self, frame: Frame, behind_word: bool = False, pairs: bool = False) -> None:
        if not frame.pilot_energy:
            raise InputError("sync=true needs a frame with a pilot")
        self.frame = frame
        self.air = Air(frame, pairs)
        self.first_sender = frame.of_transmitter(0)
        is_pulses = frame.layout == "embedded" and frame.waveform == "otfs"
        self.is_train = is_pulses and not (frame.block_prefix or frame.doppler_axis.shaped)
        if self.is_train and not (frame.prefix or frame.zero_rows or frame.padding or behind_word):
            raise InputError("sync=true needs a frame with a prefix, such as frame=sdr")
        self.is_train &= frame.time == "one_sided" and frame.transmitters == 1
        self.pilots = self.air.send(
            samples_of(frame, torch.from_numpy(frame.pilot_grid)).numpy().reshape(-1, frame.cells)
        )
        self.pilot = self.pilots.sum(0)
        self.repeats_each_block = (
            frame.waveform == "otfs"
            and np.count_nonzero(frame.pilot_grid) == frame.transmitters
            and not frame.doppler_axis.shaped
        )
        self.period = frame.doppler_axis.period
        times = np.flatnonzero(abs(self.pilot) > 1e-9)
        self.is_brief = bool(np.ptp(times) < self.air.own_length / 3)  # It then says next to nothing of the carrier.
        self.span = frame.N if self.is_train else self._unambiguous_span()
        self.read_ahead = max(self.air.length, min(_SCAN_ELEMENTS // frame.N, int(_SCAN_S * frame.sample_rate)))
        # In noise, the share of a frame's energy in n cells is Beta(n, Q - n).
        paths = 4 * frame.transmitters
        self.clear = special.betainccinv(paths, frame.cells - paths, FALSE_BURST / frame.N)
        self.expected = frame.pilot_energy / (frame.pilot_energy + frame.num_symbols)
        for self.stack in (1, 2, 4, 8):
            sizes = paths * self.stack, (frame.cells - paths) * self.stack
            self.clear_stacked = special.betainccinv(*sizes, FALSE_BURST / frame.N)
            if self.clear_stacked < 0.6 * self.expected:
                break
        chance = _FALSE_NEIGHBOUR / (NEAR_DELAYS * len(NEAR_DOPPLERS))
        self.weak = special.betainccinv(frame.transmitters, frame.cells - frame.transmitters, chance)

    def _unambiguous_span(self) -> int:
        """The least offset at which a pilot looks like itself, a few samples apart at most."""
        pilot = self.pilots[0]
        lags = [np.pad(pilot, (0, 3))[lag:][: len(pilot)] * pilot.conj() for lag in range(4)]
        padded = np.pad(lags, ((0, 0), (0, -len(pilot) % self.period)))
        likeness = abs(fft.fft(padded.reshape(4, -1, self.period).sum(1))).max(0)
        offsets = abs(fft.fftfreq(self.period, 1 / self.period))
        return round(float(offsets[(likeness > 0.7 * likeness[0]) & (offsets > 2)].min(initial=max(self.frame.N, 3))))

    @functools.lru_cache(maxsize=8)  # noqa: B019 (a front end has one detector)
    def _templates(self, oversampling: int) -> np.ndarray:
        """[T, offsets, length], conjugated and of unit energy."""
        offsets = fft.fftfreq(oversampling * self.span, 1 / self.span)
        phasors = np.exp(-2j * np.pi * offsets[:, None] * np.arange(self.air.length) / self.period)
        return np.asarray((self.pilots.conj() / np.linalg.norm(self.pilots, axis=1, keepdims=True))[:, None] * phasors)

    @functools.lru_cache(maxsize=8)  # noqa: B019
    def _template_spectra(self, oversampling: int, size: int) -> np.ndarray:
        return np.asarray(fft.ifft(self._templates(oversampling), size, norm="forward").astype(np.complex64))

    def power(self, samples: np.ndarray, count: int, oversampling: int, every: int = 1) -> np.ndarray:
        """The pilot's share of the energy [count / every, oversampling span], from count + length + M `samples`."""
        frame = self.frame
        length = self.air.length
        # Single precision halves the time, and has the range once the samples are scaled.
        scaled = (samples / (abs(samples.view(float)).max() or 1.0)).astype(np.complex64)
        if self.is_train:
            scaled = scaled[frame.prefix :]
            span = frame.cells
            pulses = sliding_window_view(scaled[frame.pilot_cell[0] :], count)[:: frame.M][: frame.N, ::every]
            products = (_train_templates(frame.N, frame.pilot_cell[1], oversampling) @ np.ascontiguousarray(pulses))[
                None
            ]
        elif count // every <= 32 or every > 1:
            span = self.air.own_length
            products = self._templates(oversampling) @ sliding_window_view(scaled, length)[:count:every].T
        else:
            span = self.air.own_length
            size = fft.next_fast_len(len(samples))
            products = fft.ifft(fft.fft(scaled, size) * self._template_spectra(oversampling, size))[..., :count]
        energy = running_sum((scaled.real**2 + scaled.imag**2).astype(float), span)[:count:every]
        power = products.real**2 + products.imag**2
        return np.asarray((power.sum(0) if len(power) > 1 else power[0]) / (energy + 1e-30).astype(np.float32)).T

    def ambiguity(self, samples: np.ndarray, halves: np.ndarray) -> np.ndarray:
        """The pilot's share of the energy [offsets, starts] at each start in `samples`, for offsets in half bins."""
        count = len(samples) - self.air.length
        times = -(-len(samples) // (2 * self.period))  # Half a bin is then so many points of the spectrum.
        scaled = (samples / (abs(samples.view(float)).max() or 1.0)).astype(np.complex64)
        spectrum = fft.fft(scaled, 2 * self.period * times)
        pilots = fft.fft(
            (self.pilots / np.linalg.norm(self.pilots, axis=1, keepdims=True)).astype(np.complex64), len(spectrum)
        ).conj()
        moved = sliding_window_view(np.tile(spectrum, 2), len(spectrum))
        pieces = np.array_split(halves * times % len(spectrum), 1 + len(halves) * len(spectrum) // _SCAN_ELEMENTS)
        power = np.concatenate(
            [(abs(fft.ifft(moved[piece, None] * pilots)[..., :count]) ** 2).sum(1) for piece in pieces]
        )
        energy = running_sum(abs(scaled).astype(float) ** 2, self.air.own_length)[:count]
        # Over a little of a burst alone, any pilot has a large share.
        return np.asarray(power / np.maximum(energy, np.median(energy)).astype(np.float32).clip(min=1e-30))

    def coherence(self, samples: np.ndarray, count: int) -> np.ndarray:
        """How well [count], from 0 to 1, the prefixes repeat what they copy."""
        from scipy.signal import correlate

        weights = np.trim_zeros(self.air.repeats, "b")
        lag = self.frame.block
        if not len(weights):
            return np.zeros(count)
        early = samples[: count + len(weights) - 1]
        late = samples[lag:][: count + len(weights) - 1]
        method = "direct" if len(weights) < 64 else "fft"
        energy = correlate(abs(early) ** 2 + abs(late) ** 2, weights, "valid", method)
        product = abs(correlate(early.conj() * late, weights, "valid", method))
        return np.asarray(2 * product / np.maximum(energy, 1e-12 * energy.max() + 1e-300))
