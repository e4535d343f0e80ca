import pytest
import torch

from otfs_torch import Frame
from otfs_torch.solvers.basis import Basis


@pytest.mark.parametrize("frame", [Frame(), Frame(7, 11, band="centred"), Frame(delay_window=(-8, 24))])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-11])
def test_basis_is_orthonormal_and_spans_the_atoms(frame, tolerance):
    like = torch.zeros(0, dtype=torch.complex128)
    axis = Basis(frame, tolerance).delay
    columns, delays = axis.columns(like), torch.linspace(*frame.delay_window, 37, dtype=torch.float64)
    torch.testing.assert_close(columns @ columns.mH, torch.eye(len(columns), dtype=like.dtype))
    frequencies = torch.from_numpy(frame.delay_axis.ticks[len(frame.delay_axis.ticks) // 2]).double()
    centred = frequencies - frequencies.mean()
    atoms = torch.exp(-2j * torch.pi * delays[:, None] * centred / frame.cells) / frame.cells**0.5
    assert (axis.atoms(delays[None])[0, 0].to(like) @ columns - atoms).norm(dim=1).max() < 1.5 * tolerance
