"""Cramer-Rao bounds for a receiver that knows the symbols and the number of paths."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch.channel import Array, Paths
from otfs_torch.channel.array import array_coordinates
from otfs_torch.channel.paths import centred, responses
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import gram, phasor
from otfs_torch.waveform import Frame
from otfs_torch.waveform.axes import Axis
from otfs_torch.waveform.domains import spectrum_of


@dataclass(frozen=True, eq=False)
class Bounds(Bundle):
    """Lower bounds on the variance of `delay` and `doppler` [..., L] (bins^2), and on E|h_hat - h|^2 / Q^2 [...].

    With an array's geometry, `azimuth` [..., L] bounds that variance too, in degrees^2.
    """

    delay: Tensor
    doppler: Tensor
    channel: Tensor
    azimuth: Tensor | None = None


def _centred_vectors(axis: Axis, shift: Tensor) -> tuple[Tensor, Tensor]:
    vector = axis.vector(shift)
    turn = phasor(-axis.turn * shift)[..., None]
    return vector * turn, axis.slope(shift, vector) * turn


def cramer_rao(
    frame: Frame, paths: Paths, symbols: Tensor, noise_var: Tensor | float, array: Array | None = None
) -> Bounds:
    """The inverse of the Fisher matrix 2 Re(J^H J) / noise_var of all gains, delays and Dopplers.

    With an `array` that has a geometry, each path is one plane wave. Otherwise its gain at each antenna is free.
    """
    slots = paths.gain.shape[-1]
    vectors = responses(frame.whitened, spectrum_of(frame, symbols), paths.delay, paths.doppler, slopes=True)
    source, factors = array_coordinates(frame, centred(frame, paths).replace(azimuth=paths.azimuth), array)
    ties = gram(factors)
    kinds = len(source) // slots if slots else 4
    fisher = 2 * (gram(vectors)[..., source, :][..., source] * ties).real
    # Padding and coinciding paths make it singular; the latter then get a huge bound, as they should.
    diagonal = fisher.diagonal(dim1=-2, dim2=-1)
    extra = (diagonal == 0) + 16 * torch.finfo(fisher.dtype).eps * diagonal
    level = torch.as_tensor(noise_var, dtype=fisher.dtype, device=fisher.device)[..., None, None]
    covariance = torch.linalg.inv_ex(fisher + torch.diag_embed(extra)).inverse * level

    # The derivatives of h are outer products, so their Gram matrix is a product of one for each axis.
    (b, b_slope), (d, d_slope) = map(_centred_vectors, frame.axes, (paths.delay, paths.doppler))
    metric = gram(torch.cat([b, b_slope, b], -2)) * gram(torch.cat([d, d, d_slope], -2))
    channel = (covariance * (metric[..., source, :][..., source] * ties).real).sum((-2, -1))
    variance = covariance.diagonal(dim1=-2, dim2=-1).unflatten(-1, (kinds, slots)) * paths.active[..., None, :]
    azimuth = variance[..., 2, :] if kinds % 2 else None
    return Bounds(variance[..., 0, :], variance[..., 1, :], channel / (paths.antennas * frame.cells**2), azimuth)
