"""Checking what a receiver is called with."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel import Array, Paths
from otfs_torch.errors import InputError
from otfs_torch.stages.memory import Lasting
from otfs_torch.support.bundles import Bundle
from otfs_torch.waveform import Frame


@dataclass(frozen=True, eq=False)
class Given(Bundle):
    """What a receiver is told of B frames: their `samples` [B, A Q], and whichever of the rest it was given."""

    samples: Tensor
    noise_var: Tensor | None
    paths: Paths | None
    symbols: Tensor | None
    memory: Lasting | None
    attempt: int = 0


def _tensor(values: np.ndarray | float) -> Tensor:
    """A copy in this machine's byte order."""
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise InputError(f"samples and noise_var must be numbers, not {array.dtype}")
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))


def checked_paths(paths: Paths | None, shape: torch.Size, samples: Tensor, pairs: int) -> Paths | None:
    """A row for each of the `samples` [B, Q], which came in this leading `shape` and by so many `pairs` of antennas."""
    if paths is None:
        return None
    if not isinstance(paths, Paths) or paths.gain[..., :1].shape[:-1].numel() not in (1, len(samples)):
        raise InputError(f"the paths must be a Paths with one row, or a row for each of the {list(shape)} frames")
    if paths.antennas != pairs:
        raise InputError(f"the paths have gains for {paths.antennas} antennas, and the samples are from another number")
    rows = paths.gain.shape[:-1].numel()
    lead = paths.gain.ndim - 1
    flat = paths.to(samples).map(lambda values: values.reshape(rows, *values.shape[lead:]))
    return flat.map(lambda values: values.expand(len(samples), *values.shape[1:]))


def checked_noise(noise_var: Tensor | np.ndarray | float, shape: torch.Size, samples: Tensor) -> Tensor:
    """A value [B] for each of the `samples` [B, Q], which came in this leading `shape`."""
    level = noise_var if isinstance(noise_var, Tensor) else _tensor(noise_var)
    if level.is_complex() or (level < 0).any():
        raise InputError("noise_var must be real and not negative")
    level = level.to(samples.device, samples.dtype.to_real())
    try:
        return (level.reshape(()) if level.numel() == 1 else level).broadcast_to(shape).reshape(-1)
    except RuntimeError:
        raise InputError(f"noise_var {list(level.shape)} does not fit frames of shape {list(shape)}") from None


def checked_samples(samples: Tensor | np.ndarray, frame: Frame, array: Array | None) -> Tensor:
    """[..., A MN], with the antennas' known phase errors undone."""
    samples = samples if isinstance(samples, Tensor) else _tensor(samples)
    if samples.dtype not in (torch.complex64, torch.complex128):
        raise InputError(f"samples must be complex (I + jQ), not {str(samples.dtype).removeprefix('torch.')}")
    if samples.shape[-1:] != (frame.cells,):
        raise InputError(f"samples must end in {frame.cells} values a frame, without prefix, not {list(samples.shape)}")
    if array is None:
        return samples.resolve_conj()
    if samples.shape[-2:-1] != (array.elements,):
        raise InputError(f"samples must end in {array.elements} antennas x {frame.cells}, not {list(samples.shape)}")
    return (samples * array.errors(samples).conj()).flatten(-2)


def checked_memory(memory: Lasting | None, shape: torch.Size, samples: Tensor) -> Lasting | None:
    """A row for each of the `samples` [B, Q], which came in this leading `shape`."""
    if memory is None:
        return None
    if not isinstance(memory, Lasting):
        raise InputError(
            f"memory must be that of an earlier estimate, as in memory=estimate.memory, not {memory!r:.60}"
        )
    if (lead := memory.shape).numel() != 1 and lead != shape:
        raise InputError(
            f"the memory must have one row, or a row for each of the {list(shape)} frames, not {list(lead)}"
        )
    flat = memory.to(samples).map(lambda values: values.reshape(lead.numel(), *values.shape[len(lead) :]))
    return flat.map(lambda values: values.expand(len(samples), *values.shape[1:]))
