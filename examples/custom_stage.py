"""Replace one stage of `unrolled` with a module of your own, and train it: python custom_stage.py [STEPS]."""

import sys
from pathlib import Path

import torch
from torch import nn

import otfs_torch as ot
from otfs_torch.stages import State
from otfs_torch.train import ReceiverModule, SimulatedFrames, fit


class NeuralSymbolStep(nn.Module):
    """A gradient step on the symbols, corrected by a small network that sees each symbol and the noise level."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(3, width), nn.Tanh(), nn.Linear(width, 2))

    def forward(self, state: State) -> State:
        peak = state.channel.power_profile.amax(-1, keepdim=True) + 1e-6
        moved = state.symbols + state.channel.match(state.residual) / peak
        noise = state.noise_var.log10()[:, None].expand(moved.shape)
        features = torch.stack([moved.real, moved.imag, noise], -1)
        correction = torch.view_as_complex(self.network(features))
        symbols = state.frame.constellation.project(moved + 0.1 * correction)
        return state.replace(symbols=symbols, previous_symbols=state.symbols)


def main(steps: int = 200, folder: str = "outputs/custom_stage") -> tuple[float, float]:
    """Train, and return the validation loss before and after."""
    frame = ot.Frame()
    receiver = ot.load_receiver("unrolled", frame, weights=None, layers=4, **{"layer.symbols": NeuralSymbolStep()})
    module = ReceiverModule(
        receiver, SimulatedFrames(frame, batch_size=96), steps_per_epoch=steps, validation_batches=2
    )

    @torch.no_grad()
    def validation_loss() -> float:
        batch = module.frames.validation(0)
        return float(module.loss(frame, receiver(batch.samples, batch.noise_var), batch))

    before = validation_loss()
    weights = fit(module, Path(folder), max_epochs=1)
    after = validation_loss()
    print(f"validation loss {before:.3f} -> {after:.3f}; weights in {weights}")
    return before, after


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
