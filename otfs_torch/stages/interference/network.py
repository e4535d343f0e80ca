"""A network that finds interference in white noise."""

import math

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn.functional import conv1d, conv_transpose1d, gelu, pad

from otfs_torch.errors import flag, whole
from otfs_torch.stages.stage import Layers, Stage
from otfs_torch.support.presets import folder_of

_FILTERS = 32
_TAPS = 32
_STRIDE = 4


class _Convolution(nn.Conv1d):
    """A class of this library, so that it does not count as a user's own layer."""

    def __init__(self, inputs: int, outputs: int, size: int, dilation: int = 1) -> None:
        super().__init__(inputs, outputs, size, padding=dilation * (size // 2), dilation=dilation)


def _as_real_kernel(weights: Tensor) -> Tensor:
    """Complex `weights` [2, out, in, taps] as the kernel for channels that hold all real parts, then all imaginary."""
    real, imag = weights
    return torch.cat([torch.cat([real, -imag], 1), torch.cat([imag, real], 1)])


def _power(parts: Tensor) -> Tensor:
    """Of `parts` [B, 2, ...]."""
    return parts[:, 0].square() + parts[:, 1].square()


def _level(power: Tensor) -> Tensor:
    return (power + 0.1).log() / 3


class _GatedBank(nn.Module):
    """A bank of complex filters whose outputs are gated by their magnitudes, and put together again.

    It starts as a short-time Fourier transform of its first input.
    """

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        ticks = torch.arange(_TAPS) + 0.5
        window = (math.pi * ticks / _TAPS).sin() * math.sqrt(2 / _TAPS)
        angles = 2 * math.pi * torch.arange(_FILTERS)[:, None] * ticks / _FILTERS
        waves = torch.stack([angles.cos(), angles.sin()])[:, :, None] * window
        self.analysis = nn.Parameter(pad(waves, (0, 0, 0, inputs - 1)))
        self.synthesis = nn.Parameter(waves)
        self.local = _Convolution(_FILTERS, width, 3)
        self.whole = _Convolution(_FILTERS, width, 1)
        self.wider = _Convolution(width, width, 3, dilation=3)
        self.gates = _Convolution(width, _FILTERS, 1)
        self.slope = nn.Parameter(torch.full((_FILTERS, 1), 3.0))

    def forward(self, signals: Tensor) -> Tensor:
        """[B, 2, inputs, Q] to [B, 2, Q]."""
        margin = _TAPS - _STRIDE
        bands = conv1d(signals.flatten(1, 2), _as_real_kernel(self.analysis), stride=_STRIDE, padding=margin)
        bands = bands.unflatten(1, (2, _FILTERS))
        power = _power(bands)
        level = _level(power)
        hidden = gelu(self.local(level) + self.whole(_level(power.mean(2, keepdim=True))))
        gates = (self.gates(hidden + gelu(self.wider(hidden))) + self.slope * level - 1).sigmoid()
        gated = (bands * gates[:, None]).flatten(1, 2)
        joined = conv_transpose1d(gated, _as_real_kernel(self.synthesis), stride=_STRIDE, padding=margin)
        return joined * (_STRIDE / _FILTERS)


class _GatedSamples(nn.Module):
    """Mixes the input with an estimate sample by sample. That suits clicks, and it can restore a constant envelope."""

    def __init__(self, width: int = 12) -> None:
        super().__init__()
        self.local = _Convolution(3, width, 7)
        self.whole = _Convolution(3, width, 1)
        self.wider = _Convolution(width, width, 3, dilation=4)
        self.gates = _Convolution(width, 3, 1)
        for values in self.gates.parameters():
            nn.init.zeros_(values)

    def forward(self, given: Tensor, estimate: Tensor) -> Tensor:
        """Each is [B, 2, Q]."""
        left = given - estimate
        power = torch.stack([_power(given), _power(estimate), _power(left)], 1)
        hidden = gelu(self.local(_level(power)) + self.whole(_level(power.mean(2, keepdim=True))))
        towards_input, along, across = self.gates(hidden + gelu(self.wider(hidden))).split(1, 1)
        # The part of the difference that would change the envelope gets a gate of its own.
        radial = estimate * (estimate * left).sum(1, keepdim=True) / (power[:, 1:2] + 0.1)
        direction = estimate * (power[:, 1:2] + 0.1).rsqrt()
        return estimate + towards_input * left + across * radial + along * direction


class InterferenceNetwork(Stage):
    """Complex samples [B, Q] in unit noise, to the interference in them. It commutes with a turn of the phase.

    Each block is a learned filter bank that is gated by a small CNN, and then a gate on each sample. Later blocks also
    see the estimate so far. Until it is trained it finds nothing.

    Args:
        pretrained: start from the shipped weights, which have seen synthetic interferers only.
    """

    def __init__(self, blocks: int = 3, width: int = 48, pretrained: bool = False) -> None:
        super().__init__()
        whole("width", width, 1, 512)
        self.banks = Layers(_GatedBank(1 + bool(block), width) for block in range(whole("blocks", blocks, 1, 16)))
        self.mixers = Layers(_GatedSamples() for _ in range(blocks))
        self.gain = nn.Parameter(torch.zeros(()))
        if flag("pretrained", pretrained):
            self.load_shipped()

    def load_shipped(self) -> None:
        self.load_state_dict(load_file(folder_of("weights") / "networks/interference.safetensors"))

    @property
    def idle(self) -> bool:
        """Whether it finds nothing."""
        return not self.gain

    def forward(self, samples: Tensor) -> Tensor:
        length = samples.shape[1]
        given = pad(torch.view_as_real(samples.resolve_conj()).mT.to(self.gain), (0, -length % _STRIDE))
        estimate = None
        for bank, mixer in zip(self.banks, self.mixers, strict=True):
            signals = given[:, :, None] if estimate is None else torch.stack([given, estimate], 2)
            estimate = mixer(given, bank(signals))
        assert estimate is not None
        return torch.complex(*(self.gain * estimate[..., :length]).unbind(1)).to(samples.dtype)
