"""Random numbers that depend on their keys alone, and leave every device's own generator as it was."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from otfs_torch.errors import whole


def seeded_generator(*keys: int) -> torch.Generator:
    """A CPU generator whose stream is independent for each tuple of non-negative keys."""
    seed = np.random.SeedSequence(whole("seed", keys[0]), spawn_key=keys[1:]).generate_state(1, np.uint64)
    return torch.Generator("cpu").manual_seed(int(seed[0]))


@contextmanager
def generators_kept() -> Iterator[list[torch.Generator]]:
    """The global generators of the CPU and of each GPU in use, which go back to their states after this block."""
    generators = [torch.default_generator, *torch.cuda.default_generators]
    states = [generator.get_state() for generator in generators]
    try:
        yield generators
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


@contextmanager
def seeded(*keys: int) -> Iterator[None]:
    """Seed the global generators, which a network's initial weights and dropout use, within this block alone."""
    with generators_kept() as generators:
        for generator in generators:
            generator.manual_seed(seeded_generator(*keys).initial_seed())
        yield
