"""Train the scorer on sums of tones, the usual test of line spectra, and compare it with the plain threshold.

The signals are as DeepFreq's: 50 samples of up to ten tones, at least a bin apart. It takes about two minutes.
"""

import numpy as np
import torch
from own_receiver.scorer import Scorer

import otfs_torch as ot
from otfs_torch.train import Loss
from otfs_torch.waveform import Layout

# A frame without data, whose first block is one pulse. Its spectrum is then the tones, with delays for frequencies.
PILOT = np.outer(np.eye(50)[0], [50**0.5, 0])
FRAME = ot.Frame(layout=Layout(PILOT, 0 * PILOT), delay_window=(-24.99, 24.99), doppler_window=(-0.01, 0.01))


def tones(frame, numbers, generator):
    normal = torch.randn(2, len(numbers), 10, dtype=torch.float64, generator=generator).abs()
    turn, first, count = torch.rand(3, len(numbers), 10, dtype=torch.float64, generator=generator)
    gain = (0.1 + normal[0]) * torch.exp(2j * torch.pi * turn) * (torch.arange(10) <= 10 * count[:, :1])
    delay = (50 * first[:, :1] + (1 + 2 * normal[1]).cumsum(1)) % 50 - 25
    return ot.Paths.of(gain / gain.norm(dim=1, keepdim=True) * 2**0.5, delay, 0 * delay)


def chamfer(truth, paths):
    """The mean over frames of the summed distances from each tone to the nearest of the other set, in cycles."""
    gaps = ((truth.delay[..., None] - paths.delay[:, None] + 25) % 50 - 25).abs() / 50
    gaps = gaps.masked_fill(~(truth.active[..., None] & paths.active[:, None]), 0.5)
    return float(((gaps.amin(2) * truth.active).sum(1) + (gaps.amin(1) * paths.active).sum(1)).mean())


def trained(steps=150):
    torch.manual_seed(0)
    receiver = ot.load_receiver("isac", FRAME, **{"finish.targets": (scorer := Scorer())}).train()
    optimizer, loss = torch.optim.Adam(scorer.net.parameters(), 0.01), Loss(bits=0, channel=0, targets=1)
    for step in range(steps):
        sent = ot.draw_frames(FRAME, tones, [-3, 0, 7, 17][step % 4], 64, seed=1000 + step)
        optimizer.zero_grad()
        loss(FRAME, receiver(sent.samples, sent.noise_var), sent).backward()
        optimizer.step()
    return receiver.eval().requires_grad_(False)


if __name__ == "__main__":
    receivers = {"isac": ot.load_receiver("isac", FRAME), "with the scorer": trained()}
    for snr_db in (0, 10, 20):
        sent = ot.draw_frames(FRAME, tones, snr_db - 3, 300)  # All of the power lies in half of the samples.
        errors = {name: chamfer(sent.paths, one(sent.samples, sent.noise_var).paths) for name, one in receivers.items()}
        print(f"{snr_db} dB:", ", ".join(f"{name} {error:.3f}" for name, error in errors.items()))
