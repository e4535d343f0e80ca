"""Bit errors under an amplifier that `neural` has never seen, before and after `adapt`: python adaptation.py."""

import tempfile
import time

import torch

import otfs_torch as ot
from otfs_torch.channel import Amplifier, Hardware
from otfs_torch.train import RecordedFrames, adapt

frame, targets = ot.Frame(), ot.RandomTargets(targets=3, separation=2)
radios = {"Saleh, 8 dB": Amplifier("saleh", 8), "Rapp, 4 dB": Amplifier("rapp", 4), "none": None}
for name, amplifier in radios.items():
    hardware = Hardware(amplifier=amplifier)
    recorded, fresh = (ot.draw_frames(frame, targets, 28, 1000, seed, hardware=hardware) for seed in (1, 0))
    neural, samples = ot.load_receiver("neural", frame), fresh.samples.cfloat()
    errors = [int((receiver(samples).bits != fresh.bits).sum()) for receiver in (ot.load_receiver("turbo"), neural)]

    start, frames = time.perf_counter(), RecordedFrames(recorded.samples, torch.full((1000,), torch.nan), 32)
    with tempfile.TemporaryDirectory() as folder:
        result = adapt(neural, frames, folder, enable_progress_bar=False)
    seconds, after = time.perf_counter() - start, int((neural(samples).bits != fresh.bits).sum())
    print(
        f"{name}: turbo {errors[0]}, neural {errors[1]}, adapted {after} errors in {fresh.bits.numel()} bits;", end=" "
    )
    print(f"residual {result.before_db:.1f} to {result.after_db:.1f} dB in {seconds:.0f} s, kept: {result.kept}")
