"""Training a denoiser on the bare problem: interference in white noise. It needs no receiver and no labels."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from tqdm import tqdm

from otfs_torch.channel import Clicks, Gfsk, Patch, Sweeps
from otfs_torch.errors import positive, whole
from otfs_torch.support.randomness import seeded_generator
from otfs_torch.support.tensors import abs2, complex_normal, phasor, uniform
from otfs_torch.waveform import Frame

# Draws stretches [count, length] of interference at a mean power of 1.
Source = Callable[[int, int, torch.Generator], Tensor]

_POWERS_DB = (-10.0, 30.0)  # Over the noise. A receiver passes through all of these on its way.
_FLOOR = 0.02  # An error under this share of the noise no longer matters.
_LENGTH = 256
_WARM_UP = 0.05  # Of the steps.
_KEYED = 0.2  # The share of the stretches that are switched on or off on the way.
_CARRIER_DRIFT = 0.005  # Cycles a sample, by which a recorded interferer may have moved when it is heard again.


def synthetic(count: int, length: int, generator: torch.Generator) -> Tensor:
    """A `Source` of all shipped kinds. Those with a waveform to learn come twice as often."""
    kinds = (Clicks(), Patch(), Sweeps(), Sweeps(), Gfsk(), Gfsk(centre=(-0.1, 0.1)))
    frame = Frame()
    each = math.ceil(count / len(kinds))
    samples = torch.cat([kind.waveform(frame, each, length, generator) for kind in kinds])
    return _keyed(samples, generator)[torch.randperm(len(samples), generator=generator)[:count]]


def _keyed(samples: Tensor, generator: torch.Generator) -> Tensor:
    keyed, start, duration = uniform((3, len(samples), 1), generator)
    is_on = (torch.arange(samples.shape[1]) / samples.shape[1] - start) % 1 < duration
    return samples * (is_on | (keyed > _KEYED))


def stretches_of(runs: Tensor) -> Source:
    """A `Source` of random stretches from `runs` [R, n], in which samples follow each other."""
    runs = runs * abs2(runs).mean().rsqrt()

    def source(count: int, length: int, generator: torch.Generator) -> Tensor:
        length = min(length, runs.shape[1])
        run, start, phase, offset = uniform((4, count, 1), generator)
        places = (start * (runs.shape[1] - length + 1)).long() + torch.arange(length)
        cycles = phase + _CARRIER_DRIFT * (2 * offset - 1) * torch.arange(length)
        return _keyed(runs[(run * len(runs)).long(), places] * phasor(2 * math.pi * cycles), generator)

    return source


def noisy_pairs(source: Source, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Interference in unit noise, and that interference alone; both [count, length] in single precision."""
    clean = source(count, _LENGTH, generator)
    power_db = _POWERS_DB[0] + (_POWERS_DB[1] - _POWERS_DB[0]) * uniform((count, 1), generator)
    clean = clean * 10 ** (power_db / 20)
    return (clean + complex_normal(clean.shape, generator)).to(torch.complex64), clean.to(torch.complex64)


def denoising_loss(estimate: Tensor, clean: Tensor) -> Tensor:
    """The mean of log(error + floor), so that a decibel counts the same at every power."""
    return (abs2(estimate - clean).mean(1) + _FLOOR).log().mean()


def train_denoiser(
    denoiser: nn.Module,
    source: Source = synthetic,
    steps: int = 2000,
    batch_size: int = 24,
    learning_rate: float = 4e-3,
    seed: int = 0,
) -> nn.Module:
    """Train a module from complex [B, Q] in unit noise to the same, in place, with Adam and a cosine decay."""
    parameters = [value for value in denoiser.parameters() if value.requires_grad]
    optimizer = torch.optim.Adam(parameters, positive("learning_rate", learning_rate))
    warm_up = _WARM_UP * whole("steps", steps, 1)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / warm_up, 1) * (1 + math.cos(math.pi * step / steps)) / 2
    )
    generator = seeded_generator(seed)
    device = parameters[0].device
    for _ in tqdm(range(steps), unit="step", leave=False, disable=None):
        noisy, clean = (part.to(device) for part in noisy_pairs(source, whole("batch_size", batch_size, 1), generator))
        optimizer.zero_grad()
        denoising_loss(denoiser(noisy), clean).backward()
        nn.utils.clip_grad_norm_(parameters, 1.0)
        optimizer.step()
        schedule.step()
    return denoiser
