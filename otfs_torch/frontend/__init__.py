"""Signal processing on a stream of samples. Nothing here knows a file."""

from otfs_torch.frontend.chain import FrontEnd

__all__ = ["FrontEnd"]
