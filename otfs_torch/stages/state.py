"""What flows from stage to stage."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.channel import EffectiveChannel, Paths
from otfs_torch.stages.basis import Basis
from otfs_torch.stages.whitening import Whitening
from otfs_torch.tensors import Bundle
from otfs_torch.waveform import Frame


@dataclass(frozen=True, eq=False)
class State(Bundle):
    """B frames of Q samples and D data symbols, and what is known of them so far. A stage maps it to another.

    Attributes:
        layer: how many layers have run.
        max_paths: the most paths that a stage may hold for one frame.
        samples: r [B, Q]; a receiver scales each frame to unit power.
        noise_var: sigma^2 [B]; an estimate unless `noise_known`.
        disturbance: noise plus whatever the channel does not yet explain [B].
        paths: the targets found [B, L].
        channel: the operator that symbols are detected with.
        symbols: soft data symbols x [B, D].
        previous_channel, previous_symbols: their values one step earlier.
        image, previous_image: the two channels in `basis` [B, Kb, Kd], where a stage has worked them out.
        basis, prox_input, step_size: what the channel step hands to the prox [B, Kb, Kd] and [B].
        inner_iterations, prox_solved: the steps [B] that the last prox took, and whether it passed its tests.
        penalty, penalty_bound: rho and its upper bound [B].
        curvature, eigenvector: lambda_max(H^H H) [B] and the power iteration's vector [B, D].
        site_mean, site_var: the Gaussian [B, D] that stands in for each symbol's alphabet.
        whitening: the covariance of noise plus those Gaussians; None takes `symbols` as certain.
        equalised, llr: the detector's unbiased view of each symbol [B, D], and log p(1)/p(0) [B, bits].
    """

    frame: Frame
    layer: int
    max_paths: int
    samples: Tensor
    noise_var: Tensor
    noise_known: bool
    disturbance: Tensor
    paths: Paths
    channel: EffectiveChannel
    previous_channel: EffectiveChannel
    image: Tensor | None
    previous_image: Tensor | None
    symbols: Tensor
    previous_symbols: Tensor
    basis: Basis
    prox_input: Tensor
    step_size: Tensor
    inner_iterations: Tensor
    prox_solved: Tensor
    penalty: Tensor
    penalty_bound: Tensor
    curvature: Tensor
    eigenvector: Tensor
    site_mean: Tensor
    site_var: Tensor
    whitening: Whitening | None
    equalised: Tensor
    llr: Tensor

    @classmethod
    def initial(cls, frame: Frame, samples: Tensor, noise_var: Tensor | None, max_paths: int = 32) -> Self:
        """No paths and no symbols yet, for `samples` [B, Q] and `noise_var` [B] or None."""
        zero = samples.real.new_zeros(len(samples))
        symbols = samples.new_zeros(len(samples), frame.num_symbols)
        channel = EffectiveChannel(frame, Paths.none(samples))
        level = zero + 1 if noise_var is None else noise_var
        return cls(
            frame=frame,
            layer=0,
            max_paths=max_paths,
            samples=samples,
            noise_var=level,
            noise_known=noise_var is not None,
            disturbance=level,
            paths=channel.paths,
            channel=channel,
            previous_channel=channel,
            image=None,
            previous_image=None,
            symbols=symbols,
            previous_symbols=symbols,
            basis=Basis(frame),
            prox_input=samples.new_zeros(len(samples), 0, 0),
            step_size=zero,
            inner_iterations=zero.long(),
            prox_solved=zero == 0,
            penalty=zero,
            penalty_bound=zero,
            curvature=zero,
            eigenvector=symbols[:, :0],
            site_mean=symbols,
            site_var=torch.ones_like(symbols.real),
            whitening=None,
            equalised=symbols,
            llr=zero.new_zeros(len(samples), frame.num_bits),
        )

    @property
    def residual(self) -> Tensor:
        """r minus the channel's response to pilot and symbols [B, Q]."""
        return self.samples - self.channel.send(self.symbols)

    def with_channel(self, channel: EffectiveChannel) -> Self:
        """With another channel in place of the present one."""
        return self.replace(channel=channel, image=None)

    def with_paths(self, paths: Paths) -> Self:
        """With new paths and their channel."""
        return self.replace(paths=paths).with_channel(EffectiveChannel(self.frame, paths))
