"""Put a module of your own in the modulation stage, and train it: python learned_modulation.py [STEPS].

The frames pass through an amplifier that compresses their peaks. One learned number undoes most of the harm.
"""

import sys

import torch
from torch import Tensor, nn

import otfs_torch as ot
from otfs_torch.channel import add_noise
from otfs_torch.stages import State
from otfs_torch.waveform import Modulator


def compress(samples: Tensor, strength: Tensor | float) -> Tensor:
    return samples * torch.exp(-strength * (samples.real**2 + samples.imag**2))


class CompressedModulation(nn.Module):
    """Takes the place of `Modulation`. The stages after it see the symbols through `transmitter`."""

    def __init__(self) -> None:
        super().__init__()
        self.strength = nn.Parameter(torch.zeros(()))

    def forward(self, state: State) -> State:
        return state.replace(transmitter=lambda samples: compress(samples, self.strength))


def main(steps: int = 40, strength: float = 0.06) -> float:
    """Train on the residual alone, and return the learned strength."""
    frame, stage = ot.Frame(), CompressedModulation()
    receiver = ot.load_receiver("unrolled", frame, **{"layer.modulation": stage})
    optimizer = torch.optim.Adam(stage.requires_grad_().parameters(), 0.01)
    for step in range(steps):
        sent = ot.draw_frames(frame, ot.RandomTargets(), 30, frames=16, seed=step)
        spectrum = torch.fft.fft(compress(Modulator(frame)(sent.bits), strength), norm="ortho")
        clean = ot.EffectiveChannel(frame, sent.paths).propagate(spectrum)
        samples = add_noise(clean, sent.noise_var, torch.Generator().manual_seed(step))
        optimizer.zero_grad()
        receiver(samples, sent.noise_var).residual_var.log().mean().backward()
        optimizer.step()
    print(f"the amplifier's strength is {strength}; learned {stage.strength.item():.3f}")
    return stage.strength.item()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
