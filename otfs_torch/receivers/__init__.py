"""Compositions of stages, and the one loop that iterates them."""

from otfs_torch.receivers.estimate import Estimate, Status, Trace
from otfs_torch.receivers.exporting import export
from otfs_torch.receivers.following import follow
from otfs_torch.receivers.loading import build_receiver, load_receiver, receiver_names
from otfs_torch.receivers.receiver import Receiver
from otfs_torch.receivers.weights import load_weights, save_weights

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
