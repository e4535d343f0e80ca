import torch
from torch import nn


class Shrink(nn.Module):
    def __init__(self):
        super().__init__()
        self.mix = nn.Linear(2, 2)

    def forward(self, state):
        change = self.mix(torch.view_as_real(state.symbols))
        return state.replace(symbols=state.symbols + 0.05 * torch.complex(change[..., 0], change[..., 1]))
