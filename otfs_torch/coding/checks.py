"""Layered min-sum decoding of a quasi-cyclic code: row by row through its base graph, until the checks hold."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from otfs_torch.kernels import kernels_for
from otfs_torch.support.tensors import constant

_SCALE = 0.9  # It stands for the bits beyond the two least sure. From 0.8 to 0.95, about as many codewords are lost.
_REACH = 3.2  # Of the parabola that stands for log(1 + exp(-x)).
_MOST = 100.0  # The largest magnitude that a check takes in, so that the totals stay finite.


@dataclass(frozen=True, eq=False)
class BaseGraph:
    """Check z of a row holds bit (z + shift) mod Z of each of the row's columns, with Z the `lifting` size.

    Attributes:
        edges: the column and the shift [E, 2] of each entry, row by row.
        rows: where each row begins among those, and last E.
    """

    lifting: int
    edges: np.ndarray
    rows: np.ndarray

    def _bits(self) -> np.ndarray:
        """The bit [E, Z] at each edge of each check."""
        column, shift = self.edges.T[..., None]
        return np.asarray(column * self.lifting + (np.arange(self.lifting) + shift) % self.lifting)

    bits = constant(_bits)


def _check_messages(incoming: Tensor) -> Tensor:
    """What checks send back [B, degree, Z] to bits that tell them these LLRs.

    With a and b the two least magnitudes among the other bits, min-sum sends a. The sum-product rule on those two
    sends a - f(b - a) + f(b + a) with f(x) = log(1 + exp(-x)), and that correction is kept.
    """
    magnitude = incoming.abs().clamp(max=_MOST)
    signs = torch.where(incoming > 0, -1, 1)
    least, second, third = magnitude.topk(3, 1, largest=False).values.split(1, 1)
    a = torch.where(magnitude <= least, second, least)
    b = torch.where(magnitude <= second, third, second)
    correction = math.log(2) * ((1 - (b - a) / _REACH).relu().square() - (1 - (b + a) / _REACH).relu().square())
    return -_SCALE * (a - correction) * signs * signs.prod(1, keepdim=True)


def min_sum(llr: Tensor, graph: BaseGraph, messages: Tensor, iterations: int) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior LLRs [B, columns Z] of bits seen with `llr`, new `messages` [B, E, Z], and whether checks hold."""
    if kernels := kernels_for("checks", llr, messages):
        given = np.ascontiguousarray(llr.numpy(force=True), np.float32).reshape(len(llr), -1, graph.lifting)
        held = np.array(messages.numpy(force=True), np.float32, order="C")
        rule = np.array([_SCALE, _REACH, _MOST], np.float32)
        posterior, holds = kernels.min_sum(given, graph.edges, graph.rows, held, rule, iterations)
        return torch.from_numpy(posterior).flatten(1).to(llr), torch.from_numpy(held), torch.from_numpy(holds)

    bits = graph.bits(llr)
    rows = [slice(*ends) for ends in pairwise(graph.rows.tolist())]
    totals = llr.index_add(1, bits.flatten(), messages.to(llr).flatten(1))
    by_row = [messages[:, row].to(llr) for row in rows]
    running = torch.ones(len(llr), 1, 1, dtype=torch.bool, device=llr.device)
    for _ in range(iterations):
        for number, row in enumerate(rows):
            change = (_check_messages(totals[:, bits[row]] - by_row[number]) - by_row[number]) * running
            totals = totals.index_add(1, bits[row].flatten(), change.flatten(1))
            by_row[number] = by_row[number] + change
        ones = (totals > 0)[:, bits]
        running = running & torch.cat([ones[:, row].sum(1) % 2 for row in rows], 1).any(1)[:, None, None]
        if not running.any():
            break
    return totals, torch.cat(by_row, 1), ~running.flatten()
