"""Errors in the bits and in the channel."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from otfs_torch.channel import Paths
from otfs_torch.channel.paths import channel_energy, channel_error
from otfs_torch.waveform import Frame


def bit_errors(sent: Tensor, decided: Tensor) -> Tensor:
    """The number of wrong bits [...] in each frame, as int64."""
    return (sent != decided).sum(-1)


def channel_nmse(frame: Frame, truth: Paths, estimate: Paths) -> Tensor:
    """sum |h_hat - h|^2 / sum |h|^2 over all frames, on the paper's channel vector."""
    return channel_error(frame, truth, estimate.to(truth.gain)).sum() / channel_energy(frame, truth).sum()


def expected_ber(llr: Tensor) -> Tensor:
    """The share of wrong bits [...] that the LLRs [..., bits] expect: the mean of sigmoid(-|llr|)."""
    return (-llr.abs()).sigmoid().sum(-1) / max(llr.shape[-1], 1)


def information(frame: Frame, bits: Tensor, llr: Tensor) -> Tensor:
    """The bit-wise mutual information [...] between `bits` and their `llr` [..., bits], in bits a cell.

    It is the rate that an ideal code could carry with these LLRs. Overconfident ones lose, and may take it below zero.
    """
    lost = softplus(torch.where(bits > 0, -llr, llr).nan_to_num()) / math.log(2)
    return (1 - lost).sum(-1) / frame.cells
