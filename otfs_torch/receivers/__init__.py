"""Compositions of stages, and the one loop that iterates them."""

from otfs_torch.receivers.loop.receiver import Receiver
from otfs_torch.receivers.results.estimate import Estimate, Status, Trace
from otfs_torch.receivers.stored.exporting import export
from otfs_torch.receivers.stored.loading import build_receiver, load_receiver, receiver_names
from otfs_torch.receivers.stored.weights import load_weights, save_weights
from otfs_torch.receivers.wrappers.following import follow

__all__ = [
    "Estimate",
    "Receiver",
    "Status",
    "Trace",
    "build_receiver",
    "export",
    "follow",
    "load_receiver",
    "load_weights",
    "receiver_names",
    "save_weights",
]
