"""Losses on the bits, on the channel, and on the residual for frames without truth. Each is [B]."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, softplus

from otfs_torch.channel import EffectiveChannel, Transmission
from otfs_torch.channel.paths import channel_energy, channel_error
from otfs_torch.channel.spans import FEW
from otfs_torch.errors import InputError, number
from otfs_torch.metrics.association import GATE
from otfs_torch.metrics.sets import best_pairs, squared_distances
from otfs_torch.receivers import Estimate
from otfs_torch.support.tensors import abs2, energy
from otfs_torch.train.data import Batch
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import by_antenna
from otfs_torch.waveform.noise_colour import as_seen

_SUREST = 20.0  # A search scores in nats, which would make one false path outweigh a batch.


def bit_loss(frame: Frame, estimate: Estimate, truth: Transmission) -> Tensor:
    """The cross-entropy of the LLRs, relative to what the frame's SNR leads one to expect.

    Unweighted, the noisiest frames would be all that counts. The weight does not depend on the outcome, so the
    minimum is still at calibrated LLRs.
    """
    entropy = binary_cross_entropy_with_logits(estimate.llr, truth.bits.to(estimate.llr), reduction="none")
    snr = channel_energy(frame, truth.channel) / truth.noise_var
    expected = 0.01 + 0.7 * torch.exp(-0.7 * snr / frame.constellation.bits_per_symbol)
    return entropy.mean(-1) / expected


def channel_loss(frame: Frame, estimate: Estimate, truth: Transmission) -> Tensor:
    """log(1 + error / (4 bound)), the bound being about 2 noise_var / Q for each path.

    The rays of a scattered channel cannot be told apart, and count as one.
    """
    error = channel_error(frame, truth.channel, estimate.channel.to(truth.samples))
    count = truth.channel.count.clamp(min=1) if truth.channel.gain.shape[-1] <= FEW else 1
    return torch.log1p(error * frame.cells / (8 * count * truth.noise_var))


def target_loss(estimate: Estimate, truth: Transmission) -> Tensor:
    """The cross-entropy of each path's `score`, as a logit for being a target, plus GOSPA's squares over the gate's.

    Paths and targets are paired so that this is least. A target without a partner costs 1.
    """
    paths = estimate.paths.to(truth.samples)
    assert paths.score is not None
    logit = paths.score.clamp(max=_SUREST)
    squares = squared_distances(truth.paths, paths) / GATE**2
    paired = best_pairs(torch.where(squares < 1, 1 + softplus(logit)[:, None] - squares, 0))
    entropy = binary_cross_entropy_with_logits(logit, paired.any(1).to(logit), reduction="none") * paths.active
    return entropy.sum(1) + torch.where(paired, squares - 1, 0).sum((1, 2)) + truth.paths.count


def residual_loss(frame: Frame, estimate: Estimate, batch: Batch) -> Tensor:
    """The residual that the LLRs expect, less their entropy, plus each path's description length; per sample.

    This is a variational bound on -log p(r). The bare residual would reward fitting the noise.
    """
    array = batch.array
    llr = estimate.llr.to(batch.samples.dtype.to_real())
    channel = estimate.channel.to(batch.samples)
    alphabet = frame.constellation
    points = alphabet.points(llr)
    logits = llr.unflatten(-1, (frame.num_symbols, -1)) @ alphabet.labels(llr).to(llr).T
    belief = logits.softmax(-1)
    mean = belief.to(points) @ points
    variance = (belief @ abs2(points) - abs2(mean)).sum(-1)
    samples = batch.samples if array is None else batch.samples * array.errors(batch.samples).conj()
    error = samples.flatten(1) - EffectiveChannel(frame, channel).send(mean)
    misfit = energy(as_seen(frame.whitened, by_antenna(frame, error))).mean(1)
    misfit = (misfit + channel_energy(frame, channel) * variance) / batch.noise_var
    entropy = (softplus(llr) - llr * llr.sigmoid()).sum(-1)
    length = 2 * torch.log1p(frame.cells * abs2(channel.gain) / batch.noise_var[:, None]).sum(-1)
    # The logarithm keeps one frame that does not fit the model from outweighing the batch.
    return torch.log1p(misfit / frame.cells) + (length - entropy / channel.antennas) / (2 * frame.cells)


@dataclass(frozen=True)
class Loss:
    """The weights of the losses. `cross_entropy` is that of the LLRs without any weighting by the SNR."""

    bits: float = 1.0
    channel: float = 1.0
    residual: float = 0.0
    cross_entropy: float = 0.0
    targets: float = 0.0

    def __post_init__(self) -> None:
        if not sum(number(f"loss.{name}", value, 0) for name, value in vars(self).items()):
            raise InputError("give at least one of loss.bits, loss.channel, loss.targets and loss.residual a weight")

    def __call__(self, frame: Frame, estimate: Estimate, batch: Batch | Transmission | Mapping[str, Tensor]) -> Tensor:
        batch = Batch.of(frame, batch)
        total = torch.zeros_like(batch.noise_var)
        if self.residual:
            total = total + self.residual * residual_loss(frame, estimate, batch)
        if self.cross_entropy:
            if batch.bits is None:
                raise InputError("loss.cross_entropy needs the bits: use a file from `otfs-torch dataset`")
            entropy = binary_cross_entropy_with_logits(estimate.llr, batch.bits.to(estimate.llr))
            total = total + self.cross_entropy * entropy
        if self.bits or self.channel or self.targets:
            if batch.truth is None:
                raise InputError(
                    "these frames have no truth: use a file from `otfs-torch dataset`, "
                    "or set loss.bits=0 loss.channel=0 loss.residual=1"
                )
            total = total + self.bits * bit_loss(frame, estimate, batch.truth)
            total = total + self.channel * channel_loss(frame, estimate, batch.truth)
            total = total + self.targets * target_loss(estimate, batch.truth) if self.targets else total
        return total.mean()
