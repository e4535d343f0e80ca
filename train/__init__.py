"""Training of unrolled receivers with Lightning."""

from otfs_torch.train.adaptation import Adaptation, adapt
from otfs_torch.train.clutter import adapt_to_clutter
from otfs_torch.train.data import Batch, RecordedFrames, SimulatedFrames
from otfs_torch.train.dataset import SimulatedDataset
from otfs_torch.train.denoising import train_denoiser
from otfs_torch.train.losses import Loss
from otfs_torch.train.module import ReceiverModule
from otfs_torch.train.run import fit
from otfs_torch.train.site import adapt_to_site

__all__ = [
    "Adaptation",
    "Batch",
    "Loss",
    "ReceiverModule",
    "RecordedFrames",
    "SimulatedDataset",
    "SimulatedFrames",
    "adapt",
    "adapt_to_clutter",
    "adapt_to_site",
    "fit",
    "train_denoiser",
]
