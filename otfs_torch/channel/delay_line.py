"""A field as a delay line: y[n] = sum_l taps[l, n] x_c(l)[n - d(l)].

A field's delays lie on a grid at half bins. So two copies x_c of the signal are enough, itself and itself half a sample
later, and every delay is one of them rolled by d whole samples. A finer grid only has more copies.

The sum is linear in each of the taps, the copies and y. `send`, `match` and `correlate` solve for one from the other
two, and so are each other's gradients. For B frames, R signals in each, A receive antennas and T transmitters:

    taps      real    [B, A, T P, 2, Q]   the real and the imaginary part at each of the P delays
    copies    complex [B, R, T C, Q]
    samples   complex [B, R, A, Q]
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.spans import Span
from otfs_torch.kernels import kernels_for, module_of
from otfs_torch.support.tensors import constant, in_precision
from otfs_torch.waveform.domains import by_antenna, to_frequency, to_time

_RANK = 1e-10  # Of the largest singular value of the Doppler waves. Those under it are rounding.


@dataclass(frozen=True, eq=False)
class DelayLine:
    """The channels of all images in the coordinates of a `delay` and a `doppler` span."""

    delay: Span
    doppler: Span

    @cached_property
    def _fractions(self) -> tuple[np.ndarray, np.ndarray]:
        """The delay [C] of each copy, and the copy [P] that each of the span's shifts is a roll of."""
        fractions, copy = np.unique(np.array(self.delay.shifts, float).round(12) % 1, return_inverse=True)
        return fractions, copy

    @cached_property
    def wiring(self) -> np.ndarray:
        """For each tap [T P, 2], its copy and the samples by which that is rolled within a block."""
        fractions, copy = self._fractions
        frame = self.delay.frame
        rolls = np.rint(self.delay.shifts - fractions[copy]).astype(np.int64) % frame.block
        return np.concatenate([np.stack([copy + t * len(fractions), rolls], 1) for t in range(frame.transmitters)])

    def _places(self) -> np.ndarray:
        """Where each tap finds each of its samples [T P, Q] in the flattened copies."""
        frame = self.delay.frame
        copy, roll = self.wiring.T[..., None]
        block, place = np.divmod(np.arange(frame.cells), frame.block)
        return np.asarray(copy * frame.cells + block * frame.block + (place - roll) % frame.block)

    def _filters(self) -> np.ndarray:
        """The factor on the spectrum [C, Q] that makes each copy, and its conjugate. It includes the pulse."""
        filters = self.delay.axis.vector(torch.from_numpy(self._fractions[0])).numpy()
        return np.stack([filters, filters.conj()])

    @cached_property
    def _real_waves(self) -> tuple[np.ndarray, np.ndarray]:
        """Complex [Kd, W] and real [W, Q], whose product is the Doppler span's columns.

        On a window that is symmetric about zero each column is real or imaginary. Then W = Kd, and the large product
        in `taps` costs half as much as a complex one.
        """
        columns = self.doppler.columns(torch.zeros(0, dtype=torch.float64, device="cpu")).numpy()
        _, values, rows = np.linalg.svd(np.concatenate([columns.real, columns.imag]), full_matrices=False)
        waves = rows[values > _RANK * values[0]]
        return columns @ waves.T, waves

    def _wave_weights(self) -> np.ndarray:
        return self._real_waves[0]

    def _waves(self) -> np.ndarray:
        return self._real_waves[1]

    places = constant(_places)
    filters = constant(_filters)
    wave_weights = constant(_wave_weights)
    waves = constant(_waves)

    def taps(self, image: Tensor) -> Tensor:
        """The taps of an `image` [B, A T, Kb, Kd]."""
        weights = self.delay.to_gains(image).T @ image @ self.wave_weights(image)
        parts = torch.view_as_real(weights).mT.contiguous()
        return (parts @ self.waves(image)).view(len(image), -1, len(self.wiring), 2, self.delay.frame.cells)

    def image(self, taps: Tensor) -> Tensor:
        """The adjoint of `taps`."""
        parts = (taps @ self.waves(taps).T).view(len(taps), -1, len(self.delay.shifts), 2, len(self.waves(taps)))
        weights = torch.complex(*parts.unbind(3))
        return self.delay.to_gains(weights).conj() @ weights @ self.wave_weights(weights).mH

    def copies(self, spectra: Tensor) -> Tensor:
        """The copies of `spectra` [B, R, T Q]."""
        frame = self.delay.frame
        return to_time(frame, by_antenna(frame, spectra)[:, :, :, None] * self.filters(spectra)[0]).flatten(2, 3)

    def spectra(self, copies: Tensor) -> Tensor:
        """The adjoint of `copies`."""
        frame = self.delay.frame
        each = to_frequency(frame, copies).unflatten(2, (frame.transmitters, -1))
        first, *others = (each * self.filters(copies)[1]).unbind(3)
        return sum(others, first).flatten(2)

    def send(self, taps: Tensor, copies: Tensor) -> Tensor:
        """The samples y."""
        if kernels_for("delay_line", taps, copies, with_gradients=True):
            return _compiled(self, "send", taps, copies)
        delayed = copies.flatten(2)[..., self.places(taps)]
        return (delayed[:, :, None] * _complex(taps)[:, None]).sum(3)

    def match(self, taps: Tensor, samples: Tensor) -> Tensor:
        """The adjoint of `send` in the copies."""
        if kernels_for("delay_line", taps, samples, with_gradients=True):
            return _compiled(self, "match", taps, samples)
        each = torch.view_as_real((samples[:, :, :, None] * _complex(taps).conj()[:, None]).sum(2).flatten(2))
        total = each.new_zeros(*samples.shape[:2], self.num_copies * samples.shape[3], 2)
        total = total.index_add(2, self.places(taps).flatten(), each)
        return torch.view_as_complex(total).unflatten(2, (self.num_copies, -1))

    def correlate(self, copies: Tensor, samples: Tensor) -> Tensor:
        """The adjoint of `send` in the taps."""
        if kernels_for("delay_line", copies, samples, with_gradients=True):
            return _compiled(self, "correlate", copies, samples)
        delayed = copies.flatten(2)[..., self.places(copies)]
        products = (samples[:, :, :, None] * delayed.conj()[:, :, None]).sum(1)
        return torch.stack([products.real, products.imag], 3)

    @property
    def num_copies(self) -> int:
        """T C."""
        return self.delay.frame.transmitters * len(self._fractions[0])


@lru_cache(maxsize=16)
def delay_line(delay: Span, doppler: Span) -> DelayLine:
    """The one line of these spans, which keeps its constants."""
    return DelayLine(delay, doppler)


def _complex(taps: Tensor) -> Tensor:
    return torch.complex(*taps.unbind(3))


def _compiled(line: DelayLine, name: str, first: Tensor, second: Tensor) -> Tensor:
    if (one := first.dtype.to_real()) != (other := second.dtype.to_real()):
        first, second = (in_precision(values, torch.promote_types(one, other)) for values in (first, second))
    if torch.is_grad_enabled() and (first.requires_grad or second.requires_grad):
        return _Loop.apply(line, name, first, second)
    return _run_loop(line, name, first, second)


def _reals(values: Tensor) -> np.ndarray:
    """As a contiguous real array, in which a complex number takes two places of the last axis."""
    array = np.ascontiguousarray(values.numpy(force=True))
    return array.view(array.real.dtype)


def _run_loop(line: DelayLine, name: str, first: Tensor, second: Tensor) -> Tensor:
    frames, rows, antennas, size = second.shape
    one, other = _reals(first), _reals(second)
    if name == "correlate":
        result = np.empty((frames, antennas, len(line.wiring), 2, size), one.dtype)
    else:
        result = np.empty((frames, rows, one.shape[1] if name == "send" else line.num_copies, 2 * size), one.dtype)
    getattr(module_of("delay_line"), name)(one, other, line.wiring, line.delay.frame.block, result)
    return torch.from_numpy(result if name == "correlate" else result.view(np.result_type(result, np.complex64)))


class _Loop(torch.autograd.Function):
    """One of the compiled loops, with the other two as its backward pass."""

    @staticmethod
    def forward(context: Any, line: DelayLine, name: str, first: Tensor, second: Tensor) -> Tensor:
        context.line = line
        context.loop = name
        context.save_for_backward(first, second)
        return _run_loop(line, name, first, second)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        line, (first, second) = context.line, context.saved_tensors
        by_first, by_second = {
            "send": (lambda: line.correlate(second, gradient), lambda: line.match(first, gradient)),
            "match": (lambda: line.correlate(gradient, second), lambda: line.send(first, gradient)),
            "correlate": (lambda: line.match(gradient, second), lambda: line.send(gradient, first)),
        }[context.loop]
        needs_first, needs_second = context.needs_input_grad[2:]
        return None, None, by_first() if needs_first else None, by_second() if needs_second else None
