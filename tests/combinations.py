"""The features that have to work together, and a link that has any of them."""

import functools
import warnings
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
import torch

import otfs_torch as ot
from otfs_torch.channel import Interferer
from otfs_torch.channel.paths import later
from otfs_torch.receivers import follow
from otfs_torch.receivers.wrappers.sounding import Sounder
from otfs_torch.stages import DistortedDetection, Modulation, RadioResponse
from otfs_torch.waveform import Layout, Modulator, demodulate, remove_prefix
from otfs_torch.waveform.domains import samples_of

FRAMES, SNR_DB = 8, 33


class Compress(torch.nn.Module):
    def forward(self, samples):
        return samples / (1 + (samples.abs() / 1.8) ** 4) ** 0.25


class Shrink(torch.nn.Module):
    """A user's stage that does no harm."""

    takes_array = True

    def forward(self, state):
        return state.replace(symbols=0.995 * state.symbols)


@dataclass(frozen=True, kw_only=True)
class Tone(Interferer):
    def waveform(self, frame, count, length, generator):
        cycles = torch.rand(count, 1, dtype=torch.float64, generator=generator)
        return torch.exp(2j * torch.pi * cycles * torch.arange(length))


def ripple():
    stage, place = RadioResponse(32), torch.linspace(0, 2 * torch.pi, 33)
    stage.knots.data = torch.view_as_real(torch.polar(1 + 0.3 * (2 * place).cos(), 0.5 * (3 * place).sin()))
    return stage


@dataclass(frozen=True)
class Feature:
    """Two features of one `kind` exclude each other."""

    kind: str
    frame: dict = field(default_factory=dict)
    stages: dict = field(default_factory=dict)
    receiver: str | None = None


FEATURES = {
    "spread": Feature("frame", {"layout": "spread", "pilot_power": 1.0}),
    "ofdm": Feature("frame", {"waveform": "ofdm", "M": 16, "block_prefix": 3, "layout": "scattered"}),
    "block prefix": Feature("frame", {"M": 12, "block_prefix": 3, "guard": (3, "all")}),
    "unequal prefixes": Feature("frame", {"M": 12, "block_prefix": [5, 3, 3, 3], "guard": (3, "all")}),
    "zero-padded ofdm": Feature("frame", {"waveform": "ofdm", "M": 16, "block_padding": 3, "layout": "scattered"}),
    "pulses": Feature("pulse", {"band": "centred", "delay_pulse": "rrc"}),
    "past 256 cells": Feature("frame", {"M": 24}),
    "afdm": Feature("frame", {"waveform": "afdm", "guard": (1, "all")}),
    "transmitters": Feature("transmitters", {"transmitters": 2}, receiver="diffuse"),
    "diffuse": Feature("receiver", receiver="diffuse"),
    "robust": Feature("receiver", receiver="robust"),
    "code": Feature("code"),
    "antennas": Feature("array"),
    "start": Feature("start"),
    "follow": Feature("start"),
    "sounding": Feature("start"),
    "response": Feature("response", stages={"start.response": ripple}),
    "amplifier": Feature(
        "amplifier", stages={"layer.modulation": lambda: Modulation(Compress()), "finish.distorted": DistortedDetection}
    ),
    "own stage": Feature("stage", stages={"layer.shrink": Shrink}),
    "isac": Feature("receiver", receiver="isac"),
    "clutter": Feature("receiver", receiver="isac_clutter"),
}
REFUSED = {
    ("zero-padded ofdm", "transmitters"): "from one transmitter",
    ("transmitters", "sounding"): "is for one transmitter",
    ("transmitters", "amplifier"): "is for one transmitter",
    ("transmitters", "clutter"): "is for one transmitter",
}
PAIRS = [pair for pair in combinations(FEATURES, 2) if len({FEATURES[name].kind for name in pair}) == 2]


def covering_cases(most=4):
    """Sets of up to `most` features, which between them hold every pair that is not refused."""
    allowed = {frozenset(pair) for pair in PAIRS if pair not in REFUSED}
    left, cases = set(allowed), []
    for pair in (pair for pair in PAIRS if frozenset(pair) in left):
        case = list(pair)
        while len(case) < most:
            others = [name for name in FEATURES if all(frozenset((name, one)) in allowed for one in case)]
            case.append(max(others, key=lambda name: sum(frozenset((name, one)) in left for one in case)))
        left -= set(map(frozenset, combinations(case, 2)))
        cases.append(tuple(name for name in FEATURES if name in case))
    return cases


def receiver_with(names, frame, array):
    chosen = [FEATURES[name].receiver for name in names if FEATURES[name].receiver]
    stages = {key: make() for name in names for key, make in FEATURES[name].stages.items()}
    response = stages.pop("start.response", None)
    receiver = ot.load_receiver(
        max(chosen, default="turbo"), frame, array, code="ldpc" if "code" in names else None, **stages
    )
    if response:
        first = next((name for name, _ in receiver.start.named_children()), None)
        receiver.insert("start.response", response, before=first)
    return receiver.requires_grad_(False)


def through_the_radio(names, frame, paths, symbols, noise):
    sent = remove_prefix(frame, Modulator(frame)(symbols))
    sent = Compress()(sent) if "amplifier" in names else sent
    if "response" in names:
        blocks = sent.unflatten(-1, (-1, frame.block))
        sent = torch.fft.ifft(torch.fft.fft(blocks) * ripple().on(frame, sent).view(-1, frame.block)).flatten(-2)
    grid = ot.EffectiveChannel(frame, paths)(demodulate(frame, sent))
    return samples_of(frame, grid) + noise


@functools.cache
@torch.no_grad()
def error_rate(*names, modulation="16qam", unaware_of=None):
    """The share of wrong bits with these features, or the line that refuses them.

    The receiver goes without the feature that it is `unaware_of`, as if that were broken.
    """
    settings = {key: value for name in names for key, value in FEATURES[name].frame.items()}
    elements = 4 * ("transmitters" in names) or 2 * ("antennas" in names)
    settings |= {"M": 2 * settings.get("M", 8)} if "transmitters" in names else {}
    array = ot.Array(elements, 0.5) if elements else None
    try:
        frame = ot.Frame(modulation=modulation, **settings)
    except ot.InputError as error:
        return str(error)
    link = {"code": "ldpc" if "code" in names else None, "interferer": Tone(power_db=-6) if "robust" in names else None}
    count = FRAMES * (8 if "robust" in names else 1)  # Under a tone, one lost frame would decide a comparison.
    sent = ot.draw_frames(frame, ot.RandomTargets(2, 1), SNR_DB, 2 * count, seed=5, array=array, **link)
    noise = sent.samples - through_the_radio((), frame, sent.paths, sent.symbols, 0)
    (noise, other_noise), sent = noise.chunk(2), sent[:count]
    paths, options = sent.paths, {}
    known = [name for name in names if name != unaware_of] + (["diffuse"] if unaware_of == "robust" else [])
    if "follow" in names:  # Four frames of each channel.
        paths = later(frame, paths[torch.arange(count) // 4], torch.arange(count)[:, None] % 4)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if "sounding" in names:
                frame.check_one_transmitter("sounding=")
                plain = {key: value for key, value in settings.items() if key not in ("guard", "pilot_power")}
                chirp = ot.Frame(**plain | {"layout": "spread", "pilot_power": 1.0}).pilot_grid[: plain.get("M")]
                sounding = ot.Frame(**plain | {"layout": Layout(chirp, np.zeros(chirp.shape))})
                frame = replace(sounding, modulation=modulation, layout=Layout(0 * frame.pilot_grid, frame.data_mask))
            receiver = receiver_with(known, frame, array)
            if "sounding" in names:
                heard = through_the_radio(names, sounding, paths, sent.symbols[:, :0], other_noise)
                options["start"], paths = Sounder(receiver, sounding)(heard, sent.noise_var)[0], later(frame, paths)
            samples = through_the_radio(names, frame, paths, sent.symbols, noise)
            options |= {"start": paths} if "start" in names else {}
            estimate = follow(receiver, samples, run=4) if "follow" in names else receiver(samples, **options)
    except ot.InputError as error:
        return str(error)
    # Once its checks hold, `robust` leaves the interference in.
    wrong = estimate.info_bits != sent.info_bits if {"code", "robust"} <= set(names) else estimate.bits != sent.bits
    return float(wrong.double().mean())
