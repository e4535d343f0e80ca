"""All that a receiver believes to lie between the symbols and the samples."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from otfs_torch.channel.effective import EffectiveChannel
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.precision import called
from otfs_torch.support.tensors import abs2
from otfs_torch.waveform.domains import by_antenna, samples_of, to_frequency, to_time

_STOP_BAND = 1e-2  # Of a response's mean power. Under it, undoing the response would only raise the noise.


@dataclass(frozen=True, eq=False)
class Link(Bundle):
    """An amplifier, the radios' filters, the medium and an oscillator, in that order. Each is held here alone.

    Attributes:
        channel: the linear part: the medium behind the filters' response.
        amplifier: maps the modulated samples [B, Q] to what the radio sends; None leaves them alone.
        phase, linewidth_hz: the oscillator's phase [B, Q], which was taken out of the samples, and its linewidth [B].
    """

    channel: EffectiveChannel
    amplifier: Callable[[Tensor], Tensor] | None = None
    phase: Tensor | None = None
    linewidth_hz: Tensor | None = None

    def distortion(self, symbols: Tensor) -> Tensor | None:
        """The spectrum [B, Q] of what the amplifier adds to the frame of these `symbols`, if there is one."""
        if self.amplifier is None:
            return None
        frame = self.channel.frame
        samples = samples_of(frame, frame.place(symbols))
        return to_frequency(frame, called(self.amplifier, samples, samples) - samples).flatten(1)

    def filtered(self, spectrum: Tensor) -> Tensor:
        """A `spectrum` [B or 1, Q] as it reaches the medium."""
        return (
            spectrum
            if self.channel.response is None
            else spectrum * self.channel.response.repeat(1, self.channel.frame.transmitters)
        )

    def unfiltered(self, samples: Tensor) -> Tensor:
        """`samples` [B, A Q] about as they would be without the filters, for whatever reads the bare pilot."""
        if (response := self.channel.response) is None:
            return samples
        frame = self.channel.frame
        power = abs2(response)
        inverse = response.conj() / power.maximum(_STOP_BAND * power.mean(1, keepdim=True))
        return to_time(frame, to_frequency(frame, by_antenna(frame, samples)) * inverse[:, None]).flatten(1)
