"""The channels of several transmitters as one `Paths`, whose gains are those of each pair of antennas: [A T, L]."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import torch

from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenarios import Scenario
from otfs_torch.errors import InputError, number
from otfs_torch.waveform import Frame


def side_by_side(each: Sequence[Paths]) -> Paths:
    """One `Paths` of each transmitter's own. Receive antenna a and transmitter t are the pair a T + t."""
    own = torch.eye(len(each), device=each[0].gain.device)[..., None]
    spread = (
        paths.with_gains((paths.all_gains[..., None, :] * own[t]).flatten(-3, -2)) for t, paths in enumerate(each)
    )
    return reduce(Paths.join, spread)


@dataclass(frozen=True)
class Unequal:
    """A `scenario` whose transmitters arrive with these `powers_db`."""

    scenario: Scenario
    powers_db: Sequence[float]

    has_targets = False

    def __call__(self, frame: Frame, numbers: range, generator: torch.Generator) -> Paths:
        return self.scenario(frame, numbers, generator)

    @property
    def typical_power(self) -> float:
        return float(getattr(self.scenario, "typical_power", 1.0))

    def weighted(self, frame: Frame, paths: Paths) -> Paths:
        """The `paths` of all pairs, with each transmitter at its power."""
        if not isinstance(self.powers_db, list | tuple) or len(self.powers_db) != frame.transmitters:
            raise InputError(f"scenario.powers_db must list a power for each of the {frame.transmitters} transmitters")
        factors = paths.delay.new_tensor(
            [10 ** (number("scenario.powers_db", db, -100, 100) / 20) for db in self.powers_db]
        )
        return paths.with_gains(paths.all_gains * factors.repeat(paths.antennas // len(factors))[:, None])
