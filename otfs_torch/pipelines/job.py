"""What `receive` and `sense` both begin with."""

from pathlib import Path

from otfs_torch.config import Config
from otfs_torch.errors import warn
from otfs_torch.frontend.settings import Findings
from otfs_torch.pipelines.live import Live, Named
from otfs_torch.pipelines.source import front_end_of, source_of, stream_of, transmitter_of
from otfs_torch.recordings.result_file import Record


class Job:
    """A file or a live source with its frame, and the keys that the result is `closing` with."""

    def __init__(self, config: Config, source: Named) -> None:
        self.live = Live.of(config, source)
        opened = self.live.recording if self.live else Path(str(source)).expanduser()
        self.config, self.recording, self.frame, self.array = source_of(config, opened)
        self.transmitter = transmitter_of(config, self.array)
        self.stream = stream_of(config, self.recording, self.frame)
        self.sync = front_end_of(config)
        self.findings = Findings()
        self.pace = ""
        self.closing: Record = {}
        stated = "carrier_frequency" in self.recording.frame_settings or "frame.carrier_frequency" in config["given"]
        if self.recording.from_radio and not stated:
            self.closing["assumed_carrier_hz"] = self.frame.carrier_frequency
        if self.transmitter is not None:
            self.closing["transmitter_m"] = self.transmitter.tolist()

    def warn_of_the_source(self, frames: int) -> None:
        if not frames and self.recording.sample_rate is None:
            warn(
                f"{self.recording.path} states no sample rate, so the frame's {self.frame.sample_rate:g} Hz was "
                "assumed: give sample_rate= if it has another"
            )
        if self.live:
            self.live.warn()
