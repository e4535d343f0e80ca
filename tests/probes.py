"""What several tests need of the library, and no user does."""

from collections import Counter
from contextlib import contextmanager
from unittest import mock

import torch

from otfs_torch import draw_frames, kernels
from otfs_torch.channel.paths import later
from otfs_torch.channel.transmission import send_random_bits
from otfs_torch.support.randomness import seeded_generator


@contextmanager
def kernels_run():
    """How often each module of kernels is chosen within this block."""
    counts, module_of = Counter(), kernels.module_of
    with mock.patch.object(kernels, "module_of", lambda name: counts.update([name]) or module_of(name)):
        yield counts


def draw_burst(frame, scenario, snr_db, frames, seed=0, array=None):
    """Frames that follow each other through one draw of the scenario, whose gains turn with their Dopplers."""
    first = draw_frames(frame, scenario, snr_db, 1, seed, array=array)[torch.zeros(frames).long()]
    paths = later(frame, first.paths, torch.arange(frames)[:, None])
    return send_random_bits(frame, paths, first.noise_var, seeded_generator(seed, 0, 0), array=array)
