"""How often bits are wrong, against how often their LLRs say they should be: python calibration.py [FRAMES]."""

import sys
from itertools import pairwise

import torch

import otfs_torch as ot

EDGES = (0, 1, 2, 4, 6, 8, 12)


def reliability(name: str, frames: int, snr_db: float = 8.0) -> list[tuple[int, float, float]]:
    """For each band of |LLR| between EDGES: its bits, their predicted error rate and the observed one."""
    frame = ot.Frame()
    sent = ot.draw_frames(frame, ot.RandomTargets(targets=2, separation=4), snr_db, frames)
    estimate = ot.load_receiver(name, frame)(sent.samples, sent.noise_var)
    size, wrong = estimate.llr.abs(), (estimate.bits != sent.bits).double()
    bands = [(size >= low) & (size < high) for low, high in pairwise(EDGES)]
    return [(int(b.sum()), float(torch.sigmoid(-size[b]).mean()), float(wrong[b].mean())) for b in bands]


if __name__ == "__main__":
    for receiver in ("unrolled", "neural", "turbo"):
        rows = reliability(receiver, int(sys.argv[1]) if sys.argv[1:] else 4000)
        for (low, high), (bits, predicted, observed) in zip(pairwise(EDGES), rows, strict=True):
            print(f"{receiver:>9} |LLR| {low}-{high}: {bits} bits, predicted {predicted:.2e}, observed {observed:.2e}")
