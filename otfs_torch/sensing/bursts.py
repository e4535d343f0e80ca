"""Gathering decoded frames into intervals."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Self

import torch
from torch import Tensor, nn

from otfs_torch.channel.paths import Paths, centred, channel_energy
from otfs_torch.metrics.errors import expected_ber
from otfs_torch.receivers import Estimate, Receiver, Status
from otfs_torch.receivers.loop.sequence import PARTS, named
from otfs_torch.receivers.results.verdict import NO_ERRORS
from otfs_torch.recordings import Block
from otfs_torch.recordings.scoring import Score
from otfs_torch.solvers.basis import search_grid
from otfs_torch.stages import NoiseStop, OscillatorPhase, PathsOrField, State
from otfs_torch.stages.paths.plane_waves import PlaneWaves
from otfs_torch.stages.paths.search import Probation
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import abs2
from otfs_torch.waveform import Frame

PROFILE_STEPS = 4  # The delay profile has this many points a bin.
_DIRECT = 10 ** (-25 / 10)  # The earliest path with this share of the channel's power is the direct one.
_SURE = 10.0  # Past this LLR a symbol is its decision. A linear detector's soft symbols would still hold the noise.
_FEWEST_ROUNDS = 4  # Before these, the direct path may not yet be parted from its neighbours.
_WORST_MISFIT_BER = 0.03  # A frame that does not fit is left out past this expected BER.
_WORST_BER = 0.15  # Past this one, any frame is.


def _profiles(frame: Frame, paths: Paths) -> Tensor:
    """The channel's power [F, delays] at even steps over the window. Close paths that cancel count as their sum."""
    delays = paths.delay.new_tensor(search_grid((frame.delay_window[0] - 1, frame.delay_window[1] + 1), PROFILE_STEPS))
    return abs2(centred(frame, paths).all_gains @ torch.sinc(delays - paths.delay[..., None]).to(paths.gain)).sum(1)


def believed_symbols(frame: Frame, estimate: Estimate) -> Tensor:
    """[F, D]: the decisions where those are sure, and soft symbols elsewhere."""
    sure = estimate.llr.abs().unflatten(1, (-1, frame.constellation.bits_per_symbol)).amin(2) > _SURE
    if estimate.info_bits is not None:  # Where its checks hold, the decoder has corrected the symbols.
        sure &= ~estimate.fits[:, None]
    return torch.where(sure, frame.constellation.map(estimate.bits), estimate.symbols)


def content_with_bits(receiver: Receiver) -> Receiver:
    """A variant that leaves a frame once its bits are sure. Most of the time would go into paths and phase noise."""

    def eased(stage: nn.Module) -> nn.Module:
        if isinstance(stage, OscillatorPhase) and not stage.least_ber:
            stage = copy.copy(stage)
            stage.least_ber = NO_ERRORS
        if isinstance(stage, PathsOrField):  # The direct path has to be one.
            stage = copy.copy(stage)
            stage.keeps_field = False
        return stage

    def stop(before: State, after: State) -> Tensor:
        assert receiver.stop is not None
        sure = (expected_ber(after.llr) < NO_ERRORS) & (after.layer >= _FEWEST_ROUNDS)
        return receiver.stop(before, after) | (sure & ~after.recall(Probation).on_trial)

    def needed(stages: dict[str, nn.Module]) -> dict[str, nn.Module]:
        """Plane waves sharpen only the paths that are reported, and sensing reads the channel."""
        return {name: eased(stage) for name, stage in stages.items() if not isinstance(stage, PlaneWaves)}

    parts = {part: needed(named(getattr(receiver, part))) for part in PARTS}
    return receiver.variant(
        **parts, bits_only=True, stop=stop if isinstance(receiver.stop, NoiseStop) else receiver.stop
    )


@dataclass(frozen=True, eq=False)
class Decoded(Bundle):
    """What sensing needs of F frames.

    Attributes:
        samples, symbols: as the receiver saw them [F, ..., MN], and what it believes was sent [F, D].
        usable: whether that belief is worth anything.
        start, time_s: where each begins in the recording, in samples and in seconds.
        carrier_hz, clock: the offsets of its strongest path's Doppler, and of the recording's clock as a share.
        profile: its channel's power by delay [F, delays].
        direct, direct_share: the direct path's delay in bins, and its share of the power.
    """

    samples: Tensor
    symbols: Tensor
    usable: Tensor
    start: Tensor
    time_s: Tensor
    retuned: Tensor
    carrier_hz: Tensor
    clock: Tensor
    profile: Tensor
    direct: Tensor
    direct_share: Tensor
    residual_var: Tensor

    @classmethod
    def of(cls, frame: Frame, block: Block, estimate: Estimate, known: Score | None = None) -> Self:
        """Soft symbols stand for the data, or the `known` bits in each frame that matches some."""
        estimate = estimate.to(torch.float64)
        zeros = [0.0] * len(block.start)
        paths = estimate.channel
        symbols = believed_symbols(frame, estimate)
        decoded = estimate.status < Status.NOT_FINITE
        usable = decoded & (estimate.expected_ber < torch.where(estimate.fits, _WORST_BER, _WORST_MISFIT_BER))
        usable = usable if estimate.crc_ok is None else usable | estimate.crc_ok
        if known is not None:
            numbers = known.add(estimate.bits.numpy(), decoded.numpy())
            matched = torch.from_numpy(numbers >= 0)
            sent = frame.constellation.map(torch.from_numpy(known.sent[numbers]))
            symbols = torch.where(matched[:, None], sent, symbols)
            usable = usable | matched
        power = abs2(paths.gain)
        share = power / channel_energy(frame, paths)[:, None]
        first = torch.where(share >= _DIRECT, paths.delay, torch.inf).argmin(1, keepdim=True)
        columns = (block.exact_start, block.time_s, block.retuned, block.carrier_offset_hz, block.clock_offset_ppm)
        start, time_s, retuned, carrier, clock = (power.new_tensor(column or zeros) for column in columns)
        return cls(
            samples=block.samples,
            symbols=symbols,
            usable=usable & (paths.count > 0) & ~torch.tensor(block.stepped or zeros).bool(),
            start=start,
            time_s=time_s,
            retuned=retuned,
            carrier_hz=carrier
            + paths.doppler.gather(1, power.argmax(1, keepdim=True))[:, 0] * frame.doppler_resolution,
            clock=clock / 1e6,
            profile=_profiles(frame, paths),
            direct=paths.delay.gather(1, first)[:, 0],
            direct_share=share.gather(1, first)[:, 0],
            residual_var=estimate.residual_var,
        )


def in_intervals(parts: Iterable[Decoded | None], period_s: float, integrate: int) -> Iterator[Decoded]:
    """The frames that begin within `integrate` periods of an interval's first, and are on the same carrier.

    A None is a silence, which ends the interval.
    """
    held: list[Decoded] = []
    for part in chain(parts, [None]):
        if part is None:
            yield from held
            held = []
            continue
        frames = Decoded.concat([*held, part])
        while len(frames):
            elapsed = frames.time_s - frames.time_s[0]
            outside = (elapsed > (integrate - 0.5) * period_s) | (frames.retuned != frames.retuned[0])
            outside[1:] |= elapsed.diff() < period_s / 2  # The file's own clock went back.
            if not outside.any() and len(frames) < integrate:
                break
            count = int(outside.int().argmax()) if outside.any() else len(frames)
            yield frames[:count]
            frames = frames[count:]
        held = [frames] if len(frames) else []
