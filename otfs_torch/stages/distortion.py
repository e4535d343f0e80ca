"""A model of an amplifier, which `adapt` can learn."""

import torch
from torch import Tensor, nn

from otfs_torch.errors import whole
from otfs_torch.stages.stage import Stage
from otfs_torch.support.randomness import seeded_generator
from otfs_torch.support.tensors import abs2, moved
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import samples_of

_CALIBRATION_CELLS = 1 << 13  # This many cells of random frames give the mean gain of a distortion to about 1%.


class LearnedDistortion(Stage):
    """x (1 + net(|x|^2)): an amplifier without memory. The network has one tanh layer, and starts at zero."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        knees = torch.linspace(0.3, 3.0, whole("width", width, 1, 1024))  # In amplitude, over the RMS.
        self.slope = nn.Parameter(1 / knees**2)
        self.bias = nn.Parameter(-torch.ones_like(knees))
        self.output = nn.Parameter(torch.zeros(width, 2))
        self.constant = nn.Parameter(torch.zeros(2))

    @property
    def idle(self) -> bool:
        """Whether it changes nothing, and is not being trained."""
        return not (self.output.requires_grad and torch.is_grad_enabled()) and not (
            self.output.any() or self.constant.any()
        )

    def forward(self, samples: Tensor) -> Tensor:
        power = abs2(samples)[..., None]
        slope, bias, output, constant = (v.to(power) for v in (self.slope, self.bias, self.output, self.constant))
        hidden = torch.addcmul(bias, power, slope).tanh() - bias.tanh()
        return samples * (1 + torch.view_as_complex(hidden @ output / len(output) ** 0.5 + constant))

    @torch.no_grad()
    def calibrate(self, frame: Frame) -> None:
        """Divide by the gain that the frame's data see on average, which the channel's gains then carry.

        A linear detector takes that gain as 1, and only what is left as distortion.
        """
        shape = (1 + _CALIBRATION_CELLS // frame.cells, frame.num_bits)
        generator = seeded_generator(0)
        symbols = moved(frame.constellation.map(torch.randint(2, shape, generator=generator)), self.output.device)
        sent, data = (samples_of(frame, frame.place(symbols, pilot)) for pilot in (True, False))
        gain = ((self(sent) * data.conj()).sum() / abs2(data).sum()).to(self.output.dtype.to_complex())
        torch.view_as_complex(self.output).div_(gain)
        torch.view_as_complex(self.constant).add_(1).div_(gain).sub_(1)
