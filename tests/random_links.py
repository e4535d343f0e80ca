"""Links drawn at random: frames, layouts, waveforms, transmitters, and paths inside and outside the window."""

import random
import warnings

import torch

import otfs_torch as ot


def random_frame(rng):
    waveform, transmitters = rng.choice(["otfs", "otfs", "ofdm", "ofdm", "afdm"]), rng.choice([1, 1, 2])
    settings = {"M": rng.choice([8, 12, 16]) * transmitters, "N": rng.choice([12, 16]), "waveform": waveform}
    settings |= {"modulation": rng.choice(["bpsk", "qpsk", "qpsk", "8psk", "16qam"]), "transmitters": transmitters}
    settings["band"] = rng.choice(["one_sided", "centred"])
    if waveform == "ofdm":
        spacing = rng.choice([(2, 3), (2, 3), (2, 2), (3, 2), (4, 2), (1, 4)])
        return settings | {"block_prefix": 2, "layout": "scattered", "pilot_spacing": spacing}
    if rng.random() < 0.4:
        return settings | {"layout": "spread"}
    return settings | ({"guard": (1, "all")} if waveform == "afdm" else {})


def random_link(seed, frames):
    """A frame, its array, and frames through one to four paths. In half of the links, paths may leave the window."""
    rng = random.Random(seed)
    while True:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                frame = ot.Frame(**random_frame(rng))
            break
        except ot.InputError:  # Such as pilots that cannot be told apart.
            continue
    count, beyond = rng.randint(1, 4), rng.choice([0, 1.5])

    def scenario(_, numbers, generator):
        shape = len(numbers), count
        gain = torch.randn(shape, dtype=torch.complex128, generator=generator) / count**0.5
        delay, doppler = torch.rand(2, *shape, dtype=torch.float64, generator=generator)
        return ot.Paths.of(gain, delay * (1.5 + beyond), (2 * doppler - 1) * (1.5 + beyond))

    antennas = rng.choice([1, 1, 2] if frame.transmitters == 1 else [1, 2, 2, 4])
    array = ot.Array(antennas) if antennas > 1 else None
    return frame, array, ot.draw_frames(frame, scenario, rng.uniform(12, 32), frames, seed=seed, array=array)
