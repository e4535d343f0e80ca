"""Learning a radio's distortion from its recording, with neither bits nor paths."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from otfs_torch.errors import InputError
from otfs_torch.receivers import Receiver, save_weights
from otfs_torch.stages import GainRefit, Modulation, State
from otfs_torch.tensors import energy, scaled
from otfs_torch.train.data import Batch, RecordedFrames
from otfs_torch.train.module import ReceiverModule
from otfs_torch.train.run import fit
from otfs_torch.waveform.noise_colour import as_seen

FEWEST_FRAMES = 30
_MOST_HELD_BACK = 400
_LEAST_GAIN_DB, _STANDARD_ERRORS = 0.05, 3.0


def transmitter_of(receiver: Receiver) -> nn.Module:
    """The module that stands for the radio in the receiver's modulation stage."""
    for stage in receiver.layer:
        if isinstance(stage, Modulation) and isinstance(stage.transmitter, nn.Module) and list(stage.parameters()):
            return stage.transmitter
    raise InputError(f"{receiver.name} has no distortion to learn in its modulation stage: use receiver=neural")


class AdaptationModule(ReceiverModule):
    """Trains the transmitter alone, on the mean of log |r - H transmitter(x)|^2.

    Each step decodes without gradients, and then fits the gains again with the symbols and positions held. At a fit's
    optimum that gives the gradient of the whole, at a fraction of the cost. Known bits take the place of decisions.
    """

    def __init__(
        self,
        receiver: Receiver,
        frames: RecordedFrames,
        learning_rate: float = 0.03,
        steps_per_epoch: int = 50,
        single: bool = True,
    ) -> None:
        transmitter = transmitter_of(receiver)
        known = bool(frames.noise_var.isfinite().all())
        super().__init__(
            receiver,
            frames,
            learning_rate=learning_rate,
            steps_per_epoch=steps_per_epoch,
            validation_batches=1,
            single=single,
            known_noise=known,
        )
        receiver.requires_grad_(False)
        transmitter.requires_grad_()

    def residual_db(self, batch: Batch) -> Tensor:
        """What is left of each frame [B], under its power."""
        with torch.no_grad():
            estimate, batch = self._decode(batch)
        frame, samples = self.receiver.frame.whitened, batch.samples.to(self.sample_type)
        samples = as_seen(frame, scaled(samples, (frame.cells / energy(samples)).sqrt()))
        symbols = estimate.symbols if batch.bits is None else frame.constellation.map(batch.bits).to(samples)
        state = State.initial(frame, samples, torch.full_like(estimate.noise_var, 1e-3))
        state = state.replace(paths=estimate.channel, symbols=symbols, transmitter=transmitter_of(self.receiver))
        return 10 * (energy(GainRefit()(state).residual) / frame.cells + 1e-9).log10()

    def training_step(self, index: int) -> Tensor:
        residual = self.residual_db(self._training_batch(index)).mean()
        self.log("residual_db", residual, prog_bar=True, batch_size=1)
        return residual * math.log(10) / 10

    def on_train_batch_end(self, *_: Any) -> None:
        # The loss is blind to a common gain, and the detector is not.
        if callable(calibrate := getattr(transmitter_of(self.receiver), "calibrate", None)):
            calibrate(self.receiver.frame)

    def validation_step(self, index: int) -> None:
        self.log("held_back_db", self.residual_db(self.frames.validation(index)).mean(), prog_bar=True, batch_size=1)


@dataclass(frozen=True)
class Adaptation:
    """The mean residual in dB on the frames that were `held_back`, and whether the `weights` are the adapted ones."""

    weights: Path
    held_back: int
    before_db: float
    after_db: float
    kept: bool


def adapt(
    receiver: Receiver,
    frames: RecordedFrames,
    folder: str | Path,
    epochs: int = 3,
    steps_per_epoch: int = 50,
    learning_rate: float = 0.03,
    command: str = "",
    single: bool = True,
    **options: Any,
) -> Adaptation:
    """Adapt `receiver` in place, and write its weights. It stays as it was unless the held-back frames clearly gain.

    Args:
        frames: with NaN for a `noise_var` that is not known.
        options: for `fit`.
    """
    if len(frames.samples) < FEWEST_FRAMES:
        raise InputError(f"adapting needs at least {FEWEST_FRAMES} frames, and there are {len(frames.samples)}")
    module, held = (
        AdaptationModule(receiver, frames, learning_rate, steps_per_epoch, single),
        frames.held_back(_MOST_HELD_BACK),
    )
    start = {name: value.clone() for name, value in receiver.state_dict().items()}
    with torch.no_grad():
        before = module.residual_db(held)
    weights = fit(module, folder, command=command, max_epochs=epochs, **options)
    with torch.no_grad():
        gain = before - module.residual_db(held)
    kept = bool(gain.mean() > max(_LEAST_GAIN_DB, _STANDARD_ERRORS * float(gain.std()) / math.sqrt(len(gain))))
    if not kept:
        receiver.load_state_dict(start)
    save_weights(receiver.eval().requires_grad_(False), weights, command)
    return Adaptation(weights, len(gain), float(before.mean()), float((before - gain).mean()), kept)
