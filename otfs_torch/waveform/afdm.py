"""AFDM, written against the public `Transform` alone."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Afdm:
    """x[n] = sum_m X[m] exp(j 2 pi (c1 n^2 + c2 m^2 + n m / Q)) / sqrt(Q), with m = l N + k."""

    c1: float
    c2: float

    cells_alike = True  # Each chirp sweeps the whole band.

    def _chirp(self, rate: float, like: Tensor) -> Tensor:
        turns = rate * torch.arange(like.shape[-1], dtype=torch.float64, device="cpu") ** 2 % 1
        return torch.exp(2j * math.pi * turns).to(like.dtype).to(like.device)

    def to_samples(self, grid: Tensor) -> Tensor:
        flat = grid.flatten(-2)
        return self._chirp(self.c1, flat) * torch.fft.ifft(self._chirp(self.c2, flat) * flat, norm="ortho")

    def to_grid(self, samples: Tensor) -> Tensor:
        return self._chirp(-self.c2, samples) * torch.fft.fft(self._chirp(-self.c1, samples) * samples, norm="ortho")
