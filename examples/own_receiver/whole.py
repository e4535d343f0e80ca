"""One network from the received grid to the LLRs, and one from the channel's map to the targets."""

import torch
from torch import nn

import otfs_torch as ot
from otfs_torch.waveform import demodulate


def cnn(inputs, width, outputs, padding_mode):
    hidden = [nn.Conv2d(size, width, 3, padding=1, padding_mode=padding_mode) for size in (inputs, width, width)]
    return nn.Sequential(*(part for layer in hidden for part in (layer, nn.GELU())), nn.Conv2d(width, outputs, 1))


class GridToLlrs(nn.Module):
    """It always sees the received grid, and with it the `view` of the symbols: raw, matched or equalised."""

    def __init__(self, view="equalised", bits_per_symbol=2, width=32):
        super().__init__()
        self.view = view
        self.cnn = cnn(5, width, bits_per_symbol, "circular")

    def forward(self, state):
        frame = state.frame
        grid = demodulate(frame, state.samples)
        views = {"matched": state.channel.match(state.data_samples), "equalised": state.equalised}
        view = grid if self.view == "raw" else frame.place(views[self.view], pilot=False)
        level = state.noise_var.log10()[:, None, None].expand(grid.shape)
        planes = self.cnn(torch.stack([grid.real, grid.imag, view.real, view.imag, level], 1))
        return state.replace(llr=4 * frame.extract(planes).mT.flatten(1))  # The bits of each symbol lie together.


class MapToTargets(nn.Module):
    """Each half bin of the map gets a score and an offset. The best ones are the targets."""

    finds_paths = True

    def __init__(self, width=32, most=8):
        super().__init__()
        self.most = most
        self.cnn = cnn(1, width, 3, "zeros")

    def forward(self, state):
        noisy = state.noisy_map
        size = (noisy.abs().square() / state.map_noise[:, None, None]).log1p()
        logit, *offsets = self.cnn(size[:, None] / 4).flatten(2).unbind(1)
        score, cell = (4 * logit + size.flatten(1) / 2 - 4).topk(self.most)
        places = (cell // noisy.shape[2], cell % noisy.shape[2])
        delay, doppler = (
            first + (place + offset.gather(1, cell).tanh()) / 2
            for (first, _), place, offset in zip(state.frame.window, places, offsets, strict=True)
        )
        paths = ot.Paths.of(noisy.flatten(1).gather(1, cell), delay, doppler).replace(score=score)
        return state.replace(paths=paths if self.training else paths.only(score > 0))
