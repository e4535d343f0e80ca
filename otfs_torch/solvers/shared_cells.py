"""The symbols [B, D] of T transmitters, arranged by the C cells that carry any data: [B, C, T].

Cells whose symbols see the channel alike form a group, and share their T x T matrices [B, G, T, T]. In OTFS a group is
all cells of the same transmitters, which is mostly one. In OFDM each cell is its own.
"""

import numpy as np
import torch
from torch import Tensor

from otfs_torch.support.tensors import constant
from otfs_torch.waveform import Frame


def _sending(frame: Frame) -> np.ndarray:
    return np.asarray(frame.data_masks[:, frame.data_mask].T)


def _groups(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """The first cell of each group [G], and the group of each cell [C]."""
    if not frame.cells_alike:
        return (np.arange(frame.data_mask.sum()),) * 2
    _, first, group = np.unique(_sending(frame), axis=0, return_index=True, return_inverse=True)
    return first, group.ravel()


@constant
def _places(frame: Frame) -> np.ndarray:
    """Of each symbol [D] in the flattened [C, T]."""
    flat = frame.data_cells(torch.zeros(0, device="cpu")).numpy()
    transmitter, cell = np.divmod(flat, frame.cells)
    return np.asarray((frame.data_mask.ravel().cumsum() - 1)[cell] * frame.transmitters + transmitter)


@constant
def sending(frame: Frame) -> np.ndarray:
    """1 where a transmitter has a symbol in a cell [C, T], and 0 elsewhere."""
    return _sending(frame).astype(float)


@constant
def group_sending(frame: Frame) -> np.ndarray:
    """The same for each group [G, T]."""
    return np.asarray(_sending(frame)[_groups(frame)[0]], float)


@constant
def cell_numbers(frame: Frame) -> np.ndarray:
    """Of each cell [C] in the flattened grid."""
    return np.flatnonzero(frame.data_mask)


@constant
def _group_numbers(frame: Frame) -> np.ndarray:
    return _groups(frame)[1]


@constant
def _group_shares(frame: Frame) -> np.ndarray:
    """[G, C]."""
    first, group = _groups(frame)
    members = np.arange(len(first))[:, None] == group
    return np.asarray(members / members.sum(1, keepdims=True))


def by_cell(frame: Frame, values: Tensor) -> Tensor:
    """[B, D, ...] to [B, C, T, ...], with zeros where a transmitter is silent."""
    shape = sending(frame, values).shape
    flat = values.new_zeros(len(values), shape.numel(), *values.shape[2:])
    return flat.index_copy(1, _places(frame, values), values).unflatten(1, shape)


def by_symbol(frame: Frame, values: Tensor) -> Tensor:
    """[B, C, T, ...] to [B, D, ...]."""
    return values.flatten(1, 2).index_select(1, _places(frame, values))


def group_means(frame: Frame, values: Tensor) -> Tensor:
    """[B, C, ...] to [B, G, ...]."""
    if not frame.cells_alike:
        return values
    return (_group_shares(frame, values).to(values) @ values.flatten(2)).unflatten(2, values.shape[2:])


def at_cells(frame: Frame, values: Tensor) -> Tensor:
    """[B, G, ...] to [B, C, ...]. One group stays one, and broadcasts."""
    shared = frame.cells_alike and values.shape[1] > 1
    return values.index_select(1, _group_numbers(frame, values)) if shared else values


def times(frame: Frame, matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each group's matrix [B, G, T, T] times the vectors [B, C, T] of its cells."""
    if matrices.shape[1] == 1:
        return vectors @ matrices[:, 0].mT
    return (at_cells(frame, matrices) * vectors[:, :, None]).sum(3)


def diagonals(frame: Frame, matrices: Tensor) -> Tensor:
    """The entry [B, D] of each symbol on the diagonal of its group's matrix."""
    each = at_cells(frame, matrices.diagonal(dim1=2, dim2=3).real)
    return by_symbol(frame, each.expand(-1, len(sending(frame, each)), -1))


def among_senders(frame: Frame, matrices: Tensor, silent: float = 0.0) -> Tensor:
    """With nothing in the rows and columns of silent transmitters, but `silent` on the diagonal."""
    mask = group_sending(frame, matrices)
    return matrices * (mask[:, :, None] * mask[:, None]) + torch.diag_embed(silent * (1 - mask))


def independent(frame: Frame, variance: Tensor) -> Tensor:
    """The covariances [B, G, T, T] of unrelated symbols of this `variance` [B, D]. A silent transmitter's is 1."""
    matrices = torch.diag_embed(group_means(frame, by_cell(frame, variance)))
    return among_senders(frame, matrices, 1).to(variance.dtype.to_complex())
