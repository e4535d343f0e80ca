"""The transmitter and its inverse as modules, to chain with a channel in `nn.Sequential`."""

from torch import Tensor, nn

from otfs_torch.errors import InputError
from otfs_torch.waveform.domains import add_prefix, demodulate, remove_prefix, samples_of, transmit
from otfs_torch.waveform.frame import Frame


class Modulator(nn.Module):
    """Integer bits [..., num_bits] or complex symbols [..., D] to the waveform [..., length], with its prefix.

    Bits give double precision. Symbols keep theirs, and receive gradients.
    """

    def __init__(self, frame: Frame) -> None:
        super().__init__()
        self.frame = frame

    def forward(self, data: Tensor) -> Tensor:
        if data.is_complex():
            return add_prefix(self.frame, samples_of(self.frame, self.frame.place(data)))
        if data.is_floating_point():
            raise InputError("real numbers could be bits or symbols: give bits as integers, or symbols as complex")
        return transmit(self.frame, data)


class Demodulator(nn.Module):
    """The waveform [..., length], with its prefix, to the grid [..., M, N]."""

    def __init__(self, frame: Frame) -> None:
        super().__init__()
        self.frame = frame

    def forward(self, waveform: Tensor) -> Tensor:
        if waveform.shape[-1:] != (self.frame.length,):
            raise InputError(f"a frame is {self.frame.length} samples with its prefix, not {list(waveform.shape[-1:])}")
        return demodulate(self.frame, remove_prefix(self.frame, waveform))
