"""The frames that are integrated together, as one run of samples on the transmitter's clock."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from otfs_torch.errors import InputError
from otfs_torch.sensing.reference import BEYOND, Reference, check_size
from otfs_torch.support.tensors import cached_tensors
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import kept_times, samples_of

FEWEST_FRAMES = 4  # With fewer, nothing that moves can be told from what stands still.
# Eigenvalues under this share of the largest are dropped. Empty subcarriers leave some filters without signal.
_RANK = 1e-10


@dataclass(frozen=True, eq=False)
class Interval:
    """T samples, one a delay bin, at A antennas. Time between the frames has no weight.

    Attributes:
        samples: [A, T].
        weight: [T], from 0 for a sample that is not to be used to 1.
        reference: what was sent. `delayed` gives it at any delay.
        starts, length: the first sample [F] of each frame that is used, and the samples in a frame.
        runs: [F]. Frames of one run followed each other without a break, so they share timing, gain and phase.
        slopes: the derivative [A, T] of the samples by time, if the runs' timing is to be refined.
        start_s: the time of the first sample.
        direct, direct_std: the delay of the direct path in bins, from which ranges count.
        direct_share: of the channel's power, if it is known.
        retuned: the carrier, over the frame's.
    """

    frame: Frame
    samples: Tensor
    weight: Tensor
    reference: Reference
    starts: Tensor
    length: int
    runs: Tensor
    slopes: Tensor | None = None
    start_s: float = 0.0
    direct: float = 0.0
    direct_std: float = 0.0
    retuned: float = 1.0
    direct_share: float | None = None

    @classmethod
    def of_frames(cls, frame: Frame, samples: Tensor, symbols: Tensor, numbers: Tensor | None = None) -> Self:
        """From `samples` [F, MN] or [F, A, MN] without prefixes, and their data `symbols` [F, D].

        The frames were sent back to back, or are those of these rising `numbers` [F].
        """
        if samples.shape[-1] != frame.cells or len(samples) != len(symbols) or len(samples) < FEWEST_FRAMES:
            raise InputError(
                f"an interval takes at least {FEWEST_FRAMES} frames of {frame.cells} samples with their symbols, "
                f"not {list(samples.shape)} and {list(symbols.shape)}"
            )
        samples = samples.to(torch.complex128).reshape(len(samples), -1, frame.cells)
        numbers = torch.arange(len(samples)) if numbers is None else numbers - numbers[0]
        starts = numbers.to(samples.device) * frame.length
        size = (int(numbers[-1]) + 1) * frame.length
        check_size(samples.shape[1], size)
        reference = Reference.of_frames(frame, samples_of(frame, frame.place(symbols.to(samples))), starts, size)
        places = starts[:, None] + kept_times(frame, samples)
        stream = samples.new_zeros(samples.shape[1], size)
        stream[:, places] = samples.transpose(0, 1)
        weight = stream.real.new_zeros(size).index_fill_(0, places.flatten(), 1)
        runs = (starts.diff(prepend=starts[:1]) > frame.length).cumsum(0)
        return cls(frame, stream, weight, reference, starts, frame.length, runs)

    @property
    def size(self) -> int:
        return self.samples.shape[1]

    @property
    def delay_window(self) -> tuple[float, float]:
        """Where echoes are looked for: in the frame's window, and a little past it."""
        low, high = self.frame.delay_window
        return low, max(high, min(high + BEYOND, low + self.frame.block / 2))

    @property
    def duration_s(self) -> float:
        return self.size / self.frame.sample_rate

    @property
    def metres_a_bin(self) -> float:
        return self.frame.delay_resolution * self.frame.wave_speed

    @property
    def speed_per_cell(self) -> float:
        """The range rate in m/s whose echo turns once in the interval: the resolution."""
        return self.frame.wavelength / self.retuned / self.duration_s

    @cached_tensors
    def times(self) -> Tensor:
        """Of each sample [T], from -1/2 to 1/2."""
        return (torch.arange(self.size, dtype=self.weight.dtype, device=self.weight.device) + 0.5) / self.size - 0.5

    @cached_tensors
    def frame_numbers(self) -> Tensor:
        """The frame [T] that each sample belongs to, or follows."""
        return torch.bucketize(torch.arange(self.size, device=self.starts.device), self.starts, right=True) - 1

    @cached_tensors
    def run_numbers(self) -> Tensor:
        """The run [T] that each sample belongs to, or follows."""
        return self.runs[self.frame_numbers]

    def times_samples(self, factor: Tensor) -> Self:
        """With the samples times a `factor` [A, 1] or [T] that is constant within each run."""
        return replace(
            self, samples=self.samples * factor, slopes=None if self.slopes is None else self.slopes * factor
        )

    def by_run(self, values: Tensor) -> Tensor:
        """The sums of `values` [T] over each run, at each of its samples [T]."""
        return values.new_zeros(int(self.runs[-1]) + 1).index_add_(0, self.run_numbers, values)[self.run_numbers]

    def by_frame(self, values: Tensor) -> Tensor:
        """`values` [..., T] as [..., F, length]."""
        return values[..., self.starts[:, None] + torch.arange(self.length, device=self.starts.device)]

    def delayed(self, delay: Tensor) -> Tensor:
        """What was sent [L, T], as it arrives after each `delay` [L] in bins."""
        return self.reference.coordinates(delay)[0] @ self.reference.bank

    @cached_tensors
    def _static(self) -> Tensor:
        """Rows [2K, T] that span all delays of the reference with gains a + b t, orthonormal under the weights."""
        rows = torch.cat([self.reference.bank, self.reference.bank * self.times])
        values, vectors = torch.linalg.eigh((rows * self.weight) @ rows.mH)
        significant = values > _RANK * values[-1]
        return (vectors[:, significant] * values[significant].rsqrt()).mH @ rows

    @cached_tensors
    def static_basis(self) -> Tensor:
        """The same as columns [T, 2K], times the root of the weights."""
        return (self._static * self.weight.sqrt()).T

    def static_part(self, rows: Tensor) -> Tensor:
        """The weighted least-squares fit to `rows` [V, T] of all delays of the reference, with gains a + b t."""
        return ((rows.conj() * self.weight) @ self._static.T).conj() @ self._static
