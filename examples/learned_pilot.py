"""Learn a pilot under an amplifier: python learned_pilot.py [STEPS].

One module is both the radio in the link and the receiver's belief of it, and gradients flow through both.
"""

import sys

import torch
from torch import Tensor, nn

import otfs_torch as ot
from otfs_torch.channel import Amplifier, Hardware, Transmitter
from otfs_torch.waveform import modulate


class Radio(nn.Module):
    """Sends another pilot of the same energy, anywhere in the cells without data, and then amplifies."""

    def __init__(self, frame: ot.Frame) -> None:
        super().__init__()
        self.frame, self.amplifier = frame, Amplifier("rapp", backoff_db=2.0)
        self.change = nn.Parameter(torch.zeros(frame.M, frame.N, dtype=torch.complex64))

    def forward(self, samples: Tensor) -> Tensor:
        usual = torch.tensor(self.frame.pilot_grid)
        pilot = usual + self.change * torch.tensor(~self.frame.data_mask)
        return self.amplifier(samples + modulate(pilot * usual.norm() / pilot.norm() - usual))


def main(steps: int = 150, frames: int = 3000) -> tuple[Tensor, Tensor]:
    """Train, and return each frame's bit errors with the usual pilot and with the learned one."""
    frame, scenario = ot.Frame(), ot.RandomTargets(3, 2)
    radio, receiver = Radio(frame), ot.load_receiver("unrolled", frame)
    receiver.layer.modulation.transmitter = radio
    hardware = Hardware(radio=Transmitter(radio))

    @torch.no_grad()
    def errors() -> Tensor:
        sent = ot.draw_frames(frame, scenario, 12, frames, hardware=hardware)
        return (receiver(sent.samples, sent.noise_var).bits != sent.bits).sum(1).double()

    before, optimizer = errors(), torch.optim.Adam(radio.parameters(), 0.01)
    for step in range(steps):
        sent = ot.draw_frames(frame, scenario, 12, 50, seed=1 + step, hardware=hardware)
        llr = receiver(sent.samples, sent.noise_var).llr
        optimizer.zero_grad()
        nn.functional.binary_cross_entropy_with_logits(llr, sent.bits.double()).backward()
        nn.utils.clip_grad_norm_(radio.parameters(), 0.01)
        optimizer.step()
    after = errors()
    margin = 1.96 * (after - before).std() * frames**0.5
    print(
        f"bit errors: {before.sum():.0f} with the usual pilot, {after.sum():.0f} with the learned one (+- {margin:.0f})"
    )
    return before, after


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
