"""Files in and out."""

from otfs_torch.recordings.framing import Block, frames_of
from otfs_torch.recordings.interferer import RecordedInterferer
from otfs_torch.recordings.readers import open_recording
from otfs_torch.recordings.recording import Recording
from otfs_torch.recordings.stream import Stream
from otfs_torch.recordings.writers import write_waveform

__all__ = ["Block", "RecordedInterferer", "Recording", "Stream", "frames_of", "open_recording", "write_waveform"]
