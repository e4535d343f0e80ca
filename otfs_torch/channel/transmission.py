"""Simulated frames: random bits through a scenario's paths, in noise."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch.channel.array import Array, several
from otfs_torch.channel.clutter import Clutter
from otfs_torch.channel.effective import EffectiveChannel
from otfs_torch.channel.hardware import Hardware
from otfs_torch.channel.impulse_responses import ImpulseResponses
from otfs_torch.channel.interferers import Interferer
from otfs_torch.channel.paths import Paths, later
from otfs_torch.channel.scenarios import MAX_AZIMUTH_DEG, Scenario
from otfs_torch.channel.sequences import Sequences
from otfs_torch.channel.transmitters import Unequal, side_by_side
from otfs_torch.coding import Code, Coding, load_code
from otfs_torch.errors import InputError, number, whole
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.randomness import seeded_generator
from otfs_torch.support.tensors import complex_normal, phasor, uniform
from otfs_torch.support.threads import using_threads
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import by_antenna, samples_of, to_frequency
from otfs_torch.waveform.noise_colour import coloured

# Frames are drawn in blocks with a generator each. Changing this changes every seeded frame.
_BLOCK = 50


@dataclass(frozen=True, eq=False)
class Transmission(Bundle):
    """Received `samples` [B, Q] or [B, A, Q] with the truth: `noise_var` [B], `bits`, `symbols` and `paths`.

    `sounding` [B, Q] holds the samples of the frames with a pilot alone that came before, if there were any.
    With a code, `bits` are those on the air, and `info_bits` those that it was given.
    With `clutter`, the `paths` are only the targets, and `channel` has both.
    """

    samples: Tensor
    noise_var: Tensor
    bits: Tensor
    symbols: Tensor
    paths: Paths
    sounding: Tensor | None = None
    info_bits: Tensor | None = None
    clutter: Paths | None = None

    @classmethod
    def of(cls, frame: Frame, labels: Mapping[str, Tensor]) -> "Transmission":
        """From the arrays of a dataset."""
        samples, bits = labels["samples"], labels["bits"].to(torch.uint8)

        def paths(kind: str) -> Paths:
            found = Paths.of(labels[f"{kind}gain"].to(samples), labels[f"{kind}delay"], labels[f"{kind}doppler"])
            return found.with_gains(labels[f"{kind}gains"].to(samples)) if f"{kind}gains" in labels else found

        truth = cls(samples, labels["noise_var"], bits, frame.constellation.map(bits, samples.dtype), paths(""))
        return truth.replace(
            info_bits=labels.get("info_bits"), clutter=paths("clutter_") if "clutter_gain" in labels else None
        )

    @property
    def channel(self) -> Paths:
        return self.paths if self.clutter is None else self.paths.join(self.clutter)

    def told(self, part: str | None) -> Paths | Tensor | None:
        """What a receiver with this `told` gets."""
        return None if part is None else self.channel if part == "paths" else self.symbols


def add_noise(samples: Tensor, noise_var: Tensor, generator: torch.Generator) -> Tensor:
    """`samples` [..., Q] plus CN(0, noise_var [...])."""
    return samples + (noise_var.sqrt()[..., None] * complex_normal(samples.shape, generator)).to(samples)


def draw_paths(
    frame: Frame,
    scenario: Scenario,
    numbers: range,
    generator: torch.Generator,
    array: Array | None,
    sequences: Sequences | None = None,
) -> Paths:
    """The paths from each of the frame's transmitters to the antennas of an `array`.

    With `sequences`, the `numbers` are theirs, and each gets a row for each of its frames.
    """
    if isinstance(scenario, Unequal):
        return scenario.weighted(frame, draw_paths(frame, scenario.scenario, numbers, generator, array, sequences))
    if (own := getattr(scenario, "transmitters", None)) not in (None, count := frame.transmitters):
        raise InputError(f"the scenario's channels are from {own} transmit antennas: set frame.transmitters={own}")
    antennas = array.elements if array else 1
    if (own_antennas := getattr(scenario, "antennas", None)) not in (None, antennas):
        raise InputError(
            f"the scenario's channels are for {own_antennas} antennas, and the array has {antennas}: "
            f"set array.elements={own_antennas}"
        )
    if sequences and isinstance(scenario, ImpulseResponses):
        if sequences.drift:
            raise InputError("a file of impulse responses says by itself how its channels change: leave drift out")
        return scenario.sequences(frame, numbers, sequences.length, sequences.spacing)
    if own or count == 1:
        paths = _of_one_transmitter(frame, scenario, numbers, generator, array)
    else:
        each = (range(count * numbers.start + t, count * numbers.stop, count * numbers.step) for t in range(count))
        paths = side_by_side([_of_one_transmitter(frame, scenario, its, generator, array) for its in each])
    return sequences.going_on(frame, paths, generator) if sequences else paths


def _of_one_transmitter(
    frame: Frame, scenario: Scenario, numbers: range, generator: torch.Generator, array: Array | None
) -> Paths:
    """The scenario's paths, with their gains at the antennas.

    With a geometry they are plane waves, from the scenario's azimuths or from uniform ones within its
    `max_azimuth_deg`. Without, each antenna draws the scenario's gains anew, and turns them at random.
    """
    paths = scenario(frame, numbers, generator)
    array = several(array)
    if array is None or getattr(scenario, "antennas", None):
        return paths.replace(azimuth=None)
    if not array.has_geometry:
        gains = torch.stack([scenario(frame, numbers, generator).gain for _ in range(array.elements)], 1)
        return paths.replace(azimuth=None).with_gains(gains * phasor(2 * math.pi * uniform(gains.shape, generator)))
    if (azimuth := paths.azimuth) is None:
        azimuth = getattr(scenario, "max_azimuth_deg", MAX_AZIMUTH_DEG) * (2 * uniform(paths.gain.shape, generator) - 1)
    return paths.replace(azimuth=azimuth).with_gains(paths.gain[:, None] * array.steering(frame, azimuth))


def _through_receivers(hardware: Hardware, samples: Tensor, frame: Frame, generator: torch.Generator) -> Tensor:
    """`samples` [B, A, Q] through the hardware. The antennas share its random numbers, as they share an oscillator."""
    before = generator.get_state()
    parts = (hardware(part, frame, generator.set_state(before), transmitting=False) for part in samples.unbind(1))
    return torch.stack(list(parts), 1)


def _draw_clutter(frame: Frame, clutter: Clutter, count: int, generator: torch.Generator, array: Array | None) -> Paths:
    """It has random numbers of its own, so that all else is the same without it."""
    first = zlib.crc32(generator.get_state().numpy().tobytes()) >> 8
    own = seeded_generator(first, generator.initial_seed(), 1)
    paths = draw_paths(frame, clutter.scenario, range(first, first + count), own, array).replace(azimuth=None)
    return paths.times(paths.delay.new_tensor([10 ** (clutter.power_db / 20)]))


def send_random_bits(
    frame: Frame,
    paths: Paths,
    noise_var: Tensor,
    generator: torch.Generator,
    hardware: Hardware | None = None,
    array: Array | None = None,
    code: Coding | None = None,
    interferer: Interferer | None = None,
    clutter: Clutter | None = None,
) -> Transmission:
    """One frame of random bits through each row of `paths` [B, L], with `noise_var` [B]."""
    bits = (uniform((len(noise_var), frame.num_bits), generator) < 0.5).to(torch.uint8)
    info = None if code is None else bits[:, : code.on(frame).info_bits]
    bits = bits if code is None or info is None else code.on(frame).encode(info)
    symbols = frame.constellation.map(bits)
    echoes = None if clutter is None else _draw_clutter(frame, clutter, len(bits), generator, array)
    channel = EffectiveChannel(frame, paths if echoes is None else paths.join(echoes))
    silence = symbols.new_zeros(len(bits), paths.antennas // frame.transmitters, frame.cells)
    noise = coloured(frame, add_noise(silence, noise_var[:, None], generator))
    if hardware:  # Its random numbers come last, so that all hardware sees the same bits, paths and noise.
        sent = hardware(samples_of(frame, frame.place(symbols)).flatten(0, -2), frame, generator, transmitting=True)
        signal = by_antenna(frame, channel.propagate(to_frequency(frame, sent).reshape(len(bits), -1)))
    else:
        signal = by_antenna(frame, channel.send(symbols))
    samples = signal + noise
    if interferer:  # It has random numbers of its own, so that all else is the same without it.
        own = seeded_generator(zlib.crc32(generator.get_state().numpy().tobytes()), generator.initial_seed())
        samples = samples + interferer.on(frame, signal, own, several(array))
    if hardware:
        samples = _through_receivers(hardware, samples, frame, generator)
    samples = samples * array.errors(samples) if array and samples.shape[1] > 1 else samples.squeeze(1)
    return Transmission(samples, noise_var, bits, symbols, paths, info_bits=info, clutter=echoes)


@using_threads(1)
def draw_frames(
    frame: Frame,
    scenario: Scenario,
    snr_db: float,
    frames: int,
    seed: int = 0,
    first: int = 0,
    hardware: Hardware | None = None,
    sounding: Frame | None = None,
    array: Array | None = None,
    code: Coding | Code | str | None = None,
    sequence: int | None = None,
    drift: float = 0.0,
    interferer: Interferer | None = None,
    clutter: Clutter | None = None,
) -> Transmission:
    """Frames number `first` ... `first + frames - 1`, at SNR = 1 / noise_var, on the CPU.

    A frame depends on the seed, the scenario and its number alone. The SNR only scales its noise.

    Args:
        sequence: so many frames in a row see one channel, going on in time.
        drift: the most by which a path's delay and Doppler move from one of those frames to the next, in bins.
        clutter: echoes beside the targets. They are drawn anew for every frame.
    """
    stop = whole("first", first) + whole("frames", frames, 1)
    noise_var = 10 ** (-number("snr_db", snr_db, -100, 200) / 10)
    if not isinstance(interferer, Interferer | None):
        raise InputError(f'interferer must be an Interferer, such as load_interferer("clicks"), not {interferer!r}')
    if not isinstance(clutter, Clutter | None):
        raise InputError(f'clutter must be a Clutter, such as load_clutter("moving"), not {clutter!r}')
    if clutter and sounding is not None:
        raise InputError("clutter fades from frame to frame, so a sounding frame says nothing of it: leave one out")
    sequences = Sequences.of(sequence, drift, 1 if sounding is None else 2)
    length = sequences.length if sequences else 1
    channels = max(1, _BLOCK // length)
    size = channels * length
    blocks = []
    for start in range(first - first % size, stop, size):
        generator = (
            seeded_generator(seed, start // size, length) if sequences else seeded_generator(seed, start // size)
        )
        numbers = range(start // length, start // length + channels)
        paths = draw_paths(frame, scenario, numbers, generator, array, sequences)
        levels = paths.delay.new_full((size,), noise_var)
        block = send_random_bits(frame, paths, levels, generator, hardware, array, load_code(code), interferer, clutter)
        if sounding is not None:
            before = later(frame, paths, -1)
            earlier = send_random_bits(sounding, before, levels, generator, hardware, array, None, interferer)
            block = block.replace(sounding=earlier.samples)
        blocks.append(block[max(first - start, 0) : stop - start])
    return Transmission.concat(blocks)
