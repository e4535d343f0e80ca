"""The message-passing detector of Raviteja, Phan, Hong and Viterbo (IEEE TWC 17(10), 2018), on a sparse channel."""

import torch
from torch import Tensor

from otfs_torch.support.tensors import abs2

_SURE = 0.99  # A symbol with a likelier point than this counts as converged.
_RELAPSE = 0.2  # A frame stops when its share of sure symbols falls by so much from its best.


def pass_messages(
    received: Tensor, cells: Tensor, gains: Tensor, points: Tensor, noise: Tensor, rounds: int, damping: Tensor
) -> tuple[Tensor, Tensor]:
    """Each symbol's Gaussian view, as a mean and a variance [B, D], from the round in which most symbols were sure.

    Symbol c adds `gains`[c, t] x_c to cell `cells`[c, t] (both [B, D, T]) of `received` [B, Q]. A cell tells each of
    its symbols the mean and variance of all the others; a symbol tells each of its cells its probabilities over the
    `points` given all the other cells, of which the share `damping` [B] is the last round's.
    """
    place = cells.flatten(1)
    power = abs2(gains)
    table = torch.stack([points.real, points.imag, abs2(points)])
    belief = power.new_full((*gains.shape, len(points)), 1 / len(points))
    best = power.new_full(noise.shape, -1.0)
    mean = torch.zeros_like(gains[..., 0])
    precision = torch.zeros_like(power[..., 0])
    running = torch.ones_like(best, dtype=torch.bool)

    def others(values: Tensor) -> Tensor:
        total = values.new_zeros(received.shape).scatter_add(1, place, values.flatten(1))
        return total.gather(1, place).view_as(values) - values

    def probabilities(pull: Tensor, weight: Tensor) -> Tensor:
        return (torch.stack([2 * pull.real, 2 * pull.imag, -weight], -1) @ table).softmax(-1)

    for _ in range(rounds):
        real, imag, second = (belief @ table.T).unbind(-1)
        variance = others(power * (second - real**2 - imag**2)).clamp(min=0) + noise[:, None, None]
        error = received.gather(1, place).view_as(gains) - others(gains * torch.complex(real, imag))
        pull = gains.conj() * error / variance
        weight = power / variance
        all_pull, all_weight = pull.sum(2), weight.sum(2)
        belief = torch.lerp(
            probabilities(all_pull[..., None] - pull, all_weight[..., None] - weight), belief, damping.view(-1, 1, 1, 1)
        )
        sure = (probabilities(all_pull, all_weight).amax(-1) >= _SURE).to(best.dtype).mean(1)
        better = running & (sure >= best)
        mean, precision = (
            torch.where(better[:, None], new, old) for new, old in ((all_pull, mean), (all_weight, precision))
        )
        best = torch.where(better, sure, best)
        running = running & (sure < 1) & (sure >= best - _RELAPSE)
        if not running.any():
            break
    return mean / (precision + 1e-12), 1 / (precision + 1e-12)
