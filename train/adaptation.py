"""Learning a radio's amplifier and frequency response from its recording, with neither bits nor paths."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from otfs_torch.errors import InputError, whole
from otfs_torch.receivers import Receiver, save_weights
from otfs_torch.stages import GainRefit, State
from otfs_torch.support.files import check_output
from otfs_torch.support.tensors import energy, scaled
from otfs_torch.train.data import Batch, RecordedFrames
from otfs_torch.train.module import ReceiverModule
from otfs_torch.train.radio import equip, learn_response, response_of, transmitter_of, with_few_paths
from otfs_torch.train.run import ADAPTED, WEIGHTS, fit, take_over
from otfs_torch.waveform.noise_colour import as_seen

FEWEST_FRAMES = 30  # A tenth of them, three, is the least that shows a scatter.
_MOST_HELD_BACK = 400  # More frames would only slow the validation.
_RESPONSE_CELLS = 1 << 16  # Of the frames that a response is fitted to.


class AdaptationModule(ReceiverModule):
    """Trains the transmitter alone, on the mean of log |r - H transmitter(x)|^2.

    Each step decodes without gradients, and then fits the gains again with the symbols and positions held. At a fit's
    optimum that gives the gradient of the whole, at a fraction of the cost. Known bits take the place of decisions.
    """

    adapts = True

    def __init__(
        self,
        receiver: Receiver,
        frames: RecordedFrames,
        learning_rate: float = 0.03,
        steps_per_epoch: int = 50,
        single: bool = True,
        paths: int | None = None,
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
        self.paths = paths

    @torch.no_grad()
    def decoded(self, batch: Batch) -> State:
        """The frames at unit power, with their symbols and paths: the receiver's own, or as many as were stated."""
        estimate, batch = self._decode(batch)
        frame = self.receiver.frame.whitened
        samples = batch.samples.to(self.sample_type)
        samples = as_seen(frame, scaled(samples, (frame.cells / energy(samples)).sqrt()))
        symbols = (
            estimate.symbols if batch.bits is None else frame.constellation.map(batch.bits, samples.dtype).to(samples)
        )
        state = State.initial(frame, samples, torch.full_like(estimate.noise_var, 1e-3))
        state = state.with_guess(symbols).replace(transmitter=transmitter_of(self.receiver))
        state = state if (response := response_of(self.receiver)) is None else response(state)
        return state.replace(paths=estimate.channel) if self.paths is None else with_few_paths(state, self.paths)

    def residual_db(self, batch: Batch) -> Tensor:
        """What is left of each frame [B], under its power."""
        state = self.decoded(batch).replace(transmitter=transmitter_of(self.receiver))  # Anew, for its gradients.
        return 10 * (energy(GainRefit()(state).residual) / state.frame.cells + 1e-9).log10()

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | ({} if self.paths is None else {"paths": self.paths})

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
    """The mean error in dB on the frames or samples that were `held_back`, and whether the new `weights` are kept."""

    weights: Path
    held_back: int
    before_db: float
    after_db: float
    kept: bool


def is_clear(gain_db: Tensor, least_db: float) -> bool:
    """Whether the mean gain on data that were held back is over `least_db`, and over three standard errors."""
    chance = 3 * float(gain_db.std()) / math.sqrt(len(gain_db)) if len(gain_db) > 1 else 0.0
    return bool(gain_db.mean() > max(least_db, chance))


def adapt(
    receiver: Receiver,
    frames: RecordedFrames,
    folder: str | Path,
    epochs: int = 3,
    steps_per_epoch: int = 50,
    learning_rate: float = 0.03,
    command: str = "",
    single: bool = True,
    paths: int | None = None,
    **options: Any,
) -> Adaptation:
    """Adapt `receiver` in place, and write its weights. It stays as it was unless the held-back frames clearly gain.

    Args:
        frames: with NaN for a `noise_var` that is not known.
        paths: how many each frame's channel has. With it the radios' frequency response is learned too, from as few
            as two frames. Without it, a response cannot be told from echoes.
        options: for `fit`.
    """
    if len(frames.samples) < FEWEST_FRAMES and paths is None:
        raise InputError(
            f"learning an amplifier needs at least {FEWEST_FRAMES} frames, and there are {len(frames.samples)}; "
            "a frequency response needs fewer, with paths="
        )
    paths = None if paths is None else whole("paths", paths, 1, receiver.max_paths)
    equip(receiver, paths is not None)
    take_over(receiver, Path(folder).expanduser())
    module = AdaptationModule(receiver, frames, learning_rate, steps_per_epoch, single, paths)
    weights = check_output(Path(folder).expanduser() / WEIGHTS)
    held = frames.held_back(_MOST_HELD_BACK)
    with torch.no_grad():
        residuals = [module.residual_db(held)]

    def attempt(learn: Callable[[], object]) -> bool:
        """Keep what `learn` does to the receiver if the held-back frames clearly gain by it."""
        start = {name: value.clone() for name, value in receiver.state_dict().items()}
        learn()
        with torch.no_grad():
            gain = residuals[-1] - module.residual_db(held)
        if kept := is_clear(gain, least_db=0.05):
            residuals.append(residuals[-1] - gain)
        else:
            receiver.load_state_dict(start)
        return kept

    def filters() -> None:
        if paths is not None and (stage := response_of(receiver)) is not None:
            batch = frames.trained_on(max(1, _RESPONSE_CELLS // receiver.frame.cells))
            state = module.decoded(batch).to(torch.float64)
            learn_response(stage, state, paths)

    if paths is not None:
        attempt(filters)
    if len(frames.samples) >= FEWEST_FRAMES:
        amplified = attempt(lambda: fit(module, folder, command=command, max_epochs=epochs, **options))
        if amplified and paths is not None:
            attempt(filters)
    save_weights(receiver.eval().requires_grad_(False), weights, command, ADAPTED)
    before, after = float(residuals[0].mean()), float(residuals[-1].mean())
    return Adaptation(weights, len(residuals[0]), before, after, len(residuals) > 1)
