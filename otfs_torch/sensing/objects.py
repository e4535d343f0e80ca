"""Which scatterers are parts of one object."""

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components

from otfs_torch.sensing.targets import Targets

# A body's parts form a chain, with links of up to this many resolution cells in delay and Doppler.
LINKED = (1.5, 3.5)
_PAIRED = (0.7, 1.3)  # A mere pair has to be this near, or it could be two points.
_ONE_DIRECTION = 0.5  # The least squared likeness of two parts' gains over the antennas.


def objects_of(targets: Targets) -> list[list[int]]:
    """The numbers of each object's parts. With the strongest target first, so are the objects and their parts."""
    apart = (targets.motion[:, None, :2] - targets.motion[:, :2]).abs()
    patterns = torch.nn.functional.normalize(targets.gains, dim=1)
    alike = (patterns @ patterns.mH).abs().square() > _ONE_DIRECTION
    chains, pairs = (
        connected_components(((apart < apart.new_tensor(reach)).all(2) & alike).cpu().numpy())[1]
        for reach in (LINKED, _PAIRED)
    )
    labels = np.where(np.bincount(chains)[chains] > 2, chains, len(chains) + pairs).tolist()
    return [[number for number, own in enumerate(labels) if own == label] for label in dict.fromkeys(labels)]
