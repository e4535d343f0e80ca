"""One nn.Module for each step of a receiver. Each maps a `State` to a `State`."""

from otfs_torch.stages.distortion import LearnedDistortion
from otfs_torch.stages.field.clutter_maps import ClutterNetwork, SiteMap
from otfs_torch.stages.field.level import FieldNoise
from otfs_torch.stages.field.noise import FieldError, FirstNoise
from otfs_torch.stages.field.prox import PowerMapProx
from otfs_torch.stages.field.step import FieldStep
from otfs_torch.stages.interference.cancel import CancelInterference
from otfs_torch.stages.interference.network import InterferenceNetwork
from otfs_torch.stages.memory import Memory
from otfs_torch.stages.noise import GuardNoise, NoiseEstimate, ResidualNoise
from otfs_torch.stages.oscillator import OscillatorPhase
from otfs_torch.stages.paper.anm_prox import AnmProx, BuildChannel, MergeAtoms
from otfs_torch.stages.paper.channel_step import ChannelStep
from otfs_torch.stages.paper.modulation import Modulation
from otfs_torch.stages.paper.penalty import PenaltyHomotopy, StartPenalty
from otfs_torch.stages.paper.symbol_step import SymbolStep
from otfs_torch.stages.paths.choice import PathsOrField
from otfs_torch.stages.paths.clutter import TargetsInClutter
from otfs_torch.stages.paths.pilot_check import PilotCheck
from otfs_torch.stages.paths.pilot_only import MatchingPursuit, SparseBayes
from otfs_torch.stages.paths.plane_waves import PlaneWaves
from otfs_torch.stages.paths.read_off import PilotReadOff
from otfs_torch.stages.paths.refit import GainRefit
from otfs_torch.stages.paths.search import PathBirthDeath, PathRefinement
from otfs_torch.stages.paths.spectral import Music, Nomp, Periodogram
from otfs_torch.stages.response import RadioResponse
from otfs_torch.stages.schedules import Decay, Fista, Schedule
from otfs_torch.stages.stage import trainable
from otfs_torch.stages.state import State
from otfs_torch.stages.stopping import NoiseStop, PaperStop, SymbolStop
from otfs_torch.stages.symbols.decode import Decode
from otfs_torch.stages.symbols.demap import Demap
from otfs_torch.stages.symbols.distorted import DistortedDetection
from otfs_torch.stages.symbols.lmmse import Lmmse
from otfs_torch.stages.symbols.messages import MessagePassing
from otfs_torch.stages.symbols.one_tap import OneTap, PilotInterpolation
from otfs_torch.stages.symbols.propagation import ExpectationPropagation, Interference
from otfs_torch.stages.symbols.rivals import Rivals
from otfs_torch.stages.tails import PulseTails

__all__ = [
    "AnmProx",
    "BuildChannel",
    "CancelInterference",
    "ChannelStep",
    "ClutterNetwork",
    "Decay",
    "Decode",
    "Demap",
    "DistortedDetection",
    "ExpectationPropagation",
    "FieldError",
    "FieldNoise",
    "FieldStep",
    "FirstNoise",
    "Fista",
    "GainRefit",
    "GuardNoise",
    "Interference",
    "InterferenceNetwork",
    "LearnedDistortion",
    "Lmmse",
    "MatchingPursuit",
    "Memory",
    "MergeAtoms",
    "MessagePassing",
    "Modulation",
    "Music",
    "NoiseEstimate",
    "NoiseStop",
    "Nomp",
    "OneTap",
    "OscillatorPhase",
    "PaperStop",
    "PathBirthDeath",
    "PathRefinement",
    "PathsOrField",
    "PenaltyHomotopy",
    "Periodogram",
    "PilotCheck",
    "PilotInterpolation",
    "PilotReadOff",
    "PlaneWaves",
    "PowerMapProx",
    "PulseTails",
    "RadioResponse",
    "ResidualNoise",
    "Rivals",
    "Schedule",
    "SiteMap",
    "SparseBayes",
    "StartPenalty",
    "State",
    "SymbolStep",
    "SymbolStop",
    "TargetsInClutter",
    "trainable",
]
