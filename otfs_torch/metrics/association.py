"""Matching estimated paths to true targets."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from otfs_torch.channel import Paths
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import pad_to

GATE = 0.5  # Bins, on each axis.


@dataclass(frozen=True, eq=False)
class Matches(Bundle):
    """For each true target [B, P]: whether it was `detected`, by which `slot`, and its errors in bins (else 0).

    `false_alarms` [B] counts the estimates that detect nothing. `azimuth_error` is in degrees, if both have azimuths.
    """

    detected: Tensor
    slot: Tensor
    delay_error: Tensor
    doppler_error: Tensor
    false_alarms: Tensor
    azimuth_error: Tensor | None = None


def associate(truth: Paths, estimate: Paths, gate: float = GATE) -> Matches:
    """The Hungarian match of [B, P] to [B, L] by absolute error, among pairs within `gate` bins on each axis."""
    estimate = estimate.to(truth.gain).map(lambda values: pad_to(values.detach(), max(values.shape[-1], 1)))
    errors = torch.stack(
        [estimate.delay[:, None] - truth.delay[..., None], estimate.doppler[:, None] - truth.doppler[..., None]]
    )
    allowed = (errors.abs().amax(0) <= gate) & truth.active[..., None] & estimate.active[:, None]
    distance = errors.abs().sum(0)
    turns = None
    if truth.azimuth is not None and estimate.azimuth is not None:
        turns = (estimate.azimuth[:, None] - truth.azimuth[..., None] + 180).remainder(360) - 180
        distance = distance + gate * turns.abs() / 180
    # A forbidden pair costs more than any set of allowed ones, so the most detections win.
    cost = torch.where(allowed, distance, 3 * gate * truth.gain.shape[1] + 1).cpu().numpy()
    chosen = np.full(cost.shape[:2], -1)
    for row, matrix in zip(chosen, cost, strict=True):
        targets, slots = linear_sum_assignment(matrix)
        row[targets] = slots
    assigned = torch.from_numpy(chosen).to(allowed.device)
    slot = assigned.clamp(min=0)
    detected = (assigned >= 0) & allowed.gather(2, slot[..., None])[..., 0]
    delay, doppler = errors.gather(3, slot[..., None].expand(2, -1, -1, -1))[..., 0] * detected
    azimuth = None if turns is None else turns.gather(2, slot[..., None])[..., 0] * detected
    return Matches(detected, slot, delay, doppler, estimate.count - detected.sum(1), azimuth)
