"""A radar's usual answer to clutter: a tapered map, and each peak against the mean of a ring around it."""

import torch
from torch import nn
from torch.nn.functional import avg_pool2d, conv2d, max_pool2d

import otfs_torch as ot


class TaperedCfar(nn.Module):
    """It reports every peak with its score, for a ROC. `guard` and `reach` are in half bins."""

    finds_paths = True

    def __init__(self, taper=0.25, guard=2, reach=4):
        super().__init__()
        self.taper, self.guard, self.reach = taper, guard, reach

    def forward(self, state):
        picture = state.noisy_map
        taps = picture.new_tensor([self.taper, 0, 1, 0, self.taper])  # A raised cosine over the band and the frame.
        power = conv2d(picture[:, None], torch.outer(taps, taps)[None, None], padding=2)[:, 0].abs().square()

        def ring(values):
            outer, inner = (avg_pool2d(values, 2 * n + 1, 1, n, divisor_override=1) for n in (self.reach, self.guard))
            return outer - inner

        score = power / (ring(power) / ring(torch.ones_like(power)) + state.map_noise[:, None, None])
        score, cell = (score * (power == max_pool2d(power, 3, 1, 1))).flatten(1).topk(4)
        (low, _), (left, _) = state.frame.window
        delay, doppler = low + cell // power.shape[2] / 2, left + cell % power.shape[2] / 2
        return state.replace(paths=ot.Paths.of(picture.flatten(1).gather(1, cell), delay, doppler).replace(score=score))
