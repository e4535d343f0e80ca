"""One nn.Module for each step of a receiver. Each maps a `State` to a `State`."""

from otfs_torch.stages.channel_step import BuildChannel, ChannelStep, GainRefit
from otfs_torch.stages.detector import ExpectationPropagation, GuardNoise, Interference, NoiseEstimate
from otfs_torch.stages.path_stages import PathBirthDeath, PathRefinement
from otfs_torch.stages.prox import AnmProx, MergeAtoms
from otfs_torch.stages.schedules import Decay, Fista, Schedule
from otfs_torch.stages.start import Lmmse, PilotReadOff
from otfs_torch.stages.state import State
from otfs_torch.stages.stopping import NoiseStop, PaperStop
from otfs_torch.stages.symbol_step import Demap, PenaltyHomotopy, StartPenalty, SymbolStep

__all__ = [
    "AnmProx",
    "BuildChannel",
    "ChannelStep",
    "Decay",
    "Demap",
    "ExpectationPropagation",
    "Fista",
    "GainRefit",
    "GuardNoise",
    "Interference",
    "Lmmse",
    "MergeAtoms",
    "NoiseEstimate",
    "NoiseStop",
    "PaperStop",
    "PathBirthDeath",
    "PathRefinement",
    "PenaltyHomotopy",
    "PilotReadOff",
    "Schedule",
    "StartPenalty",
    "State",
    "SymbolStep",
]
