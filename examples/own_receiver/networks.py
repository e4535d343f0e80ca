"""Four networks as stages of a receiver. Each maps a `State` to a `State`, and has a YAML file beside this one."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from otfs_torch.stages import Memory, State


def as_image(grid: Tensor, noise_var: Tensor) -> Tensor:
    """A complex grid [B, rows, columns] as three channels: its two parts, and the noise level."""
    return torch.stack([grid.real, grid.imag, noise_var.log10()[:, None, None].expand(grid.shape)], 1)


def small_cnn(width: int, padding_mode: str) -> nn.Module:
    """From those three channels to two. It starts at zero, so an untrained stage changes nothing."""
    last = nn.Conv2d(width, 2, 1, bias=False)
    nn.init.zeros_(last.weight)
    return nn.Sequential(nn.Conv2d(3, width, 3, padding=1, padding_mode=padding_mode), nn.GELU(), last)


class GridCnn(nn.Module):
    """A gradient step on the symbols, which a CNN on the delay-Doppler grid corrects."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.cnn, self.step = small_cnn(width, "circular"), nn.Parameter(torch.tensor(1.0))

    def forward(self, state: State) -> State:
        frame, power = state.frame, state.channel.power_profile.mean(1, keepdim=True) + 1e-3
        moved = state.symbols + self.step * state.channel.match(state.residual) / power
        real, imag = self.cnn(as_image(frame.place(moved, pilot=False), state.disturbance)).unbind(1)
        seen = moved + frame.extract(torch.complex(real, imag))
        return state.with_detection(seen, state.disturbance[:, None] / power + 0.1)


class TapDenoiser(nn.Module):
    """Cleans the taps that were read off the pilot. It scales each by a factor that depends on its neighbours."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.cnn = small_cnn(width, "zeros")

    def forward(self, state: State) -> State:
        taps = state.channel.taps
        gain, _ = self.cnn(as_image(taps.abs() * (4 + 0j), state.noise_var)).unbind(1)
        return state.with_channel(state.channel.with_taps(2 * gain.sigmoid() * taps))


@dataclass(frozen=True, eq=False)
class Doubt(Memory):
    """What one layer of OAMP-Net hands the next: the variance [B, 1] of the symbols' errors."""

    variance: Tensor

    @classmethod
    def initial(cls, state: State) -> "Doubt":
        return cls(torch.ones_like(state.noise_var)[:, None])


class OampLayer(nn.Module):
    """OAMP-Net (He, Wen, Jin and Li, 2018): an unbiased LMMSE step and the alphabet's posterior, with two factors."""

    def __init__(self, most_layers: int = 16) -> None:
        super().__init__()
        self.gamma, self.theta = nn.Parameter(torch.ones(most_layers)), nn.Parameter(torch.ones(most_layers))

    def forward(self, state: State) -> State:
        matrix, doubt = state.channel.data_matrix(), state.recall(Doubt).variance
        size = matrix.shape[2]
        ridge = torch.diag_embed((state.noise_var[:, None] / doubt).expand(-1, size))
        lmmse = torch.linalg.solve(matrix.mH @ matrix + ridge, matrix.mH)
        gain = (lmmse * matrix.mT).real.sum((1, 2))[:, None] / size
        seen = state.symbols + self.gamma[state.layer] * (lmmse @ state.residual[..., None])[..., 0] / gain
        variance = self.theta[state.layer].square() * doubt * (1 / gain - 1) + 1e-6
        doubt = state.frame.constellation.posterior(seen, variance)[1].mean(1, keepdim=True)
        return state.with_detection(seen, variance).remember(Doubt(doubt + 1e-3))


class MapCnn(nn.Module):
    """A prox: it keeps a share of each entry of the noisy map, which a CNN finds from the powers around it."""

    takes_array = takes_transmitters = True  # Each pair of antennas has a map of its own.

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        layers = nn.Conv2d(1, width, 3, padding=1), nn.GELU(), nn.Conv2d(width, width, 3, padding=1), nn.GELU()
        self.cnn = nn.Sequential(*layers, nn.Conv2d(width, 1, 1))

    def forward(self, state: State) -> State:
        noisy = state.noisy_map
        over_noise = (noisy.abs().square().flatten(1) / state.map_noise[:, None] + 0.1).log()
        pictures = over_noise.view(-1, 1, *noisy.shape[-2:])
        return state.with_map(noisy * (pictures + self.cnn(pictures / 4)).sigmoid().view(noisy.shape))


@dataclass(frozen=True, eq=False)
class Past(Memory):
    """The mean power of each half bin, `before` this frame and `after` it."""

    lasting = True

    before: Tensor
    after: Tensor

    @classmethod
    def initial(cls, state: State) -> Self:
        nothing = torch.zeros_like(state.noisy_map.real)
        return cls(nothing, nothing)


class RecurrentProx(nn.Module):
    """A prox that also sees where the frames before had their power."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.cnn = nn.Sequential(nn.Conv2d(2, width, 3, padding=1), nn.GELU(), nn.Conv2d(width, 1, 1))
        self.keep = nn.Parameter(torch.zeros(()))

    def forward(self, state: State) -> State:
        past, noisy = state.recall(Past), state.noisy_map
        before = past.after if state.layer == 0 else past.before
        power = noisy.abs().square()
        mean = power + self.keep.sigmoid() * (before - power)
        pictures = (torch.stack([power, mean], 1) / state.map_noise[:, None, None, None] + 0.1).log()
        gain = (pictures[:, 1] + self.cnn(pictures / 4)[:, 0]).sigmoid()
        return state.with_map(noisy * gain).remember(Past(before, mean))
